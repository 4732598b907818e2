package storage

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"slices"
	"sync"
	"time"
)

var errShort = errors.New("the file ends before the offset")

// stream is a file being read from a back end.
type stream struct {
	io.ReadCloser
	start int64
	// version differs whenever the content does. It is empty if nothing can promise that.
	version string
}

// settled is the age from which a file's time stamp tells its versions apart:
// a younger file can change again within the same tick of a coarse clock.
const settled = 2 * time.Second

// reader watches a stream for stalls, and leaves a bookmark if it is a URL's
// and is closed before its end.
type reader struct {
	set      *Set
	ctx      context.Context
	watchdog *watchdog
	label    string
	url      string

	mu       sync.Mutex // lets Close wait for a Read that it broke off
	stream   *stream
	offset   int64
	hash     maphash.Hash // of the bytes before offset
	finished bool
	// patience is how long the next byte may take. The first may take longer, and awaitsFirst says that it is yet to come.
	patience    time.Duration
	awaitsFirst bool
}

func (s *Set) read(ctx context.Context, b backend, at place, offset int64, label string) (io.ReadCloser, error) {
	if offset < 0 {
		return nil, fmt.Errorf("%s: the offset %d is negative", label, offset)
	}
	r := &reader{set: s, label: label, url: at.url, patience: s.staging.patience(label, s.stall), awaitsFirst: true}
	r.ctx, r.watchdog = watch(ctx, r.patience)
	var err error
	if at.url != "" && offset > 0 {
		err = r.resume(b, at, offset)
	} else if err = r.open(b, at, offset); err == nil {
		err = r.skipTo(offset)
	}
	if err != nil {
		err = explain(r.ctx, label, err)
		r.finished = true
		_ = r.Close()
		return nil, err
	}
	r.watchdog.suspend()
	return r, nil
}

// open starts a byte early, since servers refuse the empty range at a file's end.
func (r *reader) open(b backend, at place, offset int64) (err error) {
	if r.stream != nil {
		_ = r.stream.Close()
	}
	r.watchdog.expect(r.patience)
	if r.stream, err = b.open(r.ctx, at, max(offset-1, 0)); err != nil {
		return err
	}
	r.offset = r.stream.start
	r.hash.SetSeed(hashSeed)
	return nil
}

func (r *reader) skipTo(offset int64) error {
	if r.offset == offset {
		return nil
	}
	buffer := make([]byte, min(offset-r.offset, 64<<10))
	for r.offset < offset {
		_, err := r.next(buffer[:min(offset-r.offset, int64(len(buffer)))])
		if errors.Is(err, io.EOF) && r.offset < offset {
			return errShort
		}
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
	}
	return nil
}

// resume goes on from a bookmark. If the version does not prove the file
// unchanged, it reads the start again and compares that.
func (r *reader) resume(b backend, at place, offset int64) error {
	mark, ok := r.set.marks.find(at.url, offset)
	if !ok {
		return ErrChanged
	}
	from := offset
	if mark.version == "" {
		from = 0
	}
	err := r.open(b, at, from)
	if err == nil && r.offset > 0 && r.stream.version != mark.version {
		err = r.open(b, at, 0)
	}
	whole := r.offset == 0
	if err == nil {
		err = r.skipTo(offset)
	}
	startDiffers := err == nil && whole && r.hash.Sum64() != mark.hash.Sum64()
	if errors.Is(err, errShort) || startDiffers {
		return ErrChanged
	}
	r.hash = mark.hash
	return err
}

// next is watched only while it waits, so that a slow caller is no stall.
func (r *reader) next(p []byte) (int, error) {
	r.watchdog.expect(r.patience)
	defer r.watchdog.suspend()
	n, err := r.stream.Read(p)
	if n > 0 && r.awaitsFirst {
		r.awaitsFirst = false
		r.patience = r.set.stall
		r.set.staging.forget(r.label)
	}
	r.offset += int64(n)
	_, _ = r.hash.Write(p[:n])
	return n, err
}

func (r *reader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	n, err := r.next(p)
	if errors.Is(err, io.EOF) {
		r.finished = true
		return n, io.EOF
	}
	return n, explain(r.ctx, r.label, err)
}

func (r *reader) Close() error {
	r.watchdog.end()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.awaitsFirst && errors.Is(context.Cause(r.ctx), errStalled) {
		r.set.staging.noteSilence(r.label)
	}
	r.awaitsFirst = false
	if r.stream == nil {
		return nil
	}
	if r.url != "" && r.offset > 0 && !r.finished {
		r.set.marks.add(bookmark{url: r.url, offset: r.offset, version: r.stream.version, hash: r.hash})
	}
	r.finished = true
	return r.stream.Close()
}

var hashSeed = maphash.MakeSeed()

// bookmark is what a broken read of a URL had delivered.
type bookmark struct {
	url     string
	offset  int64
	version string
	hash    maphash.Hash
	// ambiguous says that reads of two versions stopped here.
	ambiguous bool
}

// bookmarks keeps the latest ones.
type bookmarks struct {
	mu   sync.Mutex
	list []bookmark
}

func (b *bookmarks) add(mark bookmark) {
	const limit = 256
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.index(mark.url, mark.offset); i >= 0 {
		mark.ambiguous = b.list[i].ambiguous || b.list[i].hash.Sum64() != mark.hash.Sum64()
		b.list = slices.Delete(b.list, i, i+1)
	} else if len(b.list) == limit {
		b.list = slices.Delete(b.list, 0, 1)
	}
	b.list = append(b.list, mark)
}

func (b *bookmarks) find(url string, offset int64) (bookmark, bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if i := b.index(url, offset); i >= 0 {
		return b.list[i], !b.list[i].ambiguous
	}
	return bookmark{}, false
}

func (b *bookmarks) index(url string, offset int64) int {
	return slices.IndexFunc(b.list, func(m bookmark) bool { return m.offset == offset && m.url == url })
}
