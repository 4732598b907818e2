package runner

import (
	"os"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// maxTmpdirBytes leaves programs more than half of the 107 bytes that a socket's path may have.
const maxTmpdirBytes = 48

// tmpdir returns the path by which a task knows its temporary folder. If the real one
// is long, that leads through a link to the runner's root, where such a link can be made.
func (s *Sandbox) tmpdir() string {
	path := s.folder.tmp.path
	if len(path) <= maxTmpdirBytes {
		return path
	}
	root := s.runner.root.path
	if s.isIsolated() {
		if alias := s.runner.root.privateAlias; isOwnLink(alias, root) {
			return alias + strings.TrimPrefix(path, root)
		}
		return path
	}
	for _, alias := range keeper.Aliases(root) {
		// It looks each time, since a cleaner of old files may have taken the link.
		if !isOwnLink(alias, root) {
			_ = os.Symlink(root, alias) // another task may have been quicker
			if !isOwnLink(alias, root) {
				continue
			}
		}
		return alias + strings.TrimPrefix(path, root)
	}
	return path
}

// makePrivateAlias says whether the root needs a short link for isolated tasks, and now has one.
func (r *root) makePrivateAlias() bool {
	alias := keeper.PrivateAlias(r.path)
	folder := hidden.Parent(alias)
	if len(r.path+"/99999/tmp") <= maxTmpdirBytes || makePrivateFolder(folder) != nil || os.Symlink(r.path, alias) != nil {
		return false
	}
	r.privateAlias = alias
	return true
}

// isOwnLink says whether path is a link to target that no other user can replace.
func isOwnLink(path, target string) bool {
	var stat syscall.Stat_t
	if syscall.Lstat(path, &stat) != nil || int(stat.Uid) != os.Geteuid() {
		return false
	}
	found, err := os.Readlink(path)
	return err == nil && found == target
}
