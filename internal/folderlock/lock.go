// Package folderlock keeps a folder to one process, also where several hosts share
// the folder and flock is missing or holds only within each host.
//
// The holder takes flock on the file "lock" where it can. It also makes the file
// "owner.N", which names it, and renews that file's time. The highest N holds the
// folder. A process takes over by making the next N, which only one can do.
package folderlock

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const flockFile = "lock"

// InUseError says that another process holds the folder.
type InUseError struct {
	// Holder is zero if the process has left no record.
	Holder Holder
}

func (e *InUseError) Error() string { return e.Holder.String() + " holds the folder" }

// Lock is a held folder.
type Lock struct {
	dir        string
	flock      *os.File // nil if the file system has no flock
	generation int      // zero if the disk had no room for a record
	timing     timing

	stop    context.CancelFunc
	renewer sync.WaitGroup
	lost    context.Context
	lose    context.CancelCauseFunc

	mu      sync.Mutex
	renewed time.Time
}

// Unsupported says whether an error of flock means that the file system has none.
func Unsupported(err error) bool {
	return errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.ENOLCK) || errors.Is(err, unix.EOPNOTSUPP)
}

// Acquire takes a folder, or returns an *InUseError. If a process on another host
// held it lately, Acquire calls waiting, which may be nil, and then watches for up
// to Lease whether that process still lives.
func Acquire(ctx context.Context, dir string, waiting func(Holder)) (*Lock, error) {
	return acquire(ctx, dir, waiting, thisProcess(dir), usualTiming)
}

func acquire(ctx context.Context, dir string, waiting func(Holder), self Holder, timing timing) (*Lock, error) {
	l := &Lock{dir: dir, timing: timing}
	if err := l.takeFlock(); err != nil {
		return nil, err
	}
	self.Flocked = l.flock != nil
	if err := l.takeRecord(ctx, waiting, self); err != nil {
		l.closeFlock()
		return nil, err
	}
	l.renewed = time.Now()
	l.lost, l.lose = context.WithCancelCause(context.Background())
	renewing, stop := context.WithCancel(context.Background())
	l.stop = stop
	l.renewer.Go(func() {
		for backoff.Sleep(renewing, timing.renewal) == nil {
			l.renew()
		}
	})
	return l, nil
}

func (l *Lock) takeFlock() error {
	file, err := os.OpenFile(filepath.Join(l.dir, flockFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if err == nil {
		l.flock = file
		return nil
	}
	file.Close()
	if Unsupported(err) {
		return nil
	}
	if !errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("lock %s: %w", file.Name(), err)
	}
	last, err := latest(l.dir)
	if err != nil || last.released() {
		return &InUseError{}
	}
	return &InUseError{last.Holder}
}

func (l *Lock) closeFlock() {
	if l.flock != nil {
		l.flock.Close()
	}
}

func (l *Lock) takeRecord(ctx context.Context, waiting func(Holder), self Holder) error {
	last, err := latest(l.dir)
	if err != nil {
		return err
	}
	state := last.state(self, l.timing)
	if state == Unsure {
		if waiting != nil {
			waiting(last.Holder)
		}
		if state, err = last.watch(ctx, l.dir, l.timing); err != nil {
			return err
		}
	}
	if state == Held {
		return &InUseError{last.Holder}
	}
	next := last.generation + 1
	err = writeRecord(l.dir, next, self)
	// A full disk must not keep a replica from starting, where flock protects it.
	if isFull(err) && self.Flocked {
		return nil
	}
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	winner, readErr := latest(l.dir)
	if readErr != nil {
		return readErr
	}
	if err != nil || winner.generation != next {
		return &InUseError{winner.Holder}
	}
	l.generation = next
	removeRecordsBefore(l.dir, next)
	return nil
}

// renew shows other hosts that this process lives, and finds out whether one has taken over.
func (l *Lock) renew() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.generation == 0 || l.lost.Err() != nil {
		return
	}
	began := time.Now()
	touchErr := os.Chtimes(recordPath(l.dir, l.generation), began, began)
	last, err := latest(l.dir)
	if err == nil && last.generation > l.generation {
		l.lose(fmt.Errorf("%s has taken over %s, because this process showed no sign of life for %s", last.Holder, l.dir, l.timing.lease))
		return
	}
	if touchErr == nil {
		l.renewed = began
	}
}

// Check returns an error if another process has taken the folder. A holder calls it
// before it writes, because it may have been frozen for longer than its lease.
func (l *Lock) Check() error {
	l.mu.Lock()
	overdue := time.Since(l.renewed) > l.timing.lease/2
	l.mu.Unlock()
	if overdue {
		l.renew()
	}
	return context.Cause(l.lost)
}

// Lost ends, with the cause, if another process takes the folder.
func (l *Lock) Lost() context.Context { return l.lost }

// Close frees the folder.
func (l *Lock) Close() {
	l.stop()
	l.renewer.Wait()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.generation > 0 {
		// If this fails, the record is like that of a killed process.
		_ = os.Chtimes(recordPath(l.dir, l.generation), releasedTime, releasedTime)
	}
	l.generation = 0
	l.closeFlock()
}
