package taskqueue

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/blobs"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file holds the operations on folders that are not being served.

// Init makes a pool: dir/replica-0 and so on, one for each HOST:PORT, with
// dir/admin.token and dir/pilot.token. It overwrites nothing.
func Init(dir string, addresses []string) error {
	tokens, err := newFirstTokens(dir)
	if err != nil {
		return err
	}
	secret := make([]byte, 32)
	rand.Read(secret)
	fingerprint, err := cluster.Init(dir, addresses, func(w io.Writer) error { return tokens.seed(state.New(secret), w) })
	if err != nil {
		return err
	}
	return tokens.write(addresses, fingerprint)
}

// Restore makes a pool from a backup, as Init does, at the given addresses or
// else the old ones. The old tokens stay valid beside the two new ones.
func Restore(dir string, backup io.Reader, addresses []string) error {
	tokens, err := newFirstTokens(dir)
	if err != nil {
		return err
	}
	fingerprint, addresses, err := cluster.Restore(dir, backup, cluster.RestoreOptions{
		Addresses: addresses, Import: blobs.Import,
		Edit: func(from io.Reader, to io.Writer) error {
			return cluster.WithScratchStore(dir, func(store pages.Store) error {
				restored, err := state.Load(from, nil, store)
				if err != nil {
					return err
				}
				restored.Rewound(time.Now())
				return tokens.seed(restored, to)
			})
		},
	})
	if err != nil {
		return err
	}
	return tokens.write(addresses, fingerprint)
}

// VerifyBackup reads a backup to its end and checks that it is whole.
func VerifyBackup(backup io.Reader) error { return cluster.VerifyBackup(backup) }

// NewReplica writes the folder of one more replica, with the keys of an existing one.
// Once it is served, api.Client.AddReplica brings it in.
func NewReplica(existing, folder, address string) error {
	return cluster.NewFolder(existing, folder, address)
}

// Rebuild empties a damaged replica, and returns its address. Once it is served,
// api.Client.AddReplica fills it from the others.
func Rebuild(folder string) (address string, err error) { return cluster.Rebuild(folder) }

// Recover makes a replica the pool's only one after a majority is lost for good, and returns its address.
func Recover(folder string) (address string, err error) {
	defer pages.Catch(&err)
	return cluster.Recover(folder, rewinding{newMachine()})
}

// rewinding marks the snapshot that ends a recovery as one that may lack commands that pilots have seen.
type rewinding struct{ *machine }

func (r rewinding) Save() cluster.Saver {
	r.state.Rewound(time.Now())
	return r.machine.Save()
}

// firstTokens are the tokens with which a pool's folder starts.
type firstTokens map[api.Role]firstToken

type firstToken struct {
	path  string
	token api.Token
}

func newFirstTokens(dir string) (firstTokens, error) {
	tokens := firstTokens{}
	for _, role := range []api.Role{api.RoleAdmin, api.RolePilot} {
		path := filepath.Join(dir, string(role)+".token")
		if _, err := os.Lstat(path); err == nil {
			return nil, fmt.Errorf("%s already holds a pool (%s is there): choose another folder", dir, filepath.Base(path))
		}
		tokens[role] = firstToken{path, api.NewToken(nil, "")}
	}
	return tokens, nil
}

func (t firstTokens) seed(s *state.State, w io.Writer) error {
	for _, grant := range []api.Grant{{Role: api.RoleAdmin, User: "admin"}, {Role: api.RolePilot}} {
		add := &state.AddToken{Hash: t[grant.Role].token.Hash(), Grant: grant}
		if result := s.Apply(&state.Command{Time: time.Now().UnixNano(), AddToken: add}); result.Refusal != nil {
			return result.Refusal
		}
	}
	return s.Snapshot()(w)
}

func (t firstTokens) write(addresses []string, fingerprint string) error {
	for _, first := range t {
		first.token.Replicas = addresses
		first.token.CA = fingerprint
		file, err := os.OpenFile(first.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = file.Write(first.token.File())
		if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
			return err
		}
	}
	return nil
}
