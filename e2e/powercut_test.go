package e2e

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A power cut here is a copy of a replica's disk, taken while the replica is stopped
// just before one of its syncs or deletions. The replica then goes on, so that one run
// gives many cuts. At the end each copy is mounted and served.

const (
	cutInWork       = "work"
	cutInPages      = "snapshot, before its pages are synced"
	cutInSnapshot   = "snapshot, before its sync"
	cutInRename     = "snapshot, before its new name is synced"
	cutInTruncation = "log truncation"
	cutInPurge      = "purge, before its entry is synced"
	cutInSweep      = "purge, between two deletions"
	cutAtRest       = "rest"

	replicaFolder = "pool/replica-0/"
	purgedFiles   = 6
)

// promises is what the queue has acknowledged.
type promises struct {
	jobs    map[int64]bool
	purged  map[int64]bool
	results map[api.TaskID]api.TaskStatus
	// files holds, for each stored file, when it was last asked for; zero if it never was.
	files map[api.File]time.Time
}

func (p promises) clone() promises {
	return promises{maps.Clone(p.jobs), maps.Clone(p.purged), maps.Clone(p.results), maps.Clone(p.files)}
}

type powerCut struct {
	during   string
	image    string
	promised promises
	// firstEntry is where the log began in the replica's own view, synced or not.
	firstEntry uint64
}

// cutPool is a pool of one whose power is cut again and again.
type cutPool struct {
	*pool
	disk *loopDisk
	// skipsSync says which syncs are switched off.
	skipsSync func(path string) bool

	mu       sync.Mutex
	promised promises
	cuts     []powerCut
	// choose names the cut to make before a call, or returns "".
	choose func(diskCall) string
}

func newCutPool(t *testing.T, skipsSync func(path string) bool) *cutPool {
	s := newShell(t)
	c := &cutPool{disk: s.newLoopDisk("pool"), skipsSync: skipsSync}
	c.promised = promises{map[int64]bool{}, map[int64]bool{}, map[api.TaskID]api.TaskStatus{}, map[api.File]time.Time{}}
	c.pool = initPool(s, []string{freeAddress(t)})
	c.replicas[0] = c.startWatched(c.beforeCall, "queue", "serve", replicaFolder)
	c.leader()
	return c
}

func (c *cutPool) locked(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change()
}

func (c *cutPool) beforeCall(pid int, call diskCall) (run bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.choose != nil {
		if during := c.choose(call); during != "" {
			c.cut(pid, during)
		}
	}
	return !call.isSync || !c.skipsSync(call.path)
}

// cut copies the disk as it is, and again with its journal committed. The caller holds c.mu.
func (c *cutPool) cut(pid int, during string) {
	_ = syscall.Kill(pid, syscall.SIGSTOP)   // if it has ended, the workload says so
	defer syscall.Kill(pid, syscall.SIGCONT) //nolint:errcheck // as above
	first, err := firstLogEntry(c.path(replicaFolder+"raft/log.db"), c.path("log-copy.db"))
	for _, committed := range []bool{false, true} {
		if err == nil && committed {
			err = c.disk.commitJournal()
		}
		if err != nil {
			break
		}
		cut := powerCut{during: during, promised: c.promised.clone(), firstEntry: first}
		cut.image, err = c.disk.copyImage(fmt.Sprintf("cut-%d.img", len(c.cuts)))
		c.cuts = append(c.cuts, cut)
	}
	if err != nil {
		c.t.Errorf("cutting the power during %s: %v", during, err)
	}
}

// firstLogEntry reads a copy, because a replica locks its log. It is 0 for an empty log.
func firstLogEntry(path, scratch string) (index uint64, err error) {
	if err := runTool("cp", path, scratch); err != nil {
		return 0, err
	}
	db, err := bbolt.Open(scratch, 0o600, &bbolt.Options{ReadOnly: true})
	if err != nil {
		return 0, err
	}
	defer db.Close()
	err = db.View(func(tx *bbolt.Tx) error {
		if key, _ := tx.Bucket([]byte("entries")).Cursor().First(); key != nil {
			index = binary.BigEndian.Uint64(key)
		}
		return nil
	})
	return index, err
}

