package keeper

import (
	"os"
	"strings"
)

// Aliases lists the short paths at which there may be a link to a folder of sandboxes. They follow
// from the random end of its name, so that whoever removes the folder can find the link.
func Aliases(root string) []string {
	name := "/gaggle-" + root[strings.LastIndexAny(root, "-/")+1:]
	return []string{"/tmp" + name, "/var/tmp" + name, "/dev/shm" + name}
}

// RemoveRoot removes a folder of sandboxes, and any link to it.
func RemoveRoot(root string) error {
	for _, alias := range Aliases(root) {
		if target, err := os.Readlink(alias); err == nil && target == root {
			_ = os.Remove(alias) // another keeper may have been quicker
		}
	}
	return RemoveAll(root)
}
