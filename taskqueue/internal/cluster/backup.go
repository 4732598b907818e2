package cluster

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash"
	"io"
	"time"
)

// A backup is a tar archive of these entries, in this order.
const (
	backupFormat = 1

	backupHeadName    = "gaggle-backup.json"
	backupStatePrefix = "state/" // in pieces, because tar needs each size first
	backupFilesPrefix = "files/"
	backupSumName     = "checksum" // SHA-256 of the earlier names, sizes and contents
	backupFailureName = "failure"  // in place of the checksum: why the backup is not whole
)

type backupHead struct {
	Format    int       `json:"format"`
	Taken     time.Time `json:"taken"`
	Addresses []string  `json:"addresses"`
	PoolCA    string    `json:"pool_ca"`
}

// ExportFiles hands each stored file to add, under a relative name.
type ExportFiles func(ctx context.Context, add func(name string, size int64, content io.Reader) error) error

// Backup is a view of the machine that is yet to be written.
//
// A backup is a secret. It holds the key of the CA that tokens pin, without
// which they could not outlive a restore. It does not hold the replica CA, so
// it gives no access to a running pool's Raft or files.
type Backup struct {
	replica *Replica
	state   func(io.Writer) error
}

// BeginBackup takes a view of the machine with every command acknowledged so far.
// It calls inspect while the machine is in that very state. It runs on the
// leader, which goes on serving, and a backup needs no disk space there.
func (r *Replica) BeginBackup(ctx context.Context, inspect func()) (*Backup, error) {
	if err := r.VerifyLeader(ctx); err != nil {
		return nil, err
	}
	r.fsm.mu.Lock()
	defer r.fsm.mu.Unlock()
	// A stopped machine has skipped entries that Raft counts as applied.
	if err := r.halt.cause(); err != nil {
		return nil, err
	}
	inspect()
	return &Backup{replica: r, state: r.fsm.machine.Snapshot()}, nil
}

// Write writes the state and then the stored files. If export fails, the
// archive ends with the cause in place of its checksum.
func (b *Backup) Write(ctx context.Context, w io.Writer, export ExportFiles) error {
	r := b.replica
	authority, err := r.folder.pool.MarshalPEM()
	if err != nil {
		return err
	}
	head := backupHead{Format: backupFormat, Taken: time.Now().UTC(), PoolCA: string(authority)}
	for _, member := range r.Members() {
		if member.Voter {
			head.Addresses = append(head.Addresses, member.Address)
		}
	}
	text, err := json.Marshal(head)
	if err != nil {
		return err
	}
	buffer := bufio.NewWriterSize(w, 64<<10)
	archive := &backupWriter{tar: tar.NewWriter(buffer), sum: sha256.New(), taken: head.Taken}
	if err := archive.addBytes(backupHeadName, text); err != nil {
		return err
	}
	pieces := bufio.NewWriterSize(archive, pieceBytes)
	if err := b.state(pieces); err != nil {
		return err
	}
	if err := pieces.Flush(); err != nil {
		return err
	}
	err = export(ctx, func(name string, size int64, content io.Reader) error {
		return archive.add(backupFilesPrefix+name, size, content)
	})
	if err != nil {
		// In the middle of a file, or with the reader gone, the cause cannot be passed on.
		_ = archive.addBytes(backupFailureName, []byte(err.Error()))
		_ = buffer.Flush()
		return err
	}
	if err := archive.addBytes(backupSumName, fmt.Appendf(nil, "%x\n", archive.sum.Sum(nil))); err != nil {
		return err
	}
	if err := archive.tar.Close(); err != nil {
		return err
	}
	return buffer.Flush()
}

type backupWriter struct {
	tar    *tar.Writer
	sum    hash.Hash
	taken  time.Time
	pieces int
}

func sumEntry(sum hash.Hash, header *tar.Header) {
	fmt.Fprintf(sum, "%q %d\n", header.Name, header.Size)
}

func (b *backupWriter) add(name string, size int64, content io.Reader) error {
	header := &tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: b.taken.Truncate(time.Second)}
	if err := b.tar.WriteHeader(header); err != nil {
		return err
	}
	sumEntry(b.sum, header)
	_, err := io.CopyN(io.MultiWriter(b.tar, b.sum), content, size)
	return err
}

func (b *backupWriter) addBytes(name string, content []byte) error {
	return b.add(name, int64(len(content)), bytes.NewReader(content))
}

// Write adds a piece of the state.
func (b *backupWriter) Write(piece []byte) (int, error) {
	b.pieces++
	if err := b.addBytes(fmt.Sprintf("%s%06d", backupStatePrefix, b.pieces), piece); err != nil {
		return 0, err
	}
	return len(piece), nil
}
