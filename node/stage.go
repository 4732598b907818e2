package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/cache"
	"github.com/gaggle-sched/gaggle/cache/storage"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/awake"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const prefetchTimeout = time.Hour

// inParallel runs do for 0 to n-1, and stops at the first error.
func inParallel(ctx context.Context, n int, do func(context.Context, int) error) error {
	if n == 1 {
		return do(ctx, 0)
	}
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(filesource.TransfersPerTask)
	for i := 0; i < n && groupCtx.Err() == nil; i++ {
		group.Go(func() error { return do(groupCtx, i) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// fullPatience is how long a pilot waits for storage to take a finished task's files.
const fullPatience = 5 * time.Minute

// retryWhileQueueAway repeats a call for as long as the queue is away, and for a while if it
// is full. Neither is the task's fault.
func retryWhileQueueAway(ctx context.Context, call func() error) error {
	var patience *awake.Timer
	for {
		err := call()
		if refusal, ok := errors.AsType[*api.Error](err); ok && refusal.Status == http.StatusInsufficientStorage {
			if patience == nil {
				patience = awake.AfterFunc(fullPatience, nil)
				defer patience.Stop()
			}
			if patience.Left() == 0 {
				return taskError{err} // another pilot would fare no better
			}
		} else if !errors.Is(err, api.ErrUnreachable) {
			return err
		}
		if err := backoff.Sleep(ctx, time.Second); err != nil {
			return err
		}
	}
}

// When other storage fails to give an input, nobody can tell whether the server or
// the node is at fault. So the task waits a little, and then moves. If it fares no
// better, the failure is its own: setting pilots aside for it would hurt everybody's tasks.
const (
	readPatience = 5 * time.Second
	readAttempts = 3
)

// outage is a failure of storage other than the queue's, which may pass.
type outage struct{ error }

func (e outage) Unwrap() error { return e.error }

// retryStorageOutage repeats a call for a while, for as long as it meets an outage.
func retryStorageOutage(ctx context.Context, patience time.Duration, call func() error) error {
	var timer *awake.Timer
	pauses := backoff.Doubling{First: time.Second, Max: time.Minute}
	for failures := 0; ; failures++ {
		err := call()
		if _, out := errors.AsType[outage](err); !out {
			return err
		}
		if timer == nil {
			timer = awake.AfterFunc(patience, nil)
			defer timer.Stop()
		}
		left := timer.Left()
		if left <= 0 {
			return err
		}
		if err := backoff.Sleep(ctx, min(pauses.Delay(failures), left)); err != nil {
			return err
		}
	}
}

// asOutage marks an error of other storage, unless it is nil or will last.
func asOutage(err error) error {
	if _, own := errors.AsType[taskError](err); own || err == nil {
		return err
	}
	return outage{err}
}

// stage places the task's inputs in its sandbox.
func (t *task) stage(sandbox *runner.Sandbox) error {
	if len(t.Task.Inputs) == 0 {
		return nil
	}
	t.pilot.awaitOverlay(t.ctx)
	var mu sync.Mutex
	var unavailable error
	err := inParallel(t.ctx, len(t.Task.Inputs), func(ctx context.Context, i int) error {
		input := &t.Task.Inputs[i]
		reads, err := t.place(ctx, sandbox, input, func(holder api.PilotID) {
			mu.Lock()
			defer mu.Unlock()
			t.outcome.Unreachable = holder
		})
		if err != nil {
			err = fmt.Errorf("input %s: %w", input.Name, err)
		}
		mu.Lock()
		defer mu.Unlock()
		t.outcome.Reads.Add(reads)
		if errors.Is(err, cache.ErrUnavailable) && input.Temp {
			// The others are looked for too, so that all that is lost is made again at once.
			t.outcome.Missing = append(t.outcome.Missing, input.CID)
			unavailable = err
			err = nil
		}
		return err
	})
	if err == nil {
		return unavailable
	}
	t.outcome.Missing = nil
	if _, out := errors.AsType[outage](err); !out {
		return err
	}
	if t.Attempt >= readAttempts {
		return taskError{err}
	}
	t.stop(site.Stop{Move: true, Reason: err.Error()})
	return t.ctx.Err()
}

// place brings one input to the sandbox. It calls relayed with a holder whose file had to come through the master.
func (t *task) place(ctx context.Context, sandbox *runner.Sandbox, input *api.TaskInput, relayed func(api.PilotID)) (reads api.Reads, err error) {
	p := t.pilot
	locate := sandbox.Path
	if input.Restored {
		locate = sandbox.RestorePath
	}
	var path string
	err = p.cache.WithRoom(func() (err error) {
		path, err = locate(input.Name)
		if err == nil && input.Folder {
			return os.MkdirAll(path, 0o755)
		}
		return err
	})
	if err != nil {
		return reads, asNameError(err)
	}
	if input.Folder {
		return reads, nil
	}
	want := p.want(&t.Task, t.Owner, input)
	if i := slices.IndexFunc(t.Producers, func(p dht.Peer) bool { return p.ID == input.Producer }); i >= 0 {
		want.Hints = t.Producers[i : i+1]
	}
	want.Relay = func(ctx context.Context, holder api.PilotID) (dht.Peer, bool) {
		master, ok := p.askMasterToFetch(ctx, input.File, holder)
		if ok {
			relayed(holder)
		}
		return master, ok
	}
	var source cache.Source
	var size int64
	fetch := func() (err error) {
		source, size, err = p.cache.Place(ctx, want, path)
		if _, failed := errors.AsType[*cache.StorageError](err); failed && (input.URL != "" || input.Store != "") {
			return asOutage(err)
		}
		return err
	}
	err = retryStorageOutage(ctx, readPatience, func() error { return retryWhileQueueAway(ctx, fetch) })
	if err != nil || input.Restored {
		return reads, err
	}
	// A file that was fetched ahead was not found here, whatever Place says.
	if ahead, ok := p.prefetched.LoadAndDelete(want.Key); ok && source == cache.Local {
		source = ahead.(*prefetch).wait()
	}
	switch source {
	case cache.Local:
		return api.Reads{Local: 1, LocalBytes: size}, nil
	case cache.Peer:
		return api.Reads{Peer: 1, PeerBytes: size}, nil
	}
	return api.Reads{Storage: 1, StorageBytes: size}, nil
}

// prefetch is the fetching of a file for a task that has not started.
type prefetch struct {
	done   chan struct{}
	source cache.Source
}

func (f *prefetch) wait() cache.Source {
	<-f.done
	return f.source
}

func (p *pilot) prefetch(fetch site.Fetch) {
	p.workers.Go(func() {
		ctx, cancel := context.WithTimeout(p.ctx, prefetchTimeout)
		defer cancel()
		p.awaitOverlay(ctx)
		// What does not fit beside the running tasks' files would only push those out.
		room := p.cacheBytes / 4
		for i := range fetch.Task.Inputs {
			input := &fetch.Task.Inputs[i]
			if input.Size > room {
				return
			}
			want := p.want(fetch.Task, fetch.Owner, input)
			f := &prefetch{done: make(chan struct{})}
			if _, held := p.holds(want.Key); held || input.Folder || input.Temp {
				continue
			}
			if _, begun := p.prefetched.LoadOrStore(want.Key, f); begun {
				continue
			}
			source, size, err := p.cache.Place(ctx, want, "")
			f.source = source
			room -= size
			close(f.done)
			if err != nil {
				p.prefetched.Delete(want.Key)
				return // the task will meet the same, and say so
			}
		}
	})
}

// want describes an input to the cache.
func (p *pilot) want(task *api.Task, owner string, input *api.TaskInput) cache.Want {
	want := cache.Want{Key: site.FileKey(task.ID.Job, input), CID: input.CID, Size: input.Size, Executable: input.Executable}
	if input.Temp {
		// Through a hard link, a task could change the cache's own file.
		want.Lend = task.SoleReader && p.runner.Isolation() == ""
		return want
	}
	want.Storage = func(ctx context.Context, offset int64) (body io.ReadCloser, err error) {
		if input.URL == "" && input.Store == "" {
			body, err = p.queue.OpenFile(ctx, owner, input.File, offset)
			return body, classify(err)
		}
		stores, err := p.storageOf(ctx, task)
		if err != nil {
			return nil, err
		}
		if input.URL == "" {
			body, err = stores.Open(ctx, input.Store, owner, input.CID, offset)
		} else if body, err = stores.OpenURL(ctx, input.URL, offset); err == nil {
			body = urlReader{body}
		}
		return body, classify(err)
	}
	return want
}

// classify marks the errors of storage that are the task's, and those after which a read starts over.
func classify(err error) error {
	refusal, refused := errors.AsType[*api.Error](err)
	switch {
	case refused && refusal.Message == api.NotLeased:
		// The fetch may have been shared with a task whose lease has ended.
		return outage{err}
	case errors.Is(err, storage.ErrChanged):
		return errors.Join(err, cache.ErrCorrupt)
	case errors.Is(err, storage.ErrNotFound), errors.Is(err, storage.ErrDenied), refused && refusal.Status == http.StatusNotFound:
		return taskError{err}
	}
	return err
}

type urlReader struct{ io.ReadCloser }

func (r urlReader) Read(data []byte) (int, error) {
	n, err := r.ReadCloser.Read(data)
	return n, classify(err)
}

// stores is the pool's storage, as this pilot's site may use it.
type stores struct {
	*storage.Set
	list    api.StorageList
	version int64
	// withheld names the entries that lack their secrets.
	withheld []string
}

// suffice says whether they are as new as those that a task was leased under, and have the secrets that it needs.
func (s *stores) suffice(task *api.Task, site string) bool {
	if s.version < task.StorageVersion {
		return false
	}
	isWithheld := func(name string) bool { return slices.Contains(s.withheld, name) }
	return len(s.withheld) == 0 || !slices.ContainsFunc(s.list.UsedBy(task, site), isWithheld)
}

func (p *pilot) newStores(response *api.JoinResponse) *stores {
	set := storage.New(response.Storage)
	set.CheckFile = p.runner.CheckFile
	return &stores{set, response.Storage, response.StorageVersion, response.Withheld}
}

// storageOf returns storage settings that suffice for a task.
func (p *pilot) storageOf(ctx context.Context, task *api.Task) (*stores, error) {
	if known := p.stores.Load(); known.suffice(task, p.info.Site) {
		return known, nil
	}
	var response *api.JoinResponse
	err := retryWhileQueueAway(ctx, func() (err error) {
		response, err = p.queue.Join(ctx, &api.JoinRequest{Site: p.info.Site})
		return err
	})
	if err != nil {
		return nil, err
	}
	fresh := p.newStores(response)
	p.stores.Store(fresh)
	return fresh, nil
}
