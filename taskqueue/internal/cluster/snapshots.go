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
)

const snapshotFile = "snapshot"

// snapshotStore keeps the latest snapshot in one file: the state, Raft's
// description of it as JSON, that JSON's length, and a checksum of all three.
// Raft's own file store leaves the description unchecked, skips a snapshot that
// it cannot read, and keeps half-written ones on a full disk.
type snapshotStore struct {
	dir  string
	halt *halt

	mu   sync.Mutex
	meta raft.SnapshotMeta
}

func openSnapshots(dir string, halt *halt) (*snapshotStore, error) {
	s := &snapshotStore{dir: dir, halt: halt}
	file, err := os.Open(s.path())
	if err == nil {
		defer file.Close()
		s.meta, err = verifySnapshot(file)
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

func verifySnapshot(file *os.File) (meta raft.SnapshotMeta, err error) {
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

// Open verifies the file each time, so that damage never spreads to a follower.
func (s *snapshotStore) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	file, err := os.Open(s.path())
	var meta raft.SnapshotMeta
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
	return &meta, struct {
		io.Reader
		io.Closer
	}{io.LimitReader(file, meta.Size), file}, nil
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
		err = k.store.replace(k.file.Name(), k.meta)
	}
	if err != nil {
		_ = k.Cancel() // the next start removes what is left
	}
	return err
}

func (k *snapshotSink) finish() error {
	text, err := json.Marshal(k.meta)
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

func (s *snapshotStore) replace(path string, meta raft.SnapshotMeta) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	// One of our own may end after a later one came from the leader.
	if meta.Index < s.meta.Index {
		return fmt.Errorf("snapshot %s is older than the stored %s", meta.ID, s.meta.ID)
	}
	if err := os.Rename(path, s.path()); err != nil {
		return err
	}
	s.meta = meta
	return syncPath(s.dir)
}
