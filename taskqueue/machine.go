package taskqueue

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// machine lets Raft apply commands to the state while others read it.
type machine struct {
	mu    sync.RWMutex
	state *state.State
	// changed is closed, and replaced, whenever the state changes.
	changed chan struct{}
	// purged holds the jobs whose files the sweeper has yet to take on.
	purged []purgedJob
}

func newMachine() *machine {
	return &machine{state: state.New(nil), changed: make(chan struct{})}
}

func (m *machine) Apply(data []byte) ([]byte, error) {
	command, err := state.Decode(data)
	if err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.state.Verify(command); err != nil {
		return nil, fmt.Errorf("%w. It stops rather than give wrong results: serve it with the gaggle that wrote the log, "+
			"or rebuild it from the others with `gaggle queue recover --rebuild`", err)
	}
	defer m.notify()
	var purged purgedJob
	if command.Purge != nil {
		if job, err := m.state.Summary(*command.Purge); err == nil && job.Finished != nil {
			purged = purgedJob{owner: job.Owner, ended: *job.Finished, files: m.state.Files(job.ID), unlogged: m.state.Level == 1}
		}
	}
	result := m.state.Apply(command)
	if purged.owner != "" && result.Refusal == nil && len(m.purged) < maxPurgedJobs {
		m.purged = append(m.purged, purged)
	}
	return codec.Marshal(&result)
}

func (m *machine) takePurged() []purgedJob {
	m.mu.Lock()
	defer m.mu.Unlock()
	jobs := m.purged
	m.purged = nil
	return jobs
}

func (m *machine) notify() {
	close(m.changed)
	m.changed = make(chan struct{})
}

func (m *machine) Snapshot() func(io.Writer) error {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.state.Snapshot()
}

func (m *machine) Restore(r io.Reader) error {
	restored, err := state.Restore(r)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.state = restored
	m.notify()
	return nil
}

// read runs look on the state, and returns a channel that closes when the state next changes.
func (m *machine) read(look func(*state.State)) <-chan struct{} {
	m.mu.RLock()
	defer m.mu.RUnlock()
	look(m.state)
	return m.changed
}

// propose puts a command in the log and returns its result, or its refusal as an error.
func (s *server) propose(ctx context.Context, command *state.Command) (result state.Result, err error) {
	if command.Time == 0 {
		command.Time = time.Now().UnixNano()
	}
	s.machine.read(func(st *state.State) { err = st.Prepare(command) })
	if err != nil {
		return result, err
	}
	data, err := command.Encode()
	if err != nil {
		return result, refuse(http.StatusBadRequest, "the request holds a value that cannot be stored: %v", err)
	}
	if data, err = s.replica.Apply(ctx, data); err != nil {
		return result, err
	}
	if err := codec.Unmarshal(data, &result); err != nil {
		return result, err
	}
	if result.Refusal != nil {
		return result, result.Refusal
	}
	return result, nil
}
