package keeper

import (
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/internal/hidden"
)

// Aliases lists the short paths at which there may be a link to a folder of sandboxes. They follow
// from the random end of its name, so that whoever removes the folder can find the link.
func Aliases(root string) []string {
	name := "/gaggle-" + root[strings.LastIndexAny(root, "-/")+1:]
	return []string{"/tmp" + name, "/var/tmp" + name, "/dev/shm" + name}
}

// AccountFolder is the name of a folder that the isolating pilots of this account share, and hide as a whole.
// So a task cannot reach even the sandboxes of a pilot that starts after it.
func AccountFolder() string { return "gaggle-u" + strconv.Itoa(os.Geteuid()) }

// linksSuffix sets the folder of the links, which tasks may read, apart from one of sandboxes.
const linksSuffix = "l"

// PrivateAlias takes the place of Aliases for isolated tasks, which could replace those links.
func PrivateAlias(root string) string {
	return "/var/tmp/" + AccountFolder() + linksSuffix + "/" + root[strings.LastIndexAny(root, "-/")+1:]
}

// RemoveRoot removes a folder of sandboxes, and any link to it.
func RemoveRoot(root string) error {
	for _, alias := range append(Aliases(root), PrivateAlias(root)) {
		if target, err := os.Readlink(alias); err == nil && target == root {
			_ = os.Remove(alias) // another keeper may have been quicker
			removeAccountFolder(alias)
		}
	}
	defer removeAccountFolder(root)
	return RemoveAll(root)
}

// removeAccountFolder removes the folder above a path, if that is the account's and no other pilot uses it.
func removeAccountFolder(path string) {
	if folder := hidden.Parent(path); strings.HasSuffix(strings.TrimSuffix(folder, linksSuffix), "/"+AccountFolder()) {
		_ = syscall.Rmdir(folder)
	}
}