// cutWhen runs work with a choice of cuts, and returns once the last of them is made.
func (c *cutPool) cutWhen(choose func(diskCall) string, last string, work func()) {
	var made bool
	c.locked(func() {
		c.choose = func(call diskCall) string {
			during := choose(call)
			made = made || during == last
			return during
		}
	})
	work()
	eventually(c.t, "the power is cut during "+last, func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return made
	})
	c.locked(func() { c.choose = nil })
}

func (c *cutPool) store(name string) api.File {
	// Small and large files take different ways to the disk.
	file := c.upload(name, strings.Repeat(fmt.Sprintln(name, rand.Uint64()), 1+rand.N(2)*5000))
	c.locked(func() { c.promised.files[file] = time.Time{} })
	return file
}

func (c *cutPool) promiseJob(job int64) { c.locked(func() { c.promised.jobs[job] = true }) }

// work runs tasks and stores files, with cuts at evenly spaced syncs.
func (c *cutPool) work() {
	const tasks = 8
	every := sized(25, 9)
	calls := rand.N(every)
	c.cutWhen(func(diskCall) string {
		calls++
		if calls%every == 0 {
			return cutInWork
		}
		return ""
	}, cutInWork, func() {
		job := c.submit(fmt.Sprintf("for: {i: 1..%d}\nrun: head -c $((i*20000)) /dev/urandom > out-$i; echo $GAGGLE_TASK\noutputs: [out-$i]", tasks))
		c.promiseJob(job)
		for i := range 3 {
			c.promiseJob(c.submitWaiting(c.store(fmt.Sprint("input-", i))))
		}
		eventually(c.t, "the tasks are done", func() bool {
			done := slices.DeleteFunc(c.tasks(job), func(task api.TaskStatus) bool { return task.State != api.TaskDone })
			for _, task := range done {
				c.locked(func() { c.promised.results[task.ID] = task })
			}
			return len(done) == tasks
		})
	})
}

// askAgain has the queue say that it holds a file, as a pilot does in place of an upload.
func (c *cutPool) askAgain(file api.File) {
	asked := time.Now()
	missing, err := c.queue.Missing(c.t.Context(), api.Own, []string{file.CID})
	if err != nil || len(missing) > 0 {
		c.t.Fatalf("the queue lacks %v: %v", missing, err)
	}
	c.locked(func() { c.promised.files[file] = asked })
}

func (c *cutPool) cutAtRest() { c.locked(func() { c.cut(c.replicas[0].pid(), cutAtRest) }) }

func (c *cutPool) cancelAndPurge(job int64) {
	c.gaggle("cancel", text(job))
	c.purge(job)
}

func (c *cutPool) purge(job int64) {
	// Until the answer comes, the job may be there or not.
	c.locked(func() { delete(c.promised.jobs, job) })
	c.gaggle("purge", text(job))
	c.locked(func() { c.promised.purged[job] = true })
}

func isLogSync(call diskCall) bool { return call.isSync && filepath.Base(call.path) == "log.db" }

// purgeWithCuts purges a job that shares one file with a job that stays.
func (c *cutPool) purgeWithCuts() {
	files := []api.File{c.store("shared")}
	c.promiseJob(c.submitWaiting(files...))
	for i := range purgedFiles {
		files = append(files, c.upload(fmt.Sprint("purged-", i), fmt.Sprint("purged ", i)))
	}
	job := c.submitWaiting(files...)
	c.gaggle("cancel", text(job))
	var syncs, deletions int
	c.cutWhen(func(call diskCall) string {
		if isLogSync(call) {
			syncs++
		} else if strings.Contains(call.path, "files/v1/") && !call.isSync {
			deletions++
		}
		switch {
		case isLogSync(call) && syncs == 2: // the first is of the pages, and this one of their root
			return cutInPurge
		case !call.isSync && deletions == purgedFiles/2:
			return cutInSweep
		}
		return ""
	}, cutInSweep, func() { c.purge(job) })
}

