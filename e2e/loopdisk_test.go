package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// loopDisk is ext4 in an image file. The image holds only what has reached the disk.
type loopDisk struct {
	image   string
	dir     string
	stat    string // the device's counters
	unmount func()
}

func runTool(name string, args ...string) error {
	if out, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, out)
	}
	return nil
}

// newLoopDisk needs inOwnNamespaces.
func (s *shell) newLoopDisk(dir string) *loopDisk {
	s.t.Helper()
	image := s.path("disk.img")
	if err := runTool("mkfs.ext4", "-q", "-b", "4096", "-J", "size=8", "-E", "lazy_itable_init=0,lazy_journal_init=0", image, "256M"); err != nil {
		s.t.Skipf("a power cut needs e2fsprogs: %v", err)
	}
	disk, err := s.mountImage(image, dir)
	if err != nil {
		s.t.Skipf("a power cut needs loop devices: %v", err)
	}
	return disk
}

// mountImage takes a loop device that the kernel frees when the image is unmounted.
func (s *shell) mountImage(image, dir string) (*loopDisk, error) {
	d := &loopDisk{image: image, dir: s.path(dir)}
	must(s.t, os.MkdirAll(d.dir, 0o700))
	// These options keep ext4 from syncing what the program does not.
	if err := runTool("mount", "-t", "ext4", "-o", "loop,commit=600,noauto_da_alloc", image, d.dir); err != nil {
		return nil, err
	}
	d.unmount = sync.OnceFunc(func() { must(s.t, unix.Unmount(d.dir, unix.MNT_DETACH)) })
	s.t.Cleanup(d.unmount)
	var stat unix.Stat_t
	must(s.t, unix.Stat(d.dir, &stat))
	d.stat = fmt.Sprintf("/sys/dev/block/%d:%d/stat", unix.Major(stat.Dev), unix.Minor(stat.Dev))
	return d, nil
}

// commitJournal does what ext4 may do at any moment: it writes out the names and
// sizes of files, but not their unsynced contents.
func (d *loopDisk) commitJournal() error {
	file, err := os.CreateTemp(d.dir, "commit-")
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// writes returns the count of the device's finished writes, and whether it is idle.
func (d *loopDisk) writes() (count string, idle bool, err error) {
	const finishedWrites, inFlight = 4, 8
	text, err := os.ReadFile(d.stat)
	if err != nil {
		return "", false, err
	}
	fields := strings.Fields(string(text))
	return fields[finishedWrites], fields[inFlight] == "0", nil
}

// copyImage copies the disk as it was at one moment: it starts again if the kernel wrote meanwhile.
func (d *loopDisk) copyImage(name string) (string, error) {
	path := filepath.Join(filepath.Dir(d.image), name)
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); {
		before, _, err := d.writes()
		if err != nil {
			return "", err
		}
		if err := runTool("cp", "--sparse=always", d.image, path); err != nil {
			return "", err
		}
		after, idle, err := d.writes()
		if err != nil || (idle && after == before) {
			return path, err
		}
	}
	return "", errors.New("the disk never came to rest")
}
