package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"sync"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxEnvironments bounds the submitters' environments that a pilot keeps in memory.
const maxEnvironments = 16

// environments holds submitters' environments by CID, so that a short task reads no file for one.
type environments struct {
	mu    sync.Mutex
	byCID map[string][]string
}

func (e *environments) get(cid string) (entries []string, ok bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	entries, ok = e.byCID[cid]
	return entries, ok
}

func (e *environments) add(cid string, entries []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.byCID == nil || len(e.byCID) == maxEnvironments {
		e.byCID = map[string][]string{}
	}
	e.byCID[cid] = entries
}

// fetchEnvironment gets the submitter's environment through the cache, if the task runs with it.
func (t *task) fetchEnvironment() error {
	p := t.pilot
	file := t.Task.Environment
	if file == nil {
		return nil
	}
	if entries, ok := p.environments.get(file.CID); ok {
		t.environment = entries
		return nil
	}
	p.awaitOverlay(t.ctx)
	// Only the pilot's own user can enter the runner's folder.
	path := p.runner.Folder("environment-" + strconv.FormatInt(int64(t.Lease), 10))
	defer os.Remove(path)
	want := p.want(&t.Task, t.Owner, &api.TaskInput{File: *file})
	err := retryWhileQueueAway(t.ctx, func() error {
		_, _, err := p.cache.Place(t.ctx, want, path)
		return err
	})
	if err != nil {
		return fmt.Errorf("the submitter's environment: %w", err)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	t.environment = environ.Decode(data)
	p.environments.add(file.CID, t.environment)
	return nil
}

// lacksFolder says whether this node cannot enter the folder of a task with Here, and notes that in the outcome.
func (t *task) lacksFolder() bool {
	if !t.Task.Here {
		return false
	}
	_, err := os.Stat(t.Task.Dir + "/.")
	cause, failed := errors.AsType[*fs.PathError](err)
	if !failed {
		return false
	}
	o := &t.outcome
	o.End = api.Evicted
	o.Move = true
	o.NoFolder = new(api.NoFolder)
	o.Reason = fmt.Sprintf("%s%.1000s on %s: %v", api.NoFolderReason, t.Task.Dir, t.pilot.info.Host, cause.Err)
	return true
}
