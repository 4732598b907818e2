// Package storage reads and writes files in the storage that an operator
// lists: shared file systems, HTTP and WebDAV, S3, and whatever a command reaches.
package storage

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/retryafter"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// ErrNotFound and ErrDenied are lasting failures. Any other may pass on another
// try or another pilot. They also match fs.ErrNotExist and fs.ErrPermission.
var (
	ErrNotFound error = &lasting{"no such file", fs.ErrNotExist}
	ErrDenied   error = &lasting{"access denied", fs.ErrPermission}
)

// ErrChanged means that the bytes read from a URL so far may be of another
// version than the rest. Drop them and read again from the start.
var ErrChanged = errors.New("the file may have changed while it was read")

type lasting struct {
	text string
	kind error
}

func (e *lasting) Error() string { return e.text }
func (e *lasting) Unwrap() error { return e.kind }

func isLasting(err error) bool { return errors.Is(err, ErrNotFound) || errors.Is(err, ErrDenied) }

// backend is one kind of storage. Names are paths below the entry's URL.
type backend interface {
	// open may start before offset, and fails with errShort if the file has no byte there.
	open(ctx context.Context, at place, offset int64) (*stream, error)
	has(ctx context.Context, name string, size int64) (bool, error)
	// put makes the file appear whole or not at all.
	put(ctx context.Context, name string, content *io.SectionReader) error
	remove(ctx context.Context, name string) error
}

// place is a file to read.
type place struct {
	name string
	// url is set if a user named the file. No link or redirect may then lead into the outputs' folder.
	url string
	// check is the Set's CheckFile.
	check func(*os.File) error
}

// Set is the storage of one list. It is safe for concurrent use.
type Set struct {
	// CheckFile, if set before the first use, may refuse a file of a shared file system that has been opened for reading.
	CheckFile func(*os.File) error

	entries   []entry
	anonymous entry
	marks     bookmarks
	staging   staging
	pauses    retryafter.Pauses
	// stall is how long a transfer may go without progress.
	stall time.Duration
	// writeBackOff spaces out the tries of a write or a deletion.
	writeBackOff backoff.Doubling
}

type entry struct {
	api.Storage
	backend func() backend
}

// New returns the storage of a list that has passed its Check. It touches no
// file or server before that is needed.
func New(list api.StorageList) *Set {
	s := &Set{stall: time.Minute, writeBackOff: backoff.Doubling{First: 500 * time.Millisecond, Max: 2 * time.Second}}
	s.anonymous = s.newEntry(api.Storage{})
	for _, config := range list {
		s.entries = append(s.entries, s.newEntry(config))
	}
	return s
}

func (s *Set) newEntry(config api.Storage) entry {
	return entry{config, sync.OnceValue(func() backend {
		prefix, err := url.Parse(config.URL)
		if err != nil {
			prefix = &url.URL{}
		}
		connections := &transport{config: config, pauses: &s.pauses}
		switch prefix.Scheme {
		case "file":
			return &folder{dir: prefix.Path}
		case "", "http", "https", "dav", "davs":
			return &web{config: config, prefix: prefix, transport: connections}
		case "s3":
			return newBucket(config, prefix, connections)
		}
		return newCommands(config, prefix)
	})}
}

// OpenURL reads a user's URL from offset to its end, with the credentials of
// the entry that has the longest prefix of it.
//
// An offset above zero resumes a read that this Set began and that was closed
// after just that many bytes. It fails with ErrChanged unless those bytes are
// the start of what is at the URL now. Read can fail with ErrChanged too.
func (s *Set) OpenURL(ctx context.Context, url string, offset int64) (io.ReadCloser, error) {
	var best *entry
	at := place{url: url, check: s.CheckFile}
	for i, e := range s.entries {
		rest, ok := e.Serves(url)
		if !ok {
			continue
		}
		// Of two with one prefix, a site's own comes before the pool's.
		moreLocal := best != nil && len(e.Sites) > 0 && len(best.Sites) == 0
		winsTie := rest == at.name && moreLocal
		if best == nil || len(rest) < len(at.name) || winsTie {
			best = &s.entries[i]
			at.name = rest
		}
	}
	if best == nil {
		if _, err := api.StorageList(nil).SitesOfURL(url); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrDenied, err)
		}
		best = &s.anonymous
	}
	// A query may hold a signature.
	label, _, _ := strings.Cut(url, "?")
	return s.read(ctx, best.backend(), at, offset, label)
}

