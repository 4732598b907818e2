package runner

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/hidden"
)

// resolveHidden returns every path without links that leads to the given files and folders. None lies below another.
func resolveHidden(names []string) (paths []string, err error) {
	table, err := os.ReadFile("/proc/self/mountinfo")
	if err != nil {
		return nil, err
	}
	mounts := parseMounts(string(table))
	var all []string
	for _, name := range names {
		path, err := filepath.Abs(name)
		if err == nil {
			path, err = filepath.EvalSymlinks(path)
		}
		var stat syscall.Stat_t
		if err == nil {
			err = syscall.Stat(path, &stat)
		}
		switch {
		case err != nil:
			return nil, fmt.Errorf("cannot hide %s: %w", name, err)
		case path == "/":
			return nil, fmt.Errorf("cannot hide %s, which holds all that a task could run", name)
		case stat.Mode&syscall.S_IFMT == syscall.S_IFREG && stat.Nlink > 1:
			return nil, fmt.Errorf("cannot hide %s, since a hard link gives it another name: use a copy, and remove the other names", name)
		}
		all = append(all, path)
		all = append(all, otherViews(mounts, path)...)
	}
	slices.Sort(all) // a folder comes before what lies in it
	for _, path := range all {
		if !(hidden.Set{Paths: paths}).Covers(path) {
			paths = append(paths, path)
		}
	}
	return paths, nil
}

// mountEntry says that the folder root of a device's file system shows at the path point.
type mountEntry struct{ device, root, point string }

// parseMounts reads /proc/self/mountinfo, as proc_pid_mountinfo(5) describes it.
func parseMounts(table string) (mounts []mountEntry) {
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	for line := range strings.Lines(table) {
		if fields := strings.Split(line, " "); len(fields) > 4 {
			mounts = append(mounts, mountEntry{fields[2], unescape.Replace(fields[3]), unescape.Replace(fields[4])})
		}
	}
	return mounts
}

// otherViews lists the paths at which further mounts of its file system show a file or folder, or a part of it.
func otherViews(mounts []mountEntry, path string) (views []string) {
	for _, home := range mounts {
		if !hidden.Within(path, home.point) {
			continue
		}
		inner := filepath.Join(home.root, strings.TrimPrefix(path, home.point))
		for _, other := range mounts {
			var view, original string
			switch {
			case other.device != home.device || other == home:
				continue
			case hidden.Within(inner, other.root):
				view = filepath.Join(other.point, strings.TrimPrefix(inner, other.root))
				original = path
			case hidden.Within(other.root, inner):
				view = other.point
				original = filepath.Join(path, strings.TrimPrefix(other.root, inner))
			default:
				continue
			}
			if isSameFile(view, original) {
				views = append(views, view)
			}
		}
	}
	return views
}

func isSameFile(a, b string) bool {
	first, err := os.Lstat(a)
	if err != nil {
		return false
	}
	second, err := os.Lstat(b)
	return err == nil && os.SameFile(first, second)
}

// movableParents lists the folders above some paths that this account could rename.
func movableParents(paths []string) (folders []string) {
	for _, path := range paths {
		for folder := hidden.Parent(path); folder != "/"; folder = hidden.Parent(folder) {
			above := hidden.Parent(folder)
			mayChange := isOwnFolder(above) || unix.Access(above, unix.W_OK) == nil
			if mayChange && !slices.Contains(folders, folder) {
				folders = append(folders, folder)
			}
		}
	}
	return folders
}

// makePrivateFolder makes a folder that several runners of this account share, or checks the one that is there.
func makePrivateFolder(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil && !os.IsExist(err) {
		return err
	}
	var stat syscall.Stat_t
	if err := syscall.Lstat(path, &stat); err != nil {
		return err
	}
	if stat.Mode&syscall.S_IFMT != syscall.S_IFDIR || int(stat.Uid) != os.Geteuid() {
		return fmt.Errorf("%s is not a folder of this user: remove it, or give another folder with --dir", path)
	}
	return os.Chmod(path, 0o700)
}

// makeInAccountFolder is os.MkdirTemp in a folder that the last runner to leave removes.
func makeInAccountFolder(dir, prefix string) (path string, err error) {
	const tries = 5
	for range tries {
		if err = makePrivateFolder(dir); err == nil {
			path, err = os.MkdirTemp(dir, prefix)
		}
		if !os.IsNotExist(err) {
			break
		}
	}
	return path, err
}
