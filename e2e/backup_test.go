package e2e

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func cidOf(content string) string { return api.CID(sha256.Sum256([]byte(content))) }

// upload stores a file for the admin, and returns it under a name.
func (p *pool) upload(name, content string) api.File {
	p.t.Helper()
	file := api.File{Name: name, CID: cidOf(content), Size: int64(len(content))}
	must(p.t, p.queue.Upload(p.t.Context(), api.Own, file.CID, strings.NewReader(content), file.Size))
	return file
}

// waitingJob is one that no pilot takes.
func waitingJob(files ...api.File) api.Submission {
	submission := trivial("waiting")
	submission.Job.Steps[0].Sites = []string{"nowhere"}
	submission.Job.Files = files
	return submission
}

func (p *pool) submitWaiting(files ...api.File) int64 {
	p.t.Helper()
	submitted, err := p.queue.Submit(p.t.Context(), waitingJob(files...))
	must(p.t, err)
	return submitted.ID
}

// storedPath waits until a replica has a file, and returns its path.
func (p *pool) storedPath(replica int, file api.File) string {
	p.t.Helper()
	var found []string
	eventually(p.t, "the replica has "+file.Name, func() bool {
		found, _ = filepath.Glob(p.path(fmt.Sprintf("pool/replica-%d/files/v1/admin/*/%s", replica, file.CID)))
		return len(found) == 1
	})
	return found[0]
}

func TestABackupThatWouldLackAFileFailsAndKeepsTheOlderOne(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	damaged := p.upload("damaged.dat", "will be cut short")
	deleted := p.upload("deleted.dat", "will be deleted")
	unused := p.upload("unused.dat", "no job refers to it")
	first := p.submitWaiting(damaged)
	second := p.submitWaiting(deleted, p.upload("sound.dat", "stays sound"))
	must(t, os.Truncate(p.storedPath(0, unused), 3))
	p.gaggle("queue", "backup", "pool.tar")
	older := p.read("pool.tar")

	must(t, os.Truncate(p.storedPath(0, damaged), 3))
	must(t, os.Remove(p.storedPath(0, deleted)))
	// The second time, the damaged copy has been renamed.
	for range 2 {
		r := p.fails(3, "--partial", "queue", "backup", "pool.tar")
		for _, want := range []string{"job " + text(first) + " of admin, damaged.dat", "job " + text(second) + " of admin, deleted.dat", damaged.CID, "pool.tar is kept"} {
			if !strings.Contains(r.stderr, want) {
				t.Errorf("no %q in\n%s", want, r.stderr)
			}
		}
	}
	// This is the request that the first release makes.
	if _, refused := errors.AsType[*api.Error](p.queue.Backup(t.Context(), io.Discard)); !refused {
		t.Error("the queue itself does not refuse the backup")
	}
	p.fails(2, "replaces no file", "queue", "backup", "--partial", "pool.tar")
	if p.read("pool.tar") != older {
		t.Error("the older backup has changed")
	}
	p.fails(0, "deleted.dat", "queue", "backup", "--partial", "rest.tar")
	if !strings.Contains(p.read("rest.tar"), "stays sound") {
		t.Error("the partial backup lacks a sound file")
	}
	p.fails(0, "damaged.dat", "queue", "restore", "rest.tar", "restored")

	p.upload("damaged.dat", "will be cut short")
	p.gaggle("cancel", text(second))
	p.gaggle("purge", text(second))
	p.gaggle("queue", "backup", "pool.tar")
}

func TestABackupFetchesWhatTheLeaderLacks(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	file := p.upload("input", "one good copy is enough")
	p.submitWaiting(file)
	paths := []string{p.storedPath(0, file), p.storedPath(1, file), p.storedPath(2, file)}
	leader := p.leader()
	must(t, os.Truncate(paths[leader], 3))
	must(t, os.Truncate(paths[(leader+1)%3], 3))
	p.gaggle("queue", "backup", "pool.tar")
	if !strings.Contains(p.read("pool.tar"), "one good copy is enough") {
		t.Error("the backup lacks the file")
	}
}

func TestAPurgeDuringABackupDoesNotFailIt(t *testing.T) {
	t.Parallel()
	for name, isLost := range map[string]bool{"the file is sound": false, "the file is lost": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			file := p.upload("input", "of a job that is purged")
			job := p.submitWaiting(file)
			path := p.storedPath(0, file)
			if isLost {
				must(t, os.Truncate(path, 3))
			}
			p.gaggle("cancel", text(job))
			// A lease makes the replica wait when it opens the file.
			leased, err := os.Open(path)
			must(t, err)
			defer leased.Close()
			if _, err := unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_WRLCK); err != nil {
				t.Skipf("the file system gives no leases: %v", err)
			}
			backup := p.start("queue", "backup", "pool.tar")
			eventually(t, "the backup opens the file", func() bool {
				lease, err := unix.FcntlInt(leased.Fd(), unix.F_GETLEASE, 0)
				return err != nil || lease != unix.F_WRLCK
			})
			p.gaggle("purge", text(job))
			_, _ = unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_UNLCK) // it may have run out
			if backup.wait() != 0 {
				t.Fatal(backup.log())
			}
			if r := p.try("queue", "restore", "pool.tar", "restored"); r.status != 0 || r.stderr != "" {
				t.Errorf("restore gave %+v", r)
			}
			eventually(t, "the purged job's file is gone", func() bool {
				files, _ := folderSize(p.path("pool/replica-0/files"))
				return files == 0
			})
		})
	}
}

func TestAPurgeSparesTheFilesOfAJobThatIsBeingSubmitted(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	shared := p.upload("shared", "both jobs refer to it")
	own := p.upload("own", "only the first does")
	first := p.submitWaiting(shared, own)
	sharedPath := p.storedPath(0, shared)
	ownPath := p.storedPath(0, own)
	before, err := os.Stat(sharedPath)
	must(t, err)

	// The queue looks for the shared file first, and then takes a while over the rest.
	files := []api.File{shared}
	filler := p.upload("", "filler")
	for i := range 90_000 {
		filler.Name = fmt.Sprint("filler-", i)
		files = append(files, filler)
	}
	submitted := make(chan error, 1)
	go func() {
		_, err := p.queue.Submit(t.Context(), waitingJob(files...))
		submitted <- err
	}()
	eventually(t, "the queue has found the shared file", func() bool {
		now, err := os.Stat(sharedPath)
		return err == nil && now.ModTime().After(before.ModTime())
	})
	p.gaggle("cancel", text(first))
	p.gaggle("purge", text(first))
	must(t, <-submitted)
	eventually(t, "the purged job's file is gone", func() bool {
		_, err := os.Stat(ownPath)
		return err != nil
	})
	must(t, p.queue.Download(t.Context(), api.Own, shared, io.Discard))
}
