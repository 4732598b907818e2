// Package runner runs tasks in private sandboxes, and leaves no process or file of them behind.
//
// A pilot takes a Sandbox, places the inputs at its Paths, calls Run, takes the
// Outputs and calls Remove. Each running task has a keeper: a small process, started
// from the pilot's own executable, that adopts all that the task forks and cleans
// up if the pilot dies. None of this needs root. A sandbox keeps tasks from tripping
// over each other. Only with Options.Isolation is it a defence against a task that means harm.
package runner

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner/internal/allocation"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/node/runner/internal/landlock"
)

const maxSpareFolders = 256

// ErrClosed reports the use of a Runner after Close, or of a Sandbox after Remove.
var ErrClosed = errors.New("the sandbox or its runner is closed")

// Init does the work of a keeper and exits, if a Runner started this process as one.
// Call it first in main and in TestMain.
func Init() {
	keeper.Enter()
	landlock.Enter()
}

// Options adjusts a Runner. The zero value gives the defaults.
type Options struct {
	// Grace is the time between SIGTERM and SIGKILL: 3 seconds by default.
	Grace time.Duration
	// Linger is about how long unused keepers and sandboxes wait for another task: 10 seconds by default.
	Linger time.Duration
	// Isolation, if set, makes New fail unless it can isolate tasks.
	Isolation *Isolation
}

// Runner makes sandboxes. It is safe for concurrent use.
type Runner struct {
	options    Options
	root       *root
	path, lang string
	containers *containers
	// isolation is zero unless tasks are isolated. It lacks each one's own folder.
	isolation keeper.Isolation
	processes *processBudget
	// siteExports holds NAME=VALUE for what the factory's setup has exported.
	siteExports []string
	allocation  *allocation.Job

	closing context.Context
	close   context.CancelFunc
	busy    sync.WaitGroup // tasks that run, and sandboxes being made or cleaned

	mu      sync.Mutex
	serial  int
	open    int // sandboxes not yet removed
	keepers int // idle or not
	idle    []idleKeeper
	spare   []*folder
	timer   *time.Timer // nil while there is nothing for dropIdle to do
}

type idleKeeper struct {
	*keeper.Keeper
	since time.Time
}

// New makes a Runner whose sandboxes are in a new folder inside dir. Several may
// share dir. It removes what dead runners of this host left there.
func New(dir string, options Options) (*Runner, error) {
	processes, err := newProcessBudget()
	if err != nil {
		return nil, err
	}
	root, err := newRoot(dir, options.Isolation != nil)
	if err != nil {
		return nil, fmt.Errorf("cannot keep sandboxes in %s: %w", dir, err)
	}
	options.Grace = cmp.Or(options.Grace, 3*time.Second)
	options.Linger = cmp.Or(options.Linger, 10*time.Second)
	r := &Runner{
		options: options, root: root, processes: processes,
		path: taskPath(os.Getenv("PATH")), lang: cmp.Or(os.Getenv("LANG"), "C.UTF-8"),
		containers: &containers{isolated: options.Isolation != nil, root: root.path}, siteExports: siteExports(os.Environ()),
	}
	if r.allocation, err = allocation.Find(os.Environ(), root.path); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot keep sandboxes in %s: %w", dir, err), root.remove())
	}
	r.closing, r.close = context.WithCancel(context.Background())
	if options.Isolation != nil {
		if err := r.isolate(options.Isolation.Hide); err != nil {
			return nil, errors.Join(fmt.Errorf("cannot isolate tasks on this node: %w", err), r.Close())
		}
	}
	return r, nil
}

// Close cancels the running tasks, waits for them, and removes every sandbox.
func (r *Runner) Close() error {
	r.mu.Lock()
	r.close()
	if r.timer != nil {
		r.timer.Stop()
	}
	r.mu.Unlock()
	r.busy.Wait()

	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.root.remove()
	for _, k := range r.idle {
		k.Close()
	}
	r.idle = nil
	r.spare = nil
	return err
}

