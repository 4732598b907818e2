package health

import (
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Pool is the replicated state, as a review sees it.
type Pool interface {
	// Pilots returns the live pilots, in an order that depends on the state alone.
	Pilots() []Pilot
	Site(name string) Site
	// UsersWithWork returns those who have a task ready or leased.
	UsersWithWork() map[string]bool
	// JobsInDoubt lists the jobs that would have ended, but for a failure that may be a pilot's.
	JobsInDoubt() []int64
	// Step and Task return false if the job has been purged.
	Step(TaskID) (Step, bool)
	Task(TaskID) (Task, bool)
}

// Pilot is a live pilot's record.
type Pilot struct {
	ID   api.PilotID
	Site string
	// Succeeded says that it has finished a task since it was last set aside.
	Succeeded   bool
	LastSuccess Success
	AsideUntil  int64
	TimesAside  int
	Pause       *Pause
	Runs        []Run
}

// Run is an attempt that has started and not ended.
type Run struct {
	Step    StepID
	Kind    Kind
	Started int64
}

// StepID names a step by its job and its index there.
type StepID struct {
	Job   int64
	Index int
}

// Kind is what like tasks of different jobs have in common.
type Kind struct {
	User    string
	Program string
}

// Step describes a task's step.
type Step struct {
	ID   StepID
	Kind Kind
	// OneTask says that it has no other task, and AnyDone that one of its tasks is done.
	OneTask   bool
	AnyDone   bool
	JobActive bool
}

// Task is how far a task has come.
type Task struct {
	State api.TaskState
	// Refunds counts those that it has had, and Attempts the attempts that have ended.
	Refunds  int
	Attempts int
	// LastEnd and LastPilot are those of the last attempt that has ended.
	LastEnd   api.End
	LastPilot api.PilotID
	// LostOnSeveral says that more than one pilot has lost it.
	LostOnSeveral bool
	// While it runs, Pilot has had it since Started.
	Pilot   api.PilotID
	Started int64
}

// since returns the time since a stored one. That may lie in the future, by an earlier leader's clock.
func (r *review) since(at int64) time.Duration { return time.Duration(r.now - at).Abs() }
