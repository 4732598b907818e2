package factory

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

const stateFormat = 1

// saved is the content of state.json. Losing it loses only what the factory has
// learnt: the batch systems know its jobs by their names.
type saved struct {
	Format int            `json:"format"`
	ID     string         `json:"id"`
	Jobs   []*job         `json:"jobs"`
	Policy *policy.Policy `json:"policy"`
}

// folder is the state folder, locked for one factory.
type folder struct {
	dir  string
	lock *os.File
	// written is what state.json holds.
	written []byte
}

// stateDir returns the state folder's absolute path: by default NAME.state beside the file NAME.yaml.
func stateDir(file, given string) (string, error) {
	if given == "" {
		given = strings.TrimSuffix(file, filepath.Ext(file)) + ".state"
	}
	return filepath.Abs(given)
}

func openFolder(dir string) (*folder, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("cannot make the state folder, so name another with --state: %w", err)
	}
	lock, err := os.OpenFile(filepath.Join(dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); err != nil && !needsNoFlock(dir, err) {
		defer lock.Close()
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return nil, fmt.Errorf("cannot lock %s (%w): name a folder on another file system with --state", lock.Name(), err)
		}
		holder := make([]byte, 300)
		n, _ := lock.Read(holder) // it is only a courtesy
		return nil, fmt.Errorf("another factory is using %s (%s): end it first", dir, bytes.TrimSpace(holder[:n]))
	}
	host, _ := os.Hostname()
	if lock.Truncate(0) == nil {
		fmt.Fprintf(lock, "process %d on %s\n", os.Getpid(), host)
	}
	return &folder{dir: dir, lock: lock}, nil
}

// errDamaged means that state.json cannot be read.
var errDamaged = errors.New("the factory's state is damaged")

// load fills in the policy too. After errDamaged the result can still be used.
func (f *folder) load(p *policy.Policy) (saved, error) {
	// A factory whose folder was deleted gets the same id again, and so finds its pilots.
	host, _ := os.Hostname()
	sum := sha256.Sum256([]byte(host + "\n" + f.dir))
	fresh := saved{Format: stateFormat, ID: fmt.Sprintf("%x", sum[:8]), Policy: p}
	path := filepath.Join(f.dir, "state.json")
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return fresh, nil
	} else if err != nil {
		return fresh, err
	}
	var version struct{ Format int }
	if json.Unmarshal(data, &version) == nil && version.Format > stateFormat {
		return fresh, fmt.Errorf("%s has format %d, and this gaggle reads format %d: upgrade gaggle", path, version.Format, stateFormat)
	}
	state := fresh
	if err := json.Unmarshal(data, &state); err != nil {
		return fresh, fmt.Errorf("%w: %s: %w", errDamaged, path, err)
	}
	return state, nil
}

func (f *folder) save(state saved) error {
	data, err := json.Marshal(state)
	if err != nil || bytes.Equal(data, f.written) {
		return err
	}
	if err := f.write("state.json", data); err != nil {
		return err
	}
	f.written = data
	return nil
}

// write replaces a file whole, or not at all. Only its owner can read it.
func (f *folder) write(name string, data []byte) error {
	path := filepath.Join(f.dir, name)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// pilotToken returns the token for the pilots. An admin's never reaches a node:
// the factory makes a pilot token with it, once.
func (f *folder) pilotToken(ctx context.Context, queue *api.Client, own api.Token, sites []string) (api.Token, error) {
	grant, err := queue.Whoami(ctx)
	switch {
	case err != nil:
		return own, err
	case grant.Role == api.RolePilot:
		for _, site := range sites {
			if grant.Site != "" && site != grant.Site {
				return own, fmt.Errorf("the token is only for the site %s, and the file has the site %s: make one for all sites with `gaggle token create --pilot`", grant.Site, site)
			}
		}
		return own, nil
	case grant.Role != api.RoleAdmin:
		return own, &api.Error{Status: http.StatusForbidden, Message: "a factory needs a pilot token, not a user's: `gaggle queue init` wrote one as pilot.token"}
	}
	const name = "pilot.token"
	if made, err := api.LoadToken(filepath.Join(f.dir, name)); err == nil && made.CA == own.CA {
		made.Replicas = own.Replicas
		client := api.NewClient(made)
		defer client.Close()
		_, err := client.Whoami(ctx)
		if _, refused := errors.AsType[*api.Error](err); !refused {
			return made, err
		}
	}
	made, _, err := queue.CreateToken(ctx, api.Grant{Role: api.RolePilot})
	if err != nil {
		return own, err
	}
	return made, f.write(name, made.File())
}
