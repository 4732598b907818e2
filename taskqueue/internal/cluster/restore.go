package cluster

import (
	"archive/tar"
	"bufio"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

// ErrBadBackup means that a stream is no backup, or is cut short or changed.
var ErrBadBackup = errors.New("not a whole gaggle backup")

// RestoreOptions say how to make a pool from a backup.
type RestoreOptions struct {
	// Addresses are the new replicas'. The default is the old ones, which
	// existing token files name.
	Addresses []string
	// Import stores one file under dir, by the name that ExportFiles gave it.
	// It need not sync, but must refuse a name that it would not have given.
	Import func(dir, name string, content io.Reader) error
	// Edit, if set, copies the machine's snapshot and may check or change it,
	// for instance to add a token.
	Edit func(from io.Reader, to io.Writer) error
}

// Restore writes dir/replica-0 and so on from a backup, as Init does. The pool
// keeps its CA, and so its tokens, but the old replicas cannot reach the new.
// Nothing is left behind if the backup turns out to be damaged.
func Restore(dir string, backup io.Reader, opts RestoreOptions) (fingerprint string, addresses []string, err error) {
	if _, err := os.Lstat(replicaPath(dir, 0)); err == nil {
		return "", nil, errExists(replicaPath(dir, 0))
	}
	if len(opts.Addresses) > 0 {
		if err := checkAddresses(opts.Addresses); err != nil {
			return "", nil, err
		}
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", nil, err
	}
	staging, err := os.MkdirTemp(dir, "restoring-")
	if err != nil {
		return "", nil, err
	}
	defer os.RemoveAll(staging)
	state, err := os.Create(filepath.Join(staging, snapshotFile))
	if err != nil {
		return "", nil, err
	}
	defer state.Close()
	files := filepath.Join(staging, filesDir)
	if err := os.Mkdir(files, 0o700); err != nil {
		return "", nil, err
	}
	head, err := readBackup(backup, state, func(name string, content io.Reader) error {
		if opts.Import == nil || !filepath.IsLocal(name) {
			return fmt.Errorf("there is no place for the file %.200q", name)
		}
		return opts.Import(files, name, content)
	})
	if err != nil {
		return "", nil, err
	}
	pool, err := pki.ParseAuthority([]byte(head.PoolCA))
	if err != nil {
		return "", nil, fmt.Errorf("%w: its CA: %w", ErrBadBackup, err)
	}
	addresses = opts.Addresses
	if len(addresses) == 0 {
		addresses = head.Addresses
	}
	seed := func(to io.Writer) error {
		if _, err := state.Seek(0, io.SeekStart); err != nil {
			return err
		}
		if opts.Edit != nil {
			return opts.Edit(bufio.NewReader(state), to)
		}
		_, err := io.Copy(to, state)
		return err
	}
	err = createPool(dir, addresses, pool, seed, func(f *folder) error {
		if f.Address != addresses[len(addresses)-1] {
			return copyTree(files, f.join(filesDir))
		}
		if err := sealTree(files); err != nil {
			return err
		}
		return renameSynced(files, f.join(filesDir))
	})
	return pool.Fingerprint(), addresses, err
}

// ScanBackup is VerifyBackup that also copies the machine's state, and calls
// found with the name of each stored file.
func ScanBackup(backup io.Reader, state io.Writer, found func(name string)) error {
	_, err := readBackup(backup, state, func(name string, _ io.Reader) error {
		found(name)
		return nil
	})
	return err
}

// VerifyBackup reads a backup to its end, and checks that it is whole.
func VerifyBackup(backup io.Reader) error {
	return ScanBackup(backup, io.Discard, func(string) {})
}

func readBackup(backup io.Reader, state io.Writer, file func(name string, content io.Reader) error) (head backupHead, err error) {
	archive := tar.NewReader(bufio.NewReaderSize(backup, 64<<10))
	sum := sha256.New()
	for first := true; ; first = false {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			err = errors.New("it ends before its checksum")
		}
		if err != nil {
			return head, fmt.Errorf("%w: %w", ErrBadBackup, err)
		}
		if header.Name == backupSumName && !first {
			stored, err := io.ReadAll(io.LimitReader(archive, 100))
			if err != nil || string(stored) != fmt.Sprintf("%x\n", sum.Sum(nil)) {
				return head, fmt.Errorf("%w: %w", ErrBadBackup, cmp.Or(err, errChecksum))
			}
			return head, nil
		}
		if header.Name == backupFailureName {
			cause, _ := io.ReadAll(io.LimitReader(archive, 64<<10)) // part of the cause is better than none
			return head, fmt.Errorf("%w: the queue could not finish it: %s", ErrBadBackup, cause)
		}
		sumEntry(sum, header)
		content := io.TeeReader(archive, sum)
		switch name := header.Name; {
		case first != (name == backupHeadName):
			err = errors.New("the entry is out of place")
		case first:
			err = json.NewDecoder(io.LimitReader(content, 1<<20)).Decode(&head)
			if err == nil && head.Format != backupFormat {
				return head, fmt.Errorf("the backup has format %d, but this gaggle reads format %d; use the release that wrote it, or a later one", head.Format, backupFormat)
			}
		case strings.HasPrefix(name, backupStatePrefix):
			_, err = io.Copy(state, content)
		case strings.HasPrefix(name, backupFilesPrefix):
			err = file(strings.TrimPrefix(name, backupFilesPrefix), content)
		default:
			err = errors.New("the entry is unknown")
		}
		if err == nil {
			_, err = io.Copy(io.Discard, content)
		}
		if _, ok := errors.AsType[*fs.PathError](err); ok {
			return head, err // the fault is this machine's, not the backup's
		} else if err != nil {
			return head, fmt.Errorf("%w: %.200q: %w", ErrBadBackup, header.Name, err)
		}
	}
}