// compactWithCuts fills the log until the replica writes a snapshot and truncates the log.
func (c *cutPool) compactWithCuts() {
	ballast := waitingJob()
	ballast.Job.Steps = nil
	for i := range 40 {
		step := api.Step{Name: fmt.Sprint("step-", i), Shell: "#" + strings.Repeat("x", 100_000), Sites: []string{"nowhere"}}
		ballast.Job.Steps = append(ballast.Job.Steps, step)
	}
	var pageSyncs int
	var written bool
	var renamed bool
	var truncated bool
	firstEntry := func() uint64 {
		first, err := firstLogEntry(c.path(replicaFolder+"raft/log.db"), c.path("log-copy.db"))
		if err != nil {
			c.t.Errorf("reading the log: %v", err)
		}
		return first
	}
	var firstBefore uint64
	choose := func(call diskCall) string {
		switch name := filepath.Base(call.path); {
		case !call.isSync:
		case name == "pages.db":
			pageSyncs++
			// The third is of the new pages. The others are of the empty file, its size and its root.
			if pageSyncs == 3 || sized(false, true) {
				return cutInPages
			}
		case strings.HasPrefix(name, "snapshot-"):
			written = true
			return cutInSnapshot
		case name == "raft" && written:
			renamed = true
			firstBefore = firstEntry()
			return cutInRename
		case renamed && !truncated && isLogSync(call):
			// Other entries may be written first. This is the sync that makes the truncation last.
			truncated = firstEntry() != firstBefore
			if truncated {
				return cutInTruncation
			}
		}
		return ""
	}
	c.cutWhen(choose, cutInTruncation, func() {
		// Purged jobs leave the state small. Nothing is written after the job that passes the limit of 32 MiB.
		for {
			submitted, err := c.queue.Submit(c.t.Context(), ballast)
			must(c.t, err)
			c.promiseJob(submitted.ID)
			if c.metric("gaggle_raft_log_bytes") >= 32<<20 || c.hasCut(cutInSnapshot) {
				return
			}
			c.cancelAndPurge(submitted.ID)
		}
	})
}

func (c *cutPool) hasCut(during string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.ContainsFunc(c.cuts, func(cut powerCut) bool { return cut.during == during })
}

func (c *cutPool) metric(name string) (value float64) {
	_, metrics := c.curl(c.addresses[0], "/metrics", c.token("pool/admin.token").Secret)
	_, rest, _ := strings.Cut(metrics, "\n"+name+" ")
	_, err := fmt.Sscan(rest, &value)
	must(c.t, err)
	return value
}

// run makes all kinds of cuts, and leaves the replica's address and folder free.
func (c *cutPool) run(compact bool) {
	pilot := c.addPilots(1, "east")[0]
	c.work()
	pilot.stop()
	c.purgeWithCuts()
	if compact {
		c.compactWithCuts()
	}
	file := c.store("asked for again")
	c.askAgain(file)
	c.cutAtRest()
	c.replicas[0].kill()
	c.disk.unmount()
}

// examine serves the disk of a cut, and returns the first promise that it breaks.
// It also returns what shows that the cut fell in the middle of something.
func (c *cutPool) examine(cut powerCut) (unfinished string, broken error) {
	disk, err := c.mountImage(cut.image, "pool")
	must(c.t, err)
	defer os.Remove(cut.image)
	defer disk.unmount()
	unfinished = c.unfinishedWork(cut)
	replica := c.start("queue", "serve", replicaFolder)
	defer replica.kill()
	ctx, cancel := context.WithCancel(c.t.Context())
	defer cancel()
	go func() {
		<-replica.ended
		cancel()
	}()
	broken = c.checkPromises(ctx, cut.promised)
	if !replica.running() {
		broken = fmt.Errorf("the replica does not serve: %s", replica.log())
	}
	return unfinished, broken
}

func (c *cutPool) unfinishedWork(cut powerCut) string {
	switch cut.during {
	case cutInPages:
		if _, err := os.Stat(c.path(replicaFolder + "raft/pages.db")); err == nil {
			return "the page store is half written"
		}
	case cutInSnapshot:
		if drafts, _ := filepath.Glob(c.path(replicaFolder + "raft/snapshot-*.new")); len(drafts) > 0 {
			return "a snapshot is half written"
		}
	case cutInRename:
		if drafts, _ := filepath.Glob(c.path(replicaFolder + "raft/snapshot-*.new")); len(drafts) > 0 {
			return "a synced snapshot lacks its name"
		}
	case cutInTruncation:
		first, err := firstLogEntry(c.path(replicaFolder+"raft/log.db"), c.path("log-copy.db"))
		if err == nil && first < cut.firstEntry {
			return "the log has entries that the replica had deleted"
		}
	case cutInSweep:
		files, _ := filepath.Glob(c.path(replicaFolder + "files/v1/admin/*/*"))
		left := slices.DeleteFunc(files, func(path string) bool {
			content, _ := os.ReadFile(path) // an unreadable file is not one of them
			return !strings.HasPrefix(string(content), "purged ")
		})
		if len(left) > 0 && len(left) < purgedFiles {
			return "a purged job's files are partly deleted"
		}
	}
	return ""
}

