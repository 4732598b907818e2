// Package login lets the commands use a pool with an issuer's access tokens: those that
// `gaggle login` gets by the device flow and renews, or those that another program keeps.
package login

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	fileFormat = 1
	// lockPatience is longer than a renewal can take.
	lockPatience = 2 * time.Minute
	lockPause    = 50 * time.Millisecond
)

// Login is the content of the login file: the pool that the user chose, and how to get tokens for it.
type Login struct {
	Format int `json:"login_format"`
	// Replicas starts with the address that the user gave. It and CA are as in a token file.
	Replicas []string `json:"replicas"`
	CA       string   `json:"ca_sha256,omitempty"`
	// Session is nil if the tokens are found by WLCG discovery.
	Session *session `json:"session,omitempty"`
	// Issuers are the URLs of those whose discovered tokens may be sent to the pool.
	Issuers []string `json:"issuers,omitempty"`

	path string
}

// Path returns where the login is kept.
func Path() (string, error) {
	config, err := os.UserConfigDir()
	if err != nil {
		return "", fmt.Errorf("there is no folder to keep a login in: %w", err)
	}
	return filepath.Join(config, "gaggle", "login"), nil
}

func load(path string) (*Login, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	login := &Login{path: path}
	// The decoder's own message could quote part of a token.
	if json.Unmarshal(text, login) != nil || login.Format == 0 || len(login.Replicas) == 0 {
		return nil, fmt.Errorf("%s is damaged: `gaggle login HOST:PORT` writes it anew", path)
	}
	if login.Format != fileFormat {
		return nil, fmt.Errorf("%s is a login of format %d, and this gaggle reads format %d: upgrade gaggle, or log in again", path, login.Format, fileFormat)
	}
	return login, nil
}

// save needs the lock.
func (l *Login) save() error {
	text, err := json.MarshalIndent(l, "", "  ")
	if err != nil {
		return err
	}
	if err := privatefile.Replace(l.path, append(text, '\n')); err != nil {
		return fmt.Errorf("cannot save your login: %w", err)
	}
	return nil
}

// lock keeps other commands from changing a login file, also on other hosts that share the folder.
func lock(ctx context.Context, path string) (*folderlock.Lock, error) {
	dir := path + ".lock"
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	deadline := time.Now().Add(lockPatience)
	for {
		held, err := folderlock.Acquire(ctx, dir, nil)
		if _, inUse := errors.AsType[*folderlock.InUseError](err); !inUse {
			return held, err
		}
		if time.Now().After(deadline) {
			return nil, fmt.Errorf("cannot change the login: %w %s", err, dir)
		}
		if err := backoff.Sleep(ctx, lockPause); err != nil {
			return nil, err
		}
	}
}

// pool returns a token that says where the pool is, and has no secret.
func (l *Login) pool() api.Token { return api.Token{Replicas: l.Replicas, CA: l.CA} }

// Credentials returns what a command calls the queue with. named is the value of --token.
// A token file comes first, as api.LoadToken finds it, and then the source is nil. The login
// is used if there is none, or if its own file is named. So no token goes to a pool unchosen.
func Credentials(named string) (api.Token, api.AccessTokenSource, error) {
	token, tokenErr := api.LoadToken(named)
	if tokenErr == nil {
		return token, nil, nil
	}
	path, err := Path()
	if err != nil || !choosesLogin(named, path, tokenErr) {
		return api.Token{}, nil, tokenErr
	}
	login, err := load(path)
	if errors.Is(err, fs.ErrNotExist) {
		return api.Token{}, nil, fmt.Errorf("%w, or log in with `gaggle login HOST:PORT`", tokenErr)
	}
	if err != nil {
		return api.Token{}, nil, err
	}
	return login.pool(), login.source(), nil
}

// choosesLogin says whether the login stands in for a token file that could not be loaded.
func choosesLogin(named, path string, tokenErr error) bool {
	if named == "" {
		named = os.Getenv("GAGGLE_TOKEN_FILE")
	}
	if named == "" {
		return errors.Is(tokenErr, fs.ErrNotExist)
	}
	namedFile, namedErr := os.Stat(named)
	loginFile, loginErr := os.Stat(path)
	if namedErr != nil || loginErr != nil {
		return named == path
	}
	return named == path || os.SameFile(namedFile, loginFile)
}

func (l *Login) source() api.AccessTokenSource {
	if l.Session == nil {
		return l.discover
	}
	return (&renewer{login: l}).accessToken
}
