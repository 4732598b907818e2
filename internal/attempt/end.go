package attempt

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// maxRestarts is the attempt from which a task is started again at its own wish only if its checkpoint is new.
	maxRestarts = 100
	// firstSignalCode is the lowest exit code that stands for a death by a signal.
	firstSignalCode = 128
)

// Exit is how an attempt's processes ended.
type Exit struct {
	// Code is the exit code: 128+n after signal n, and negative if there is none.
	Code int
	// OverMemory says that it passed its memory limit, and Cancelled that its pilot ended it.
	OverMemory, Cancelled bool
	// Warned is when it was sent SIGTERM, if it caught that and then ended by itself.
	Warned time.Time
	// PilotSignalled says that a signal to the pilot has decided the outcome.
	PilotSignalled bool
}

func (e Exit) isOrderly() bool { return !e.Cancelled && e.Code >= 0 && e.Code < firstSignalCode }

// IsCheckpointExit says whether an exit code is the one by which a task asks to be started again.
func IsCheckpointExit(adapt *api.Adapt, code int) bool {
	return adapt.CheckpointExit != 0 && code == adapt.CheckpointExit
}

// Next is what a pilot must do before it reports an attempt.
type Next struct {
	// Save says to store the checkpoint files, unless none was written since NotBefore.
	Save      bool
	NotBefore time.Time
	// Restart says that the task has asked for another attempt. Call LimitRestarts after saving.
	Restart bool
}

// Conclude turns a failure into an eviction, which costs the task no retry, if the task
// exited with its checkpoint code or may have more memory. It says what is left to do.
func Conclude(adapt *api.Adapt, needs api.Needs, exit Exit, outcome *api.Outcome) Next {
	failed := outcome.End == api.Failed
	warned := !exit.Warned.IsZero()
	if IsCheckpointExit(adapt, exit.Code) && !exit.OverMemory {
		if !failed || warned {
			return Next{Save: true}
		}
		outcome.End = api.Evicted
		outcome.Reason = "it exited with its checkpoint code"
		return Next{Save: true, Restart: true}
	}
	if failed && exit.OverMemory && needs.MemoryBytes < adapt.MaxMemoryBytes {
		doubled := needs
		doubled.MemoryBytes = min(2*needs.MemoryBytes, adapt.MaxMemoryBytes)
		outcome.End = api.Evicted
		outcome.Needs = &doubled
		return Next{}
	}
	interrupted := exit.PilotSignalled || outcome.End == api.Evicted
	if interrupted && exit.isOrderly() {
		return Next{Save: true} // it ended in good order before its pilot could ask it to
	}
	if outcome.End == api.Succeeded || !warned || exit.OverMemory {
		return Next{}
	}
	// It caught SIGTERM, and so had the chance to save. If its status is that of a death
	// by the signal all the same, its files are whole only if it wrote them afterwards.
	if exit.Code >= firstSignalCode {
		return Next{Save: true, NotBefore: exit.Warned}
	}
	return Next{Save: true}
}

// LimitRestarts fails an attempt that asks to be started again, if it is one of many and
// has saved nothing new. saved is its last stored checkpoint, or nil.
func LimitRestarts(task *api.Task, number int, saved *api.Checkpoint, outcome *api.Outcome) {
	savesInOwnFolder := task.Dir != "" && len(task.Adapt.Checkpoint) > 0 // where the pilot sees no change
	if number < maxRestarts || savesInOwnFolder || isNew(task, saved) {
		return
	}
	outcome.End = api.Failed
	outcome.Move = false
	outcome.Reason = fmt.Sprintf("it asked to be started again after %d attempts, with no new checkpoint", number)
}

// isNew says whether a checkpoint has a file that differs from those that the attempt was restored with.
func isNew(task *api.Task, saved *api.Checkpoint) bool {
	if saved == nil {
		return false
	}
	before := map[string]string{}
	if isRestored(task) {
		for _, input := range task.Inputs {
			before[input.Name] = input.CID
		}
	}
	for _, file := range saved.Files {
		if before[file.Name] != file.CID {
			return true
		}
	}
	return false
}
