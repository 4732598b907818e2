package taskqueue

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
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
	// broken is set if a command has stopped halfway, for want of a page. The replica then stops.
	broken error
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
	result, err := m.apply(command)
	if err != nil {
		m.broken = err
		return nil, err
	}
	return codec.Marshal(&result)
}

func (m *machine) apply(command *state.Command) (result state.Result, err error) {
	defer pages.Catch(&err)
	var ended []purgedJob
	jobs := command.Purges()
	if command.DropTemp != nil {
		jobs = []int64{*command.DropTemp} // the sweeper spares the files that the job still has
	}
	for _, id := range jobs {
		if job, err := m.state.Summary(id); err == nil && job.Finished != nil {
			ended = append(ended, purgedJob{id: id, owner: job.Owner, ended: *job.Finished, files: m.state.FilesOf(id), unlogged: m.state.Level == 1})
		}
	}
	result = m.state.Apply(command)
	for _, job := range ended {
		hasDroppedTemp := command.DropTemp != nil && result.Refusal == nil
		if (hasDroppedTemp || m.state.Purged(job.id)) && len(m.purged) < maxPurgedJobs {
			m.purged = append(m.purged, job)
		}
	}
	if d := command.Discard; d != nil && len(m.purged) < maxPurgedJobs {
		m.purged = append(m.purged, purgedJob{owner: d.Owner, ended: time.Unix(0, command.Time), files: d.Files(), discardBytes: d.Bytes()})
		m.purged = dropOldDiscards(m.purged)
	}
	return result, nil
}

// files returns a view of all jobs' files that it is safe to delete by.
func (m *machine) files() (state.Files, error) {
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.broken != nil {
		return state.Files{}, m.broken
	}
	return m.state.Files(0), nil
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

func (m *machine) Save() cluster.Saver {
	m.mu.RLock()
	defer m.mu.RUnlock()
	saving := m.state.Save()
	return func(w io.Writer, store pages.Store) ([]pages.Page, error) {
		kept, err := saving.Write(w, store)
		if err != nil {
			return nil, err
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		saving.Adopt()
		return kept, nil
	}
}

func (m *machine) SaveDue() bool {
	m.mu.RLock()
	defer m.mu.RUnlock()
	return m.state.SaveDue()
}

func (m *machine) Load(r io.Reader, kept []pages.Page, store pages.Store) error {
	restored, err := state.Load(r, kept, store)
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
// If look needs a task's record, its goroutine must defer pages.Catch.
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