// Open reads an output from offset to its end. The caller checks it against its CID.
func (s *Set) Open(ctx context.Context, store, owner, cid string, offset int64) (io.ReadCloser, error) {
	b, name, err := s.output(store, owner, cid)
	if err != nil {
		return nil, err
	}
	return s.read(ctx, b, place{name: name, check: s.CheckFile}, offset, "storage "+store+": "+name)
}

// Put stores an output, unless it is there already. The file never shows in
// part under its name. A failure that may pass is tried again three times.
func (s *Set) Put(ctx context.Context, store, owner, cid string, content io.ReaderAt, size int64) error {
	b, name, err := s.output(store, owner, cid)
	if err != nil {
		return err
	}
	return s.retry(ctx, "storage "+store+": writing "+name, func(ctx context.Context, w *watchdog) error {
		there, err := b.has(ctx, name, size)
		if there {
			return nil
		}
		// Credentials may allow writing but not looking.
		if err != nil && !isLasting(err) && !errors.Is(err, errTokenRefused) {
			return err
		}
		w.expect(s.stall)
		return b.put(ctx, name, io.NewSectionReader(&upload{content, size, w, s.stall}, 0, size))
	})
}

// Delete removes an output. It succeeds if there is none.
func (s *Set) Delete(ctx context.Context, store, owner, cid string) error {
	b, name, err := s.output(store, owner, cid)
	if err != nil {
		return err
	}
	return s.retry(ctx, "storage "+store+": deleting "+name, func(ctx context.Context, _ *watchdog) error {
		if err := b.remove(ctx, name); !errors.Is(err, ErrNotFound) {
			return err
		}
		return nil
	})
}

func (s *Set) output(store, owner, cid string) (b backend, name string, err error) {
	if err := api.CheckName("user", owner); err != nil {
		return nil, "", fmt.Errorf("%w: %w", ErrDenied, err)
	}
	if _, err := api.ParseCID(cid); err != nil {
		return nil, "", fmt.Errorf("%w: %w", ErrDenied, err)
	}
	for _, e := range s.entries {
		if e.Name == store {
			return e.backend(), api.OutputsFolder + "/" + owner + "/" + cid, nil
		}
	}
	return nil, "", fmt.Errorf("no storage named %q is listed for this site", store)
}

func (s *Set) retry(ctx context.Context, label string, do func(context.Context, *watchdog) error) error {
	const tries = 4
	for try := 1; ; try++ {
		watched, w := watch(ctx, s.stall)
		err := explain(watched, label, do(watched, w))
		w.end()
		if err == nil || isLasting(err) {
			return err
		}
		if try == tries || errors.Is(err, retryafter.ErrBusy) {
			return err
		}
		if backoff.Sleep(ctx, s.writeBackOff.Delay(try-1)) != nil {
			return explain(ctx, label, err)
		}
	}
}

// writeError keeps a write from failing for good with ErrNotFound. The next try makes the
// folders again, and it is also what an XRootD redirector says while its servers are away.
func writeError(err error) error {
	if errors.Is(err, ErrNotFound) {
		return textOnly(err)
	}
	return err
}

// partName is where a file is written before it gets its name.
func partName(name string) string { return name + "." + rand.Text() + ".part" }

// discard tries to remove a part file, for a short time even after ctx has ended.
func discard(ctx context.Context, b backend, part string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
	defer cancel()
	_ = b.remove(ctx, part)
}
