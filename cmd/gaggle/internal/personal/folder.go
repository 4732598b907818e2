// Package personal runs one user's pool: a queue and a factory in one detached process.
//
// Commands steer that process through files in the pool's folder, so they work from
// any host that sees the folder. They write the wanted settings and a request to stop.
// The process writes the settings that it has applied, and its addresses.
package personal

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/privatefile"
	"github.com/gaggle-sched/gaggle/taskqueue/factory"
)

const (
	settingsFile = "settings.json" // what `gaggle up` last asked for
	appliedFile  = "factory.yaml"  // the factory file in force
	statusFile   = "status.json"
	stopFile     = "stop" // not empty once `gaggle down` has asked the process to end
	logFile      = "pool.log"
	adminFile    = "admin.token"
	pilotFile    = "pilot.token"
	replicaDir   = "replica-0"
	factoryDir   = "factory"

	// pollInterval is how often the process and a waiting command look at the folder.
	pollInterval = 250 * time.Millisecond
)

// Pool is a personal pool, which may not exist yet.
type Pool struct {
	// Dir is an absolute path.
	Dir string
	// Say and Warn pass a line to the user.
	Say, Warn func(string)
}

// Status is what the pool's process says of itself once it takes jobs.
type Status struct {
	Host      string   `json:"host"`
	PID       int      `json:"pid"`
	Port      int      `json:"port"`
	Addresses []string `json:"addresses"`
	// Settings are those in force.
	Settings Settings `json:"settings"`
}

// DefaultDir returns gaggle under $XDG_STATE_HOME.
func DefaultDir() (string, error) {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "gaggle"), nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w: name the pool's folder with --dir", err)
	}
	return filepath.Abs(filepath.Join(home, ".local", "state", "gaggle"))
}

func (p Pool) path(name string) string { return filepath.Join(p.Dir, name) }

// LogPath is where the detached process writes its log.
func (p Pool) LogPath() string { return p.path(logFile) }

// Exists says whether `gaggle up` has made a pool in the folder.
func (p Pool) Exists() bool { return exists(p.path(settingsFile)) }

// Command spells `gaggle up` or `gaggle down` for this pool.
func (p Pool) Command(verb string) string {
	if usual, _ := DefaultDir(); usual == p.Dir {
		return "gaggle " + verb
	}
	return "gaggle " + verb + " --dir " + shellWord(p.Dir)
}

func (p Pool) factoryOptions() factory.Options {
	return factory.Options{File: p.path(appliedFile), State: p.path(factoryDir)}
}

// create makes the folder, and refuses one that holds something else.
func (p Pool) create() error {
	if err := os.MkdirAll(p.Dir, 0o700); err != nil {
		return fmt.Errorf("cannot make the pool's folder, so name another with --dir: %w", err)
	}
	var folder syscall.Stat_t
	if syscall.Stat(p.Dir, &folder) == nil && int(folder.Uid) != os.Geteuid() {
		return fmt.Errorf("%s belongs to another user: name a folder of your own with --dir", p.Dir)
	}
	if p.Exists() {
		return nil
	}
	for _, name := range []string{adminFile, pilotFile, replicaDir, appliedFile, statusFile, stopFile, logFile} {
		if exists(p.path(name)) {
			return fmt.Errorf("%s has a %s that `gaggle up` did not make: name another folder with --dir", p.Dir, name)
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// readJSON returns the zero value if there is no such file.
func readJSON[T Settings | Status](path string) (value T, err error) {
	data, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return value, nil
	} else if err != nil {
		return value, err
	}
	if err := json.Unmarshal(data, &value); err != nil {
		return value, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return value, nil
}

func writeJSON[T Settings | Status](path string, value T) error {
	data, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	return privatefile.Replace(path, append(data, '\n'))
}
