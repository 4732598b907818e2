// Package transfer moves a job's files between this machine and the queue.
package transfer

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// parallel bounds the files in transit. Small ones share the replicas' syncs.
const parallel = 32

// Meter is told of progress. Add may be called concurrently.
type Meter interface {
	Begin(what string, totalBytes int64)
	Add(bytes int64)
	End()
}

// forEach runs do on every item, some at a time, and stops at the first error.
func forEach[T any](ctx context.Context, items []T, do func(context.Context, T) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for _, item := range items {
		if groupCtx.Err() != nil {
			break
		}
		group.Go(func() error { return do(groupCtx, item) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// metered reports what passes through it, and stops when its context ends.
type metered struct {
	ctx   context.Context
	meter Meter
	file  io.ReaderAt
}

func (m metered) ReadAt(data []byte, offset int64) (int, error) {
	n, err := m.file.ReadAt(data, offset)
	m.meter.Add(int64(n))
	return n, err
}

func (m metered) Write(data []byte) (int, error) {
	m.meter.Add(int64(len(data)))
	return len(data), m.ctx.Err()
}

func identify(ctx context.Context, content io.Reader, meter Meter) (cid string, size int64, err error) {
	hash := sha256.New()
	size, err = io.Copy(io.MultiWriter(hash, metered{ctx: ctx, meter: meter}), content)
	return api.CID([sha256.Size]byte(hash.Sum(nil))), size, err
}

type localFile struct {
	*api.File
	path string
}

func totalSize(files []localFile) (total int64) {
	for _, file := range files {
		total += file.Size
	}
	return total
}

// Upload fills in the CID of each file, whose content is at the path of the same
// index, and stores those that the queue does not have yet.
func Upload(ctx context.Context, queue *api.Client, files []api.File, paths []string, meter Meter) error {
	var local []localFile
	for i := range files {
		if !files[i].Folder {
			local = append(local, localFile{&files[i], paths[i]})
		}
	}
	if len(local) == 0 {
		return nil
	}
	defer meter.End()
	meter.Begin("reading", totalSize(local))
	err := forEach(ctx, local, func(ctx context.Context, f localFile) error {
		content, err := os.Open(f.path)
		if err != nil {
			return err
		}
		defer content.Close()
		f.CID, f.Size, err = identify(ctx, content, meter)
		return err
	})
	if err != nil {
		return err
	}
	cids := make([]string, len(local))
	for i, f := range local {
		cids[i] = f.CID
	}
	missing, err := queue.Missing(ctx, api.Own, cids)
	if err != nil {
		return err
	}
	wanted := map[string]bool{}
	for _, cid := range missing {
		wanted[cid] = true
	}
	var uploads []localFile
	for _, f := range local {
		if wanted[f.CID] {
			uploads = append(uploads, f)
			delete(wanted, f.CID) // one of equal files is enough
		}
	}
	meter.Begin("uploading", totalSize(uploads))
	return forEach(ctx, uploads, func(ctx context.Context, f localFile) error {
		content, err := os.Open(f.path)
		if err != nil {
			return err
		}
		defer content.Close()
		if err := queue.Upload(ctx, api.Own, f.CID, metered{meter: meter, file: content}, f.Size); err != nil {
			return fmt.Errorf("uploading %s: %w", f.path, err)
		}
		return nil
	})
}
