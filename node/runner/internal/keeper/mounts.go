package keeper

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/hidden"
)

// mounter runs steps until one fails.
type mounter struct{ err error }

func (m *mounter) do(step func() error) {
	if m.err == nil {
		m.err = step()
	}
}

func (m *mounter) mount(source, target, kind string, flags uintptr) {
	m.do(func() error { return mount(source, target, kind, flags) })
}

func (m *mounter) mkdir(path string, mode fs.FileMode) {
	m.do(func() error { return os.MkdirAll(path, mode) })
}

// hold returns a path that leads to a folder even when that has been covered. It lasts until the command's exec.
func (m *mounter) hold(folder string) (path string) {
	m.do(func() error {
		fd, err := unix.Open(folder, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
		path = "/proc/self/fd/" + strconv.Itoa(fd)
		return os.NewSyscallError("opening "+folder, err)
	})
	return path
}

func mount(source, target, kind string, flags uintptr) error {
	return os.NewSyscallError("mounting on "+target, unix.Mount(source, target, kind, flags, ""))
}

// hideFiles covers the hidden paths in this process's mount namespace. The one that holds the
// task's own folder gets a small read-only file system, from which the others get empty stand-ins.
func hideFiles(isolation *Isolation) error {
	own := isolation.Hidden.Own
	paths := isolation.Hidden.Paths
	cover := paths[slices.IndexFunc(paths, func(path string) bool { return hidden.Within(own, path) })]
	shown := append([]string{own}, slices.DeleteFunc(isolation.Readable, isGone)...)
	var m mounter
	var sources []string
	for _, folder := range shown {
		sources = append(sources, m.hold(folder))
	}
	m.mount("tmpfs", cover, "tmpfs", unix.MS_NOSUID|unix.MS_NODEV)
	emptyFolder := cover + "/.folder"
	emptyFile := cover + "/.file"
	m.mkdir(emptyFolder, 0)
	m.do(func() error { return os.WriteFile(emptyFile, nil, 0) })
	m.pin(slices.DeleteFunc(isolation.Pinned, isGone), cover, emptyFolder)

	for _, path := range paths {
		info, err := os.Lstat(path)
		switch {
		case path == cover || errors.Is(err, fs.ErrNotExist):
		case err != nil:
			return err
		case info.IsDir():
			m.mount(emptyFolder, path, "", unix.MS_BIND)
		default:
			m.mount(emptyFile, path, "", unix.MS_BIND)
		}
	}
	for i, folder := range shown {
		m.mkdir(folder, 0o755)
		m.mount(sources[i], folder, "", unix.MS_BIND)
		if folder != own {
			m.do(func() error { return makeReadOnly(folder) })
		}
	}
	m.mount("", cover, "", unix.MS_REMOUNT|unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV)
	return m.err
}

// isGone is true of a path that its owner, or a cleaner of old files, has removed since the pilot started.
func isGone(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// pin keeps folders from being renamed, which would show a later task what lies in them.
//
// The kernel renames nothing that has a mount on it anywhere in the namespace. To mount each folder on
// itself would also stop files from being moved in and out, so the mount goes on a second view of it.
func (m *mounter) pin(folders []string, cover, emptyFolder string) {
	view := func(i int) string { return cover + "/.pin" + strconv.Itoa(i) }
	m.mount("", cover, "", unix.MS_UNBINDABLE) // or each view would hold the earlier ones
	for i, folder := range folders {
		m.mkdir(view(i), 0o700)
		m.mount(folder, view(i), "", unix.MS_BIND|unix.MS_REC)
	}
	m.mount("", cover, "", unix.MS_PRIVATE)
	for i := range folders {
		m.mount(emptyFolder, view(i), "", unix.MS_BIND)
	}
}

func makeReadOnly(folder string) error {
	var system unix.Statfs_t
	if err := unix.Statfs(folder, &system); err != nil {
		return os.NewSyscallError("looking at "+folder, err)
	}
	// A user namespace may not clear these.
	kept := uintptr(system.Flags) & (unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
	return mount("", folder, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|kept)
}
