package runner

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxTails also keeps the requests from filling the socket while the keeper is answering.
const maxTails = 32

// ErrNotRunning reports that a sandbox's task has not started, or has ended.
var ErrNotRunning = errors.New("the task is not running")

// Stream is one of a task's two logs.
type Stream int

// The streams.
const (
	Stdout Stream = iota
	Stderr
)

// Sandbox is the folder of one attempt of a task, and its processes.
// It is safe for concurrent use, except that Outputs must return before Remove is called.
type Sandbox struct {
	runner *Runner
	folder *folder
	image  *image // the one that it uses; only Run touches this

	mu           sync.Mutex
	placed       map[string]bool // the top elements of the names given to Path
	removed      bool
	hasSurvivors bool // some process may still use the folder
	failed       bool
	// unreturned is set by Outputs.
	unreturned []api.Unreturned

	done    chan struct{}  // made by Run, and closed when it returns
	cancel  func()         // ends whatever Run waits for before the task starts
	keeper  *keeper.Keeper // while the task runs
	grace   time.Duration
	stopped bool
	answers []chan keeper.Text // one for each Tail that the keeper has yet to answer
	logs    *[2]keeper.Log     // once it has ended
}

// Path returns where to place the input of that name, and makes the folders above it.
// It refuses a name that leaves the sandbox.
func (s *Sandbox) Path(name string) (string, error) { return s.place(name, true) }

// RestorePath is Path for a file from a checkpoint, which counts as the task's own work.
func (s *Sandbox) RestorePath(name string) (string, error) { return s.place(name, false) }

func (s *Sandbox) place(name string, isInput bool) (string, error) {
	if !isLocal(name) {
		return "", fmt.Errorf("the name %q leaves the sandbox: use a relative path without \"..\"", name)
	}
	name = filepath.Clean(name)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.removed || s.runner.closing.Err() != nil {
		return "", ErrClosed
	}
	elements := strings.Split(name, "/")
	path := s.folder.work.path
	for _, element := range elements[:len(elements)-1] {
		path += "/" + element
		info, err := os.Lstat(path)
		if err != nil {
			err = os.Mkdir(path, 0o755)
		} else if !info.IsDir() {
			err = fmt.Errorf("%q is not a folder", element)
		}
		if err != nil {
			return "", fmt.Errorf("cannot place %q in the sandbox: %w", name, err)
		}
	}
	if s.placed == nil {
		s.placed = map[string]bool{}
	}
	s.placed[elements[0]] = s.placed[elements[0]] || isInput
	return filepath.Join(s.folder.work.path, name), nil
}

func isLocal(name string) bool {
	return filepath.IsLocal(name) && !strings.Contains(name, "\x00")
}

// ControlFile returns the path that the task knows as $GAGGLE_CONTROL.
func (s *Sandbox) ControlFile() string { return s.folder.control.path }

// Remove cancels the task if it is running, and deletes the sandbox's files.
// A second call does nothing.
func (s *Sandbox) Remove() error {
	s.mu.Lock()
	again := s.removed
	done := s.done
	s.removed = true
	s.mu.Unlock()
	if again {
		return nil
	}
	if done != nil {
		s.stop()
		<-done
	}
	r := s.runner
	if !r.enter() {
		return nil
	}
	defer r.busy.Done()
	if s.isIsolated() {
		// Its task may have passed the open folder on, so no other gets it.
		defer r.release(nil)
		return errors.Join(keeper.RemoveAll(s.folder.path), keeper.RemoveAll(s.privateFolder()))
	}
	if s.hasSurvivors || !s.folder.reset() {
		defer r.release(nil)
	} else if r.release(s.folder) {
		return nil
	}
	return keeper.RemoveAll(s.folder.path)
}

func (s *Sandbox) stop() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keeper != nil && !s.stopped {
		_ = s.keeper.Stop(s.grace) // Run learns of a dead keeper by itself
	}
	s.stopped = true
	s.cancel()
}

// Suspend stops all of the task's processes. Its time limit stands still meanwhile.
func (s *Sandbox) Suspend() error { return s.tell((*keeper.Keeper).Suspend) }

// Resume lets a suspended task go on.
func (s *Sandbox) Resume() error { return s.tell((*keeper.Keeper).Resume) }

func (s *Sandbox) tell(send func(*keeper.Keeper) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.keeper == nil || send(s.keeper) != nil {
		return ErrNotRunning
	}
	return nil
}

// Tail returns what the task has written to a stream from an offset on, and the
// offset to ask for next. Offsets count all that was written; a line stands in for
// bytes that were not kept. Tail does not wait for more to be written. It works
// before and after Run too.
func (s *Sandbox) Tail(ctx context.Context, stream Stream, offset int64) (data []byte, next int64, err error) {
	if stream != Stdout && stream != Stderr {
		return nil, offset, fmt.Errorf("there is no stream %d", stream)
	}
	answer := make(chan keeper.Text, 1)
	s.mu.Lock()
	done := s.done
	started := s.keeper != nil || s.logs != nil
	if s.keeper != nil {
		if len(s.answers) == maxTails {
			s.mu.Unlock()
			return nil, offset, errors.New("too many readers are waiting for this task's log: try again")
		}
		s.answers = append(s.answers, answer)
		_ = s.keeper.Tail(int(stream), offset)
	}
	s.mu.Unlock()
	if !started {
		return nil, offset, nil
	}
	select {
	case text := <-answer:
		return text.Data, text.Next, nil
	case <-done:
		text := s.logs[stream].From(offset)
		return text.Data, text.Next, nil
	case <-ctx.Done():
		return nil, offset, ctx.Err()
	}
}

// deliver hands an answer to the oldest Tail that has none.
func (s *Sandbox) deliver(text keeper.Text) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.answers) > 0 {
		s.answers[0] <- text
		s.answers = s.answers[1:]
	}
}
