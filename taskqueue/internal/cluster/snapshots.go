package cluster

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

const snapshotFile = "snapshot"

// snapshotStore keeps the latest snapshot in one file: the state, Raft's
// description of it and the list of its pages as JSON, that JSON's length, and a checksum of all three.
// Raft's own file store leaves the description unchecked, skips a snapshot that
// it cannot read, and keeps half-written ones on a full disk.
type snapshotStore struct {
	dir  string
	halt *halt

	mu   sync.Mutex
	meta raft.SnapshotMeta
	// pages are those that the file lists. Holding them keeps them from being deleted.
	pages []pages.Page
	// unsynced are those of earlier snapshots whose replacement may not be on the disk.
	unsynced []pages.Page
	// pageList is the file's list of them, until openPages has read it.
	pageList []byte
}

// description is the JSON at a snapshot's end.
type description struct {
	raft.SnapshotMeta
	// Pages holds a pageEntry for each page that the state left in the page store.
	Pages []byte `json:"Pages,omitempty"`
}

// openPages opens the page store that lies beside the snapshot.
func (s *snapshotStore) openPages(lock *folderlock.Lock) (store *pageStore, err error) {
	// A crash may have left the snapshot's name unsynced. The pages of the one before must not go first.
	if err := syncPath(s.dir); err != nil && !isDiskFull(err) {
		return nil, err
	}
	store = &pageStore{path: filepath.Join(s.dir, pagesFile), halt: s.halt, lock: lock}
	if s.pages, err = store.open(s.pageList); err != nil {
		return nil, errors.Join(err, store.close())
	}
	s.pageList = nil
	return store, nil
}

func (s *snapshotStore) listedPages() []pages.Page {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.pages
}

func openSnapshots(dir string, halt *halt) (*snapshotStore, error) {
	s := &snapshotStore{dir: dir, halt: halt}
	file, err := os.Open(s.path())
	if err == nil {
		defer file.Close()
		var stored description
		stored, err = verifySnapshot(file)
		s.meta = stored.SnapshotMeta
		s.pageList = stored.Pages
	}
	if err != nil {
		return nil, readError(s.path(), err)
	}
	unfinished, _ := os.ReadDir(dir)
	for _, entry := range unfinished {
		if filepath.Ext(entry.Name()) == ".new" {
			os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
	return s, nil
}

func verifySnapshot(file *os.File) (meta description, err error) {
	info, err := file.Stat()
	if err != nil {
		return meta, err
	}
	var tail [8]byte
	end := info.Size() - int64(len(tail))
	if end <= 0 {
		return meta, io.ErrUnexpectedEOF
	}
	if _, err := file.ReadAt(tail[:], end); err != nil {
		return meta, err
	}
	sum := crc32.New(castagnoli)
	if _, err := io.Copy(sum, io.NewSectionReader(file, 0, end+4)); err != nil {
		return meta, err
	}
	if sum.Sum32() != binary.BigEndian.Uint32(tail[4:]) {
		return meta, errChecksum
	}
	length := int64(binary.BigEndian.Uint32(tail[:]))
	err = json.NewDecoder(io.NewSectionReader(file, end-length, length)).Decode(&meta)
	return meta, err
}

func (s *snapshotStore) path() string { return filepath.Join(s.dir, snapshotFile) }

func (s *snapshotStore) latest() raft.SnapshotMeta {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.meta
}

func (s *snapshotStore) List() ([]*raft.SnapshotMeta, error) {
	if meta := s.latest(); meta.Index > 0 {
		return []*raft.SnapshotMeta{&meta}, nil
	}
	return nil, nil
}

// openedSnapshot reads as a whole snapshot, which is what a follower gets. The replica's own machine takes its two parts.
type openedSnapshot struct {
	io.Reader
	io.Closer
	withoutPages io.Reader
	pages        []pages.Page
}

// Open verifies the file each time, so that damage never spreads to a follower.
func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	s.mu.Lock()
	file, err := os.Open(s.path())
	listed := s.pages
	s.mu.Unlock()
	var meta description
	if err == nil {
		meta, err = verifySnapshot(file)
	}
	if err != nil {
		err = readError(s.path(), err)
		if errors.Is(err, ErrDamaged) {
			s.halt.fail(err)
		}
	} else if meta.ID != id {
		err = fmt.Errorf("snapshot %s has been replaced by %s", id, meta.ID)
	}
	if err != nil {
		file.Close()
		return nil, nil, err
	}
	own := io.LimitReader(file, meta.Size)
	for _, page := range listed {
		meta.Size += pages.HeadBytes + int64(page.(*storedPage).Size)
	}
	return &meta.SnapshotMeta, &openedSnapshot{io.MultiReader(own, &pageStream{rest: listed}), file, own, listed}, nil
}

func (s *snapshotStore) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, membersIndex uint64, _ raft.Transport) (raft.SnapshotSink, error) {
	file, err := os.CreateTemp(s.dir, snapshotFile+"-*.new")
	if err != nil {
		return nil, err
	}
	sink := &snapshotSink{store: s, file: file, sum: crc32.New(castagnoli), meta: raft.SnapshotMeta{
		Version: version, ID: fmt.Sprintf("%d-%d", term, index), Index: index, Term: term,
		Configuration: members, ConfigurationIndex: membersIndex,
	}}
	sink.buffer = bufio.NewWriterSize(io.MultiWriter(file, sink.sum), 256<<10)
	return sink, nil
}

type snapshotSink struct {
	store  *snapshotStore
	meta   raft.SnapshotMeta
	pages  []pages.Page
	file   *os.File
	sum    hash.Hash32
	buffer *bufio.Writer
}

func (k *snapshotSink) ID() string { return k.meta.ID }

func (k *snapshotSink) Write(data []byte) (int, error) {
	n, err := k.buffer.Write(data)
	k.meta.Size += int64(n)
	return n, err
}

func (k *snapshotSink) Cancel() error {
	k.file.Close()
	return os.Remove(k.file.Name())
}

func (k *snapshotSink) Close() error {
	err := k.finish()
	if err == nil {
		err = k.store.replace(k.file.Name(), k.meta, k.pages)
	}
	if err != nil {
		_ = k.Cancel() // the next start removes what is left
	}
	return err
}

func (k *snapshotSink) finish() error {
	stored := description{SnapshotMeta: k.meta}
	for _, page := range k.pages {
		stored.Pages = page.(*storedPage).appendTo(stored.Pages)
	}
	text, err := json.Marshal(stored)
	if err != nil {
		return err
	}
	if _, err := k.buffer.Write(binary.BigEndian.AppendUint32(text, uint32(len(text)))); err != nil {
		return err
	}
	if err := k.buffer.Flush(); err != nil {
		return err
	}
	if _, err := k.file.Write(k.sum.Sum(nil)); err != nil {
		return err
	}
	return errors.Join(k.file.Sync(), k.file.Close())
}

func (s *snapshotStore) replace(path string, meta raft.SnapshotMeta, listed []pages.Page) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// One of our own may end after a later one came from the leader.
	if meta.Index < s.meta.Index {
		return fmt.Errorf("snapshot %s is older than the stored %s", meta.ID, s.meta.ID)
	}
	if err := os.Rename(path, s.path()); err != nil {
		return err
	}
	err := syncPath(s.dir)
	if err != nil {
		// A power cut could bring the old snapshot back, so its pages must stay until a later sync works.
		s.unsynced = append(s.unsynced, s.pages...)
	} else {
		s.unsynced = nil
	}
	s.meta = meta
	s.pages = listed
	return err
}
