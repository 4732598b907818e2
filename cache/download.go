package cache

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
)

// download is a file arriving, perhaps in parts from several sources. It is
// written to the cache and the sandbox at once, so that it is hashed only once.
type download struct {
	cache  *Cache
	name   string
	want   Want
	shared *sharedFetch

	kept, placed *draft
	hash         *sealer
	written      int64
	// sum and size are what the bytes must come to. For a URL they are a
	// holder's word, and unknown (zero and negative) when reading from storage.
	sum  [sha256.Size]byte
	size int64
}

// fetch brings a file into the cache and to path.
func (c *Cache) fetch(ctx context.Context, name string, w Want, path string, f *sharedFetch) (source Source, size int64, err error) {
	n, _, _ := parseCID(w.CID) // Place has checked it.
	d := &download{cache: c, name: name, want: w, shared: f, hash: newSealer(n)}
	defer func() {
		if err != nil {
			d.kept.abandon()
			d.placed.abandon()
		}
	}()
	if d.kept, err = newDraft(c.newPath(), false); err != nil {
		return 0, 0, err
	}
	if d.placed, err = newDraft(path, w.Executable); err != nil {
		return 0, 0, err
	}
	d.expectWanted()

	source = Peer
	if err = d.fromPeers(ctx); errors.Is(err, ErrUnavailable) && w.Storage != nil {
		source = Storage
		err = d.fromStorage(ctx)
	}
	if err == nil {
		err = cmp.Or(d.kept.finish(), d.placed.finish())
	}
	if err != nil {
		return 0, 0, err
	}
	e := &entry{name: name, key: cmp.Or(w.Key, w.CID), path: d.kept.file.Name(), size: d.written, temp: w.Storage == nil}
	d.hash.finish(e)
	c.store(e)
	return source, e.size, nil
}

// expectWanted forgets what any holder said of the file.
func (d *download) expectWanted() {
	_, d.sum, _ = parseCID(d.want.CID)
	d.size = cmp.Or(d.want.Size, -1)
}

func (d *download) restart() error {
	if d.written == 0 {
		return nil
	}
	d.written = 0
	d.hash = newSealer(d.hash.naming)
	return cmp.Or(d.kept.truncate(), d.placed.truncate())
}

func (d *download) write(p []byte) error {
	if d.size >= 0 && int64(len(p)) > d.size-d.written {
		return fmt.Errorf("%w: there are more than %d", ErrCorrupt, d.size)
	}
	if err := cmp.Or(d.kept.writeAt(p, d.written), d.placed.writeAt(p, d.written)); err != nil {
		return err
	}
	d.hash.write(p)
	d.written += int64(len(p))
	return nil
}

// check judges the bytes once their source has no more.
func (d *download) check() error {
	if d.written < d.size {
		return fmt.Errorf("the file ended after %d of %d bytes", d.written, d.size)
	}
	if sum := [sha256.Size]byte(d.hash.sum.Sum(nil)); d.sum != sum && d.sum != [sha256.Size]byte{} {
		return fmt.Errorf("%w: wanted %s, got %s", ErrCorrupt, d.hash.cid(d.sum), d.hash.cid(sum))
	}
	return nil
}
