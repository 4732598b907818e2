package node

import (
	"errors"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
)

// taskError is a failure that is the task's own, and would be the same on any pilot.
type taskError struct{ error }

func (e taskError) Unwrap() error { return e.error }

// nameErrors are what a file system says of a name or a size that a task chose.
var nameErrors = []syscall.Errno{
	syscall.ENAMETOOLONG, syscall.ENOTDIR, syscall.EISDIR, syscall.EEXIST, syscall.ENOTEMPTY,
	syscall.ELOOP, syscall.EILSEQ, syscall.EMLINK, syscall.EFBIG,
}

// isTaskFault says whether an error in placing or storing a task's files is the task's own.
func isTaskFault(err error) bool {
	if _, own := errors.AsType[taskError](err); own {
		return true
	}
	errno, ok := errors.AsType[syscall.Errno](err)
	return ok && slices.Contains(nameErrors, errno)
}

// asNameError marks the sandbox's refusal of a name, as against a failure of its file system.
func asNameError(err error) error {
	if _, ofDisk := errors.AsType[syscall.Errno](err); ofDisk || errors.Is(err, runner.ErrClosed) {
		return err
	}
	return taskError{err}
}

// recheck comes just before the processes start. It evicts a task that its pilot would no longer accept.
func (t *task) recheck() error {
	p := t.pilot
	room := int64(math.MaxInt64)
	if t.Needs.DiskBytes > 0 {
		room = t.roomOnDisk()
	}
	justAccepted := time.Since(t.began) < recheckAfter
	if justAccepted && room >= t.Needs.DiskBytes {
		return nil
	}
	var change string
	p.event(func(now time.Time) { change = p.core.Recheck(now, t.Lease, room) })
	if change == "" {
		return nil
	}
	t.stop(site.Stop{Move: true, Reason: change})
	return t.ctx.Err()
}

// recheckAfter spares a short task the cost of a second bid.
const recheckAfter = 100 * time.Millisecond
