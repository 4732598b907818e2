package node

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"io"

	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A file of this size is worth asking the queue whether it has it already.
const worthAsking = 1 << 20

// store puts the task's logs and outputs in storage, and names them in its outcome.
func (t *task) store(ctx context.Context, found []runner.Found, result *runner.Result) error {
	o := &t.outcome
	var jobs []func(context.Context) error
	for log, text := range map[*string][]byte{&o.Stdout: result.Stdout, &o.Stderr: result.Stderr} {
		if len(text) == 0 {
			continue
		}
		jobs = append(jobs, func(ctx context.Context) error {
			cid := api.CID(sha256.Sum256(text))
			if err := t.upload(ctx, cid, bytes.NewReader(text), int64(len(text))); err != nil {
				return fmt.Errorf("storing its log: %w", err)
			}
			*log = cid
			return nil
		})
	}
	if len(found) > 0 {
		jobs = append(jobs, func(ctx context.Context) (err error) {
			o.Outputs, err = t.storeFiles(ctx, found, t.pilot.info.Site)
			return err
		})
	}
	return inParallel(ctx, len(jobs), func(ctx context.Context, i int) error { return jobs[i](ctx) })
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
		if files[i] = (api.File{Name: from.Name, Executable: from.Executable, Folder: from.Folder, Temp: from.Temp}); from.Folder {
			return nil
		}
		if !from.Temp {
			files[i].Store = stores.list.OutputsOf(site)
		}
		if err := t.storeFile(ctx, stores, &files[i], from.Path); err != nil {
			return fmt.Errorf("storing %s: %w", from.Name, classify(err))
		}
		return nil
	})
}

func (t *task) storeFile(ctx context.Context, stores *stores, file *api.File, path string) error {
	p := t.pilot
	adopt := p.cache.Adopt
	if file.Temp {
		adopt = p.cache.AdoptTemp
	}
	cid, size, release, err := adopt(path)
	if err != nil {
		return err
	}
	if file.CID, file.Size = cid, size; file.Temp {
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
		return outwait(ctx, fullPatience, func() error {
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
	return outlast(ctx, func() error {
		if size >= worthAsking {
			if missing, err := queue.Missing(ctx, t.Owner, []string{cid}); err != nil || len(missing) == 0 {
				return err
			}
		}
		return queue.Upload(ctx, t.Owner, cid, content, size)
	})
}
