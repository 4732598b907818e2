package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

// folderFormat covers everything in a replica's folder.
const folderFormat = 1

const (
	manifestFile   = "replica.json"
	poolKeyFile    = "pool-ca.key"    // the CA that tokens pin, with its key
	poolCertFile   = "pool-ca.crt"    // its certificate alone, for curl and Prometheus
	replicaKeyFile = "replica-ca.key" // the CA under which replicas know one another
	raftDir        = "raft"
	filesDir       = "files"
)

type manifest struct {
	Format int `json:"format"`
	// ID names one lifetime of a Raft log. A replica that loses its log has
	// forgotten its votes and acknowledgements, so it never keeps its ID.
	ID      string `json:"id"`
	Address string `json:"address"`
}

func newManifest(address string) manifest {
	return manifest{Format: folderFormat, ID: strings.ToLower(rand.Text()[:16]), Address: address}
}

// server puts the ID into Raft's address. Raft itself would take whatever
// answers at HOST:PORT for the server that it once knew there.
func (m manifest) server() raft.Server {
	return raft.Server{Suffrage: raft.Voter, ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.ID + "@" + m.Address)}
}

func splitServerAddress(address raft.ServerAddress) (id, hostPort string) {
	id, hostPort, _ = strings.Cut(string(address), "@")
	return id, hostPort
}

// folder is a replica's identity and keys, and where its data lies.
type folder struct {
	manifest
	path           string
	pool, replicas *pki.Authority
}

func readFolder(path string) (*folder, error) {
	f := &folder{path: path}
	text, err := os.ReadFile(f.join(manifestFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is not a replica's folder: it has no %s; name one that `gaggle queue init DIR` made, such as DIR/replica-0", path, manifestFile)
	} else if err != nil {
		return nil, err
	}
	unreadable := func(name string, err error) error {
		return fmt.Errorf("%s is unreadable: %w; make a new folder from a healthy replica's with `gaggle queue add`", f.join(name), err)
	}
	if err := json.Unmarshal(text, &f.manifest); err != nil {
		return nil, unreadable(manifestFile, err)
	}
	if f.Format != folderFormat {
		return nil, fmt.Errorf("%s has format %d, but this gaggle reads format %d; use the release that wrote it, or a later one", path, f.Format, folderFormat)
	}
	if f.pool, err = readAuthority(f.join(poolKeyFile)); err != nil {
		return nil, unreadable(poolKeyFile, err)
	}
	if f.replicas, err = readAuthority(f.join(replicaKeyFile)); err != nil {
		return nil, unreadable(replicaKeyFile, err)
	}
	return f, nil
}

func readAuthority(path string) (*pki.Authority, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	return pki.ParseAuthority(text)
}

// lockFolder reads a folder and keeps others out until the lock is closed.
func lockFolder(path string, log *slog.Logger) (*folder, *folderlock.Lock, error) {
	// The first reading keeps a lock file out of a folder that is not ours.
	if _, err := readFolder(path); err != nil {
		return nil, nil, err
	}
	lock, err := folderlock.Acquire(context.Background(), path, func(last folderlock.Holder) {
		log.Warn("waiting to see whether the folder's last server still lives", "server", last.String(), "at_most", folderlock.Lease)
	})
	if inUse, ok := errors.AsType[*folderlock.InUseError](err); ok {
		return nil, nil, fmt.Errorf("%w: another gaggle is already serving %s (%s); stop it first", ErrInUse, path, inUse.Holder)
	} else if err != nil {
		return nil, nil, err
	}
	f, err := readFolder(path)
	if err != nil {
		lock.Close()
		return nil, nil, err
	}
	return f, lock, nil
}

func (f *folder) join(names ...string) string {
	return filepath.Join(append([]string{f.path}, names...)...)
}

// identity makes the certificates with which the replica shows who it is.
func (f *folder) identity() (*pki.Identity, error) {
	host, _, err := net.SplitHostPort(f.Address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.join(manifestFile), err)
	}
	return pki.NewIdentity(f.pool, f.replicas, f.ID, host)
}

// save writes the manifest last, so that a half-made folder cannot be served.
func (f *folder) save() error {
	pool, poolErr := f.pool.MarshalPEM()
	replicas, replicasErr := f.replicas.MarshalPEM()
	text, textErr := json.MarshalIndent(f.manifest, "", "  ")
	if err := errors.Join(poolErr, replicasErr, textErr); err != nil {
		return err
	}
	if err := errors.Join(
		replaceFile(f.join(poolKeyFile), pool),
		replaceFile(f.join(poolCertFile), f.pool.CertificatePEM()),
		replaceFile(f.join(replicaKeyFile), replicas),
	); err != nil {
		return err
	}
	return replaceFile(f.join(manifestFile), append(text, '\n'))
}

func replaceFile(path string, data []byte) error {
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	if err := syncPath(path + ".new"); err != nil {
		return err
	}
	return renameSynced(path+".new", path)
}

func renameSynced(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	return syncPath(filepath.Dir(to))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_]([A-Za-z0-9_.-]{0,251}[A-Za-z0-9])?$`)

// isDialable is true of a HOST:PORT that names one host and one port.
func isDialable(address string) bool {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		return false
	}
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return false
	}
	if ip := net.ParseIP(host); ip != nil {
		return !ip.IsUnspecified()
	}
	return hostName.MatchString(host)
}

func checkAddress(address string) error {
	if !isDialable(address) {
		return fmt.Errorf("%.300q is not a replica's address: give the HOST:PORT by which others reach it", address)
	}
	return nil
}
