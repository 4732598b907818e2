// Package landlock isolates a task with Linux's Landlock. It is apart from package keeper so that keepers start without it.
package landlock

import (
	"io/fs"
	"os"
	"slices"
	"strings"

	"github.com/landlock-lsm/go-landlock/landlock"
	ll "github.com/landlock-lsm/go-landlock/landlock/syscall"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

func init() { Enter() }

// Enter becomes a keeper's command, if this process was started to do so under Landlock.
func Enter() { keeper.EnterLandlock(restrict) }

// restrict leaves the network, abstract sockets and the devices' ioctls alone.
func restrict(isolation *keeper.Isolation) error {
	a := allowed{hidden: isolation.Hidden, folders: []string{isolation.Hidden.Own}}
	a.visit("/")
	config := landlock.Config{HandledAccessFS: landlock.V3.HandledAccessFS, Scoped: ll.ScopeSignal}
	return config.Restrict(
		landlock.RWDirs(a.folders...).WithRefer().IgnoreIfMissing(),
		landlock.RWFiles(a.files...).IgnoreIfMissing(),
		landlock.PathAccess(ll.AccessFSReadDir, a.listed...),
		landlock.RODirs(isolation.Readable...).IgnoreIfMissing())
}

// allowed is all but the hidden paths. Landlock's rules can only allow, and hold for a whole
// tree. So they name each entry of the folders above a hidden path, and not those folders.
type allowed struct {
	hidden         hidden.Set
	folders, files []string
	// listed holds those of the folders above that may be listed, since only plain files are hidden in them.
	listed []string
}

func (a *allowed) visit(folder string) {
	hidesNames := func(path string) bool {
		if !hidden.Within(path, folder) {
			return false
		}
		info, err := os.Lstat(path)
		return err != nil || info.IsDir()
	}
	if !slices.ContainsFunc(a.hidden.Paths, hidesNames) {
		a.listed = append(a.listed, folder)
	}
	prefix := strings.TrimSuffix(folder, "/") + "/"
	entries, _ := os.ReadDir(folder) // what cannot be listed stays closed
	for _, entry := range entries {
		path := prefix + entry.Name()
		switch {
		case a.hidden.LiesBelow(path):
		case entry.Type() == fs.ModeSymlink:
			// A rule would hold for its target.
		case entry.IsDir():
			a.folders = append(a.folders, path)
		default:
			a.files = append(a.files, path)
		}
	}
	var visited []string
	for _, path := range a.hidden.Paths {
		rest, isBelow := strings.CutPrefix(path, prefix)
		name, _, isDeeper := strings.Cut(rest, "/")
		if isBelow && isDeeper && !slices.Contains(visited, name) {
			visited = append(visited, name)
			a.visit(prefix + name)
		}
	}
}
