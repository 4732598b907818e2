package cluster

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
)

var (
	// ErrNotLeader means that the command was not applied and never will be.
	ErrNotLeader = errors.New("this replica is not the leader")
	// ErrOutcomeUnknown means that the command may or may not be applied.
	ErrOutcomeUnknown = errors.New("the outcome is unknown")
	// ErrTooLarge refuses a command above MaxCommandBytes.
	ErrTooLarge = errors.New("the command is too large")
	// ErrDiskFull means that the replica takes no commands until space is freed.
	// It then goes on by itself.
	ErrDiskFull = errors.New("the replica's disk is full")
	// ErrDamaged means that the log, the snapshot or a page is not what was written.
	ErrDamaged = errors.New("the replica's data is damaged")
	// ErrInUse means that another process has the folder open.
	ErrInUse = errors.New("the folder is in use")
	// ErrMembership refuses a change of members that cannot work as asked.
	ErrMembership = errors.New("cannot change the replicas")
)

func damaged(path string, cause error) error {
	return fmt.Errorf("%w: %s: %w", ErrDamaged, path, cause)
}

// withRemedy adds to a report of damage what the operator must do.
func withRemedy(err error, f *folder) error {
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	rebuild := fmt.Sprintf("run `gaggle queue recover --rebuild %s`, serve it again, and run `gaggle queue add %s`", f.path, f.Address)
	roster, found := f.readRoster()
	if !found {
		return fmt.Errorf("%w. It refuses to serve. If it is the pool's only replica, use `gaggle queue restore`. If the others have a leader, %s", err, rebuild)
	}
	if obstacle := whyNotRebuild(f, roster); obstacle != nil {
		return fmt.Errorf("%w. It refuses to serve. %w", err, obstacle)
	}
	return fmt.Errorf("%w. It refuses to serve. To rebuild it from the other replicas, %s", err, rebuild)
}

// isDiskFull reads the text, because bolt does not wrap an error that it meets
// while growing its file.
func isDiskFull(err error) bool {
	return strings.Contains(err.Error(), syscall.ENOSPC.Error()) || strings.Contains(err.Error(), syscall.EDQUOT.Error())
}