func (c *cutPool) checkPromises(ctx context.Context, promised promises) error {
	for job := range promised.jobs {
		if _, err := c.queue.Job(ctx, job); err != nil {
			return fmt.Errorf("job %d is lost: %w", job, err)
		}
	}
	for job := range promised.purged {
		_, err := c.queue.Job(ctx, job)
		if refusal, ok := errors.AsType[*api.Error](err); !ok || refusal.Status != http.StatusNotFound {
			return fmt.Errorf("job %d was purged, and asking for it gives the error %v", job, err) //nolint:errorlint // it may be nil
		}
	}
	for id, want := range promised.results {
		page, err := c.queue.TaskPage(ctx, api.TaskQuery{Selection: api.Selection{Job: id.Job}, State: api.TaskDone})
		isSame := func(got api.TaskStatus) bool { return got.ID == id && slices.Equal(got.Outputs, want.Outputs) }
		if err != nil || !slices.ContainsFunc(page.Tasks, isSame) {
			return errors.Join(fmt.Errorf("the result of %s is lost", id), err)
		}
		for _, file := range append(slices.Clone(want.Outputs), api.File{CID: want.Stdout}) {
			if err := c.queue.Download(ctx, api.Own, file, io.Discard); err != nil {
				return fmt.Errorf("a file of %s is lost: %w", id, err)
			}
		}
	}
	for file, asked := range promised.files {
		if err := c.queue.Download(ctx, api.Own, file, io.Discard); err != nil {
			return fmt.Errorf("the file %q is lost: %w", file.Name, err)
		}
		info, err := os.Stat(c.storedPath(0, file))
		if err != nil || info.ModTime().Before(asked) {
			return errors.Join(fmt.Errorf("a sweep would not know that %q was asked for", file.Name), err)
		}
	}
	// A backup reads the files of every job, also of those that were not acknowledged.
	if err := c.queue.Backup(ctx, io.Discard); err != nil {
		return err
	}
	_, err := c.queue.Submit(ctx, waitingJob())
	return err
}

func TestAPowerCutLosesNothingAcknowledged(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	for round := range sized(1, 5) {
		t.Run(fmt.Sprint("round ", round), func(t *testing.T) {
			c := newCutPool(t, func(string) bool { return false })
			c.run(true)
			disks := map[string]int{}
			evidence := map[string]string{}
			for _, cut := range c.cuts {
				unfinished, broken := c.examine(cut)
				if broken != nil {
					t.Errorf("after a cut during %s: %v", cut.during, broken)
				}
				disks[cut.during]++
				if unfinished != "" {
					evidence[cut.during] = unfinished
				}
			}
			for _, during := range []string{cutInPages, cutInSnapshot, cutInRename, cutInTruncation, cutInSweep} {
				if evidence[during] == "" {
					t.Errorf("no disk shows a cut during %s", during)
				}
			}
			for _, during := range slices.Sorted(maps.Keys(disks)) {
				t.Logf("%2d disks cut during %s. %s", disks[during], during, evidence[during])
			}
		})
	}
}

func TestAPowerCutLosesDataIfSyncsAreSwitchedOff(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	// Each kind is named by a part of its files' paths.
	for _, kind := range sized([]string{"log.db", "files"}, []string{"replica-0", "log.db", "files", "snapshot", "pages.db"}) {
		t.Run(kind, func(t *testing.T) {
			c := newCutPool(t, func(path string) bool {
				_, inside, _ := strings.Cut(path, "/pool/")
				return strings.Contains(inside, kind)
			})
			c.run(kind == "snapshot" || kind == "pages.db")
			for _, cut := range slices.Backward(c.cuts) {
				if _, broken := c.examine(cut); broken != nil {
					t.Logf("after a cut during %s: %v", cut.during, broken)
					return
				}
			}
			t.Error("the loss of these syncs goes unnoticed")
		})
	}
}
