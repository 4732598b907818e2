package cluster

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

// MaxReplicas bounds a pool's members.
const MaxReplicas = 9

// Init writes dir/replica-0 and so on, one for each HOST:PORT. Each can be
// moved to its host, and starts from the machine snapshot that seed writes.
// Init returns the fingerprint of the pool's CA, and overwrites nothing.
func Init(dir string, addresses []string, seed func(io.Writer) error) (fingerprint string, err error) {
	pool, err := pki.NewAuthority("gaggle pool")
	if err != nil {
		return "", err
	}
	return pool.Fingerprint(), createPool(dir, addresses, pool, seed, nil)
}

func replicaPath(dir string, number int) string {
	return filepath.Join(dir, fmt.Sprintf("replica-%d", number))
}

func checkAddresses(addresses []string) error {
	if len(addresses) < 1 || len(addresses) > MaxReplicas {
		return fmt.Errorf("a pool has 1 to %d replicas, not %d; 1, 3 or 5 is usual", MaxReplicas, len(addresses))
	}
	for i, address := range addresses {
		if err := checkAddress(address); err != nil {
			return err
		}
		if slices.Contains(addresses[:i], address) {
			return fmt.Errorf("two replicas have the address %s; give each its own", address)
		}
	}
	return nil
}

func newReplicaAuthority() (*pki.Authority, error) { return pki.NewAuthority("gaggle replicas") }

// createPool makes all the folders or none. fill, if any, adds to each folder
// before it becomes fit to serve.
func createPool(dir string, addresses []string, pool *pki.Authority, seed func(io.Writer) error, fill func(*folder) error) (err error) {
	if err := checkAddresses(addresses); err != nil {
		return err
	}
	replicas, err := newReplicaAuthority()
	if err != nil {
		return err
	}
	var folders []*folder
	defer func() {
		for _, f := range folders {
			if err != nil {
				os.RemoveAll(f.path)
			}
		}
	}()
	var members raft.Configuration
	for i, address := range addresses {
		f := &folder{manifest: newManifest(address), path: replicaPath(dir, i), pool: pool, replicas: replicas}
		if err := makeNewDir(f.path); err != nil {
			return err
		}
		folders = append(folders, f)
		members.Servers = append(members.Servers, f.server())
	}
	// seed runs once, so that all replicas start from the same bytes.
	if err := createRaftDir(folders[0], members, seed); err != nil {
		return err
	}
	for _, f := range folders[1:] {
		if err := copyTree(folders[0].join(raftDir), f.join(raftDir)); err != nil {
			return err
		}
	}
	for _, f := range folders {
		if fill != nil {
			if err := fill(f); err != nil {
				return err
			}
		}
		if err := f.save(); err != nil {
			return err
		}
	}
	return nil
}

func makeNewDir(path string) error {
	parent := filepath.Dir(filepath.Clean(path))
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); errors.Is(err, fs.ErrExist) {
		return errExists(path)
	} else if err != nil {
		return err
	}
	return errors.Join(syncPath(parent), syncPath(filepath.Dir(parent)))
}

func errExists(path string) error {
	return fmt.Errorf("%s: %w; a replica is never overwritten, so choose another folder", path, fs.ErrExist)
}

// createRaftDir writes an empty log and the first snapshot. A replica that is
// still to be added has no seed: its snapshot has index 0, and Raft sees none.
func createRaftDir(f *folder, members raft.Configuration, seed func(io.Writer) error) error {
	if err := os.Mkdir(f.join(raftDir), 0o700); err != nil {
		return err
	}
	var first uint64
	if seed != nil {
		first = 1
	}
	if err := createLog(f.join(raftDir, logFile), first); err != nil {
		return err
	}
	snapshots := &snapshotStore{dir: f.join(raftDir)}
	sink, err := snapshots.Create(raft.SnapshotVersionMax, first, first, members, first, nil)
	if err != nil {
		return err
	}
	if seed != nil {
		whole := func(w io.Writer, _ pages.Store) ([]pages.Page, error) { return nil, seed(w) }
		if err := (view{machine: whole}).Persist(sink); err != nil {
			return errors.Join(err, sink.Cancel())
		}
	}
	return sink.Close()
}

// copyTree makes a synced and private copy of a folder.
func copyTree(from, to string) error {
	if err := os.CopyFS(to, os.DirFS(from)); err != nil {
		return err
	}
	return sealTree(to)
}

// sealTree makes all in a folder private, and syncs it.
func sealTree(dir string) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		mode := fs.FileMode(0o600)
		if entry.IsDir() {
			mode = 0o700
		}
		return errors.Join(os.Chmod(path, mode), syncPath(path))
	})
}

// NewFolder writes the folder of a new, empty replica for address. It takes the
// pool's keys from the folder of an existing replica, which may be running.
// Once the new one is served, Replica.Add on the leader brings it in.
func NewFolder(existing, path, address string) error {
	if err := checkAddress(address); err != nil {
		return err
	}
	f, err := readFolder(existing)
	if err != nil {
		return err
	}
	f.path = path
	f.manifest = newManifest(address)
	if err := makeNewDir(path); err != nil {
		return err
	}
	err = createRaftDir(f, raft.Configuration{}, nil)
	if err == nil {
		err = f.save()
	}
	if err != nil {
		os.RemoveAll(path)
	}
	return err
}