// enter makes Close wait until busy.Done is called, unless it is too late.
func (r *Runner) enter() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closing.Err() != nil {
		return false
	}
	r.busy.Add(1)
	return true
}

// Sandbox returns an empty sandbox for one attempt of one task.
func (r *Runner) Sandbox() (*Sandbox, error) {
	if !r.enter() {
		return nil, ErrClosed
	}
	defer r.busy.Done()

	r.mu.Lock()
	r.open++
	r.serial++
	serial := r.serial
	noKeeper := r.keepers == 0
	var f *folder
	if last := len(r.spare) - 1; last >= 0 {
		f = r.spare[last]
		r.spare = r.spare[:last]
	}
	r.mu.Unlock()

	var err error
	if noKeeper {
		err = r.ensureKeeper()
	}
	if err == nil && f == nil {
		f, err = newFolder(filepath.Join(r.root.path, strconv.Itoa(serial)))
	}
	if err != nil {
		r.release(nil)
		return nil, fmt.Errorf("cannot make a sandbox: %w", err)
	}
	return &Sandbox{runner: r, folder: f}, nil
}

// ensureKeeper sees that a keeper is there to remove the sandboxes if the pilot dies.
func (r *Runner) ensureKeeper() error {
	k, err := r.takeKeeper()
	if err == nil {
		r.returnKeeper(k)
	}
	return err
}

// release ends a sandbox, and keeps its folder, if any, for the next.
func (r *Runner) release(f *folder) (kept bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.open--
	r.scheduleDropIdle()
	if f == nil || len(r.spare) == maxSpareFolders {
		return false
	}
	r.spare = append(r.spare, f)
	return true
}

func (r *Runner) takeKeeper() (*keeper.Keeper, error) {
	r.mu.Lock()
	if last := len(r.idle) - 1; last >= 0 {
		k := r.idle[last].Keeper
		r.idle = slices.Delete(r.idle, last, last+1)
		r.mu.Unlock()
		return k, nil
	}
	r.keepers++
	r.mu.Unlock()
	k, err := keeper.Start(r.root.path, r.processes.small)
	if err != nil {
		r.forgetKeeper()
	}
	return k, err
}

func (r *Runner) returnKeeper(k *keeper.Keeper) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.idle = append(r.idle, idleKeeper{k, time.Now()})
	r.scheduleDropIdle()
}

func (r *Runner) forgetKeeper() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.keepers--
}

// scheduleDropIdle schedules dropIdle. The caller holds mu.
func (r *Runner) scheduleDropIdle() {
	if r.timer == nil && r.closing.Err() == nil {
		r.timer = time.AfterFunc(r.options.Linger/2, r.dropIdle)
	}
}

// dropIdle ends the keepers that have long been idle. The last stays while any
// sandbox is open, and takes the spare folders with it.
func (r *Runner) dropIdle() {
	if !r.enter() {
		return
	}
	defer r.busy.Done()
	var keepers []*keeper.Keeper
	var folders []*folder
	r.mu.Lock()
	removable := func() bool { return len(r.idle) > 0 && (r.keepers > 1 || r.open == 0) }
	for removable() && time.Since(r.idle[0].since) >= r.options.Linger {
		keepers = append(keepers, r.idle[0].Keeper)
		r.idle = slices.Delete(r.idle, 0, 1)
		r.keepers--
	}
	if r.keepers == 0 {
		folders = r.spare
		r.spare = nil
	}
	r.timer = nil
	if removable() {
		r.scheduleDropIdle()
	}
	r.mu.Unlock()
	for _, f := range folders {
		_ = keeper.RemoveAll(f.path) // Close tries again, and reports
	}
	for _, k := range keepers {
		k.Close()
	}
}

// Folder returns the path for a folder of the caller's that is cleared away with
// the sandboxes. The name must not be a number.
func (r *Runner) Folder(name string) string { return r.root.path + "/" + name }
