package runner

import (
	"cmp"
	"errors"
	"os"
	"regexp"
	"syscall"

	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
)

// A task that fails with less than this free has probably failed for that reason.
const fullDiskBytes = 256 << 10

// spaceFailure matches the C library's words for ENOSPC and EDQUOT.
var spaceFailure = regexp.MustCompile(`(?i)no space left on device|quota exceeded`)

func (s *Sandbox) diskIsFull() bool {
	var stat syscall.Statfs_t
	if syscall.Statfs(s.runner.root.path, &stat) != nil {
		return false
	}
	outOfSpace := stat.Blocks > 0 && stat.Bavail*uint64(stat.Bsize) < fullDiskBytes
	outOfInodes := stat.Files > 0 && stat.Ffree == 0
	return outOfSpace || outOfInodes || s.quotaIsSpent()
}

// quotaIsSpent tries to write a file, since no other way to ask works on every file system.
func (s *Sandbox) quotaIsSpent() bool {
	f, err := os.CreateTemp(s.runner.root.path, "probe-")
	if err == nil {
		_, err = f.Write(make([]byte, 16<<10))
		err = cmp.Or(err, f.Close(), os.Remove(f.Name()))
	}
	return errors.Is(err, syscall.EDQUOT)
}

// noteLackOfSpace sets OutOfSpace. It also reads the logs, since a program that fails often removes what it wrote.
func (s *Sandbox) noteLackOfSpace(o *keeper.Outcome, result *Result) {
	if o.Errno == syscall.ENOSPC || o.Errno == syscall.EDQUOT {
		result.OutOfSpace = true
	}
	if o.Cause == keeper.Exited && result.ExitCode != 0 && logsMatch(o, spaceFailure) {
		result.OutOfSpace = true
	}
}
