package node

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// A file of this size is worth asking the queue whether it has it already.
	worthAsking = 1 << 20
	// A pilot tries for logPatience to store the logs of a task that it stopped, or for
	// leavingLogPatience if it is leaving itself.
	logPatience        = time.Minute
	leavingLogPatience = time.Second
)

// storing makes an attempt.Storing safe for concurrent use.
type storing struct {
	mu    sync.Mutex
	count attempt.Storing
}

func (s *storing) enter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count.Enter()
}

func (s *storing) leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count.Leave()
}

func (s *storing) freesSlotDuringDelay(risk attempt.Risk) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return attempt.FreesSlotDuringDelay(risk, &s.count)
}

// store puts the task's logs and outputs in storage, and names them in its outcome.
// It goes on with the logs and the streams for a while if the task is stopped.
func (t *task) store(found []runner.Found, result *runner.Result) error {
	o := &t.outcome
	logCtx, cancel := t.logContext()
	defer cancel()
	var jobs []func() error
	for log, text := range map[*string][]byte{&o.Stdout: result.Stdout, &o.Stderr: result.Stderr} {
		if len(text) == 0 {
			continue
		}
		jobs = append(jobs, func() error {
			cid := api.CID(sha256.Sum256(text))
			if err := t.upload(logCtx, cid, bytes.NewReader(text), int64(len(text))); err != nil {
				return fmt.Errorf("storing its log: %w", err)
			}
			*log = cid
			return nil
		})
	}
	var others []runner.Found
	var streams [2][]api.File
	next := 0
	for _, file := range found {
		if !t.isStream(file) {
			others = append(others, file)
			continue
		}
		stored := &streams[next]
		next++
		jobs = append(jobs, func() error {
			files, err := t.storeFiles(logCtx, []runner.Found{file}, t.pilot.info.Site)
			if err == nil {
				*stored = files
			}
			return err
		})
	}
	if len(others) > 0 {
		jobs = append(jobs, func() (err error) {
			o.Outputs, err = t.storeFiles(t.leaseCtx, others, t.pilot.info.Site)
			return err
		})
	}
	// Each job has its own context, so that the logs are stored even if an output is not.
	err := inParallel(context.Background(), len(jobs), func(_ context.Context, i int) error { return jobs[i]() })
	t.streams = slices.Concat(streams[:]...)
	if o.End == api.Evicted {
		if err != nil {
			t.pilot.log.Warn("could not store all logs of a stopped task", "task", t.Task.ID, "cause", err)
			o.Reason += ", and not all of its logs could be stored"
		}
		return nil
	}
	if len(t.streams) > 0 {
		o.Outputs = append(o.Outputs, t.streams...)
		slices.SortFunc(o.Outputs, func(a, b api.File) int { return strings.Compare(a.Name, b.Name) })
	}
	return cmp.Or(err, t.leaseCtx.Err())
}

// isStream says whether a file is one of the at most two that hold the task's stdout and stderr.
func (t *task) isStream(file runner.Found) bool {
	return file.Name == path.Clean(t.Task.Stdout) || file.Name == path.Clean(t.Task.Stderr)
}

// logContext returns a context that ends some time after the task has been evicted or its lease revoked.
func (t *task) logContext() (context.Context, context.CancelFunc) {
	p := t.pilot
	ctx, cancel := context.WithCancel(p.ctx)
	expire := func() {
		defer cancel()
		select {
		case <-ctx.Done():
		case <-p.signals.ending:
		case <-time.After(t.extraLogPatience()):
		}
		select {
		case <-ctx.Done():
		case <-time.After(leavingLogPatience):
		}
	}
	if t.outcome.End == api.Evicted {
		p.workers.Go(expire)
		return ctx, cancel
	}
	stop := context.AfterFunc(t.leaseCtx, expire)
	return ctx, func() {
		stop()
		cancel()
	}
}

// extraLogPatience is how much longer than leavingLogPatience the pilot can afford to try.
func (t *task) extraLogPatience() time.Duration {
	if t.leaving() {
		return 0
	}
	patience := logPatience - leavingLogPatience
	if ends := t.pilot.info.Ends; !ends.IsZero() {
		patience = min(patience, time.Until(ends)/2)
	}
	return patience
}

// storeFiles puts files in the cache, and in the storage that takes a site's outputs: the pool's if site is "".
func (t *task) storeFiles(ctx context.Context, found []runner.Found, site string) ([]api.File, error) {
	stores, err := t.pilot.storageOf(ctx, &t.Task)
	if err != nil {
		return nil, err
	}
	t.pilot.cacheWanted.fire()
	files := make([]api.File, len(found))
	return files, inParallel(ctx, len(found), func(ctx context.Context, i int) error {
		from := &found[i]
		files[i] = api.File{Name: from.Name, Executable: from.Executable, Folder: from.Folder, Temp: from.Temp}
		if from.Folder {
			return nil
		}
		if !from.Temp {
			files[i].Store = stores.list.OutputsOf(site)
		} else if t.Task.StoreTemp {
			// It will not be made again for a reader at another site, so every site must be able to read it.
			files[i].Store = stores.list.OutputsOf("")
			files[i].Stored = true
		}
		if err := t.storeFile(ctx, stores, &files[i], from.Path); err != nil {
			return fmt.Errorf("storing %s: %w", from.Name, classify(err))
		}
		return nil
	})
}

func (t *task) storeFile(ctx context.Context, stores *stores, file *api.File, source string) error {
	p := t.pilot
	adopt := p.cache.Adopt
	staysHere := file.Temp && !file.Stored
	if staysHere {
		adopt = p.cache.AdoptTemp
	}
	cid, size, release, err := adopt(source)
	if err != nil {
		return err
	}
	file.CID = cid
	file.Size = size
	if staysHere {
		p.temps.keep(tempFile{Task: t.Task.ID, CID: cid, Size: size}, release)
		return nil
	}
	defer release()
	content, err := p.cache.Read(cid)
	if err != nil {
		return err
	}
	defer content.Close()
	if file.Store != "" {
		// Giving up throws the task's work away.
		return retryStorageOutage(ctx, fullPatience, func() error {
			err := asOutage(classify(stores.Put(ctx, file.Store, t.Owner, cid, content, size)))
			if err != nil && ctx.Err() == nil {
				p.log.Warn("storage did not take an output", "task", t.Task.ID, "cause", err)
			}
			return err
		})
	}
	return t.upload(ctx, cid, content, size)
}

// upload puts a file in the queue's own store.
func (t *task) upload(ctx context.Context, cid string, content io.ReaderAt, size int64) error {
	queue := t.pilot.queue
	return retryWhileQueueAway(ctx, func() error {
		if size >= worthAsking {
			if missing, err := queue.Missing(ctx, t.Owner, []string{cid}); err != nil || len(missing) == 0 {
				return err
			}
		}
		return queue.Upload(ctx, t.Owner, cid, content, size)
	})
}
