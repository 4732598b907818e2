package blobs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// strideBytes is how much is written between looks at the free space, and before
// the kernel is told to write it out. Gigabytes of unwritten pages would stall
// the Raft log's syncs.
const strideBytes = 8 << 20

var buffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

// spool is a file on its way in. Readers follow it as it grows, each at its own
// pace, so that a slow replica holds up neither the sender nor other replicas.
type spool struct {
	disk *disk
	file *os.File

	mu      sync.Mutex
	size    int64
	end     error         // io.EOF once the content is whole and right
	changed chan struct{} // closed when size or end changes
	users   int
}

func (d *disk) newSpool() (*spool, error) {
	file, err := os.CreateTemp(filepath.Join(d.dir, incomingDir), "")
	if err != nil {
		return nil, d.explain(err)
	}
	return &spool{disk: d, file: file, changed: make(chan struct{}), users: 1}, nil
}

func (p *spool) retain() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.users++
}

func (p *spool) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.users--
	if p.users == 0 {
		p.file.Close()
	}
}

func (p *spool) publish(size int64, end error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.size = size
	p.end = end
	close(p.changed)
	p.changed = make(chan struct{})
}

// store copies content in, checks it, and makes it the durable file k, last
// wanted age ago. On an error it leaves nothing behind.
func (p *spool) store(ctx context.Context, k key, content io.Reader, age time.Duration) (size int64, err error) {
	size, err = p.fill(ctx, k, content)
	if err != nil {
		// A sender's own io.EOF must not pass for a good end.
		p.publish(size, errors.New("the upload failed"))
	} else {
		p.publish(size, io.EOF)
		err = p.file.Sync()
		if err == nil {
			err = p.disk.place(k, p.file.Name(), size, time.Now().Add(-age))
		}
	}
	if err != nil {
		os.Remove(p.file.Name())
		return 0, p.disk.explain(err)
	}
	if size > recheckBytes {
		if info, err := p.file.Stat(); err == nil {
			p.disk.verified.add(k, info)
		}
	}
	return size, nil
}

func (p *spool) fill(ctx context.Context, k key, content io.Reader) (size int64, err error) {
	buffer := buffers.Get().(*[256 << 10]byte)
	defer buffers.Put(buffer)
	sum := sha256.New()
	var allowed, flushed int64
	for ctx.Err() == nil {
		n, readErr := readFull(content, buffer[:])
		if readErr != nil && !errors.Is(readErr, io.EOF) {
			return size, fmt.Errorf("receive %s: %w", k.cid, readErr)
		}
		if size+int64(n) > allowed {
			allowed = size + min(p.disk.room(), strideBytes)
			if size+int64(n) > allowed {
				return size, syscall.ENOSPC
			}
		}
		if _, err := p.file.Write(buffer[:n]); err != nil {
			return size, err
		}
		sum.Write(buffer[:n])
		size += int64(n)
		if readErr != nil {
			return size, k.check(sum.Sum(nil))
		}
		p.publish(size, nil)
		if size-flushed >= strideBytes {
			// Only a hint: the final sync reports any failure.
			_ = unix.SyncFileRange(int(p.file.Fd()), flushed, size-flushed, unix.SYNC_FILE_RANGE_WRITE)
			flushed = size
		}
	}
	return size, ctx.Err()
}

// readFull is io.ReadFull, except that it keeps a short file apart from a broken
// connection: both would be io.ErrUnexpectedEOF.
func readFull(from io.Reader, into []byte) (n int, err error) {
	for n < len(into) && err == nil {
		var got int
		got, err = from.Read(into[n:])
		n += got
	}
	return n, err
}

// spoolReader reads a spool from its start, and waits where it is not yet written.
type spoolReader struct {
	ctx    context.Context
	spool  *spool
	offset int64
}

func (r *spoolReader) Read(into []byte) (int, error) {
	for {
		r.spool.mu.Lock()
		size := r.spool.size
		end := r.spool.end
		changed := r.spool.changed
		r.spool.mu.Unlock()
		if end != nil && (!errors.Is(end, io.EOF) || r.offset == size) {
			return 0, end
		}
		if r.offset < size {
			n, err := r.spool.file.ReadAt(into[:min(int64(len(into)), size-r.offset)], r.offset)
			r.offset += int64(n)
			return n, err
		}
		select {
		case <-changed:
		case <-r.ctx.Done():
			return 0, r.ctx.Err()
		}
	}
}
