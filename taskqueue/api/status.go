package api

import (
	"iter"
	"time"
)

// TaskState is where a task stands.
type TaskState string

// A task is Cancelled also when something that it waits for has failed or was cancelled.
const (
	TaskWaiting   TaskState = "waiting" // for other tasks
	TaskReady     TaskState = "ready"   // for a pilot
	TaskRunning   TaskState = "running"
	TaskHeld      TaskState = "held"
	TaskDone      TaskState = "done"
	TaskFailed    TaskState = "failed"
	TaskCancelled TaskState = "cancelled"
)

// JobState is where a job stands.
type JobState string

// A job is active until no task of it can run any more.
const (
	JobActive    JobState = "active"
	JobDone      JobState = "done"
	JobFailed    JobState = "failed"
	JobCancelled JobState = "cancelled"
)

// Counts holds the number of tasks in each state.
type Counts struct {
	Waiting   int `json:"waiting"`
	Ready     int `json:"ready"`
	Running   int `json:"running"`
	Held      int `json:"held"`
	Done      int `json:"done"`
	Failed    int `json:"failed"`
	Cancelled int `json:"cancelled"`
}

// All yields each state with its count.
func (c Counts) All() iter.Seq2[TaskState, int] {
	return func(yield func(TaskState, int) bool) {
		for _, count := range []struct {
			state TaskState
			tasks int
		}{
			{TaskWaiting, c.Waiting}, {TaskReady, c.Ready}, {TaskRunning, c.Running}, {TaskHeld, c.Held},
			{TaskDone, c.Done}, {TaskFailed, c.Failed}, {TaskCancelled, c.Cancelled},
		} {
			if !yield(count.state, count.tasks) {
				return
			}
		}
	}
}

// Ended counts the tasks that will not run again by themselves.
func (c Counts) Ended() int { return c.Done + c.Failed + c.Cancelled }

// Total counts all tasks.
func (c Counts) Total() int { return c.Ended() + c.Waiting + c.Ready + c.Running + c.Held }

// Reads counts the input files staged, and their bytes, by where they came from.
type Reads struct {
	Local        int64 `json:"local" cbor:"1,keyasint,omitempty"`
	Peer         int64 `json:"peer" cbor:"2,keyasint,omitempty"`
	Storage      int64 `json:"storage" cbor:"3,keyasint,omitempty"`
	LocalBytes   int64 `json:"local_bytes" cbor:"4,keyasint,omitempty"`
	PeerBytes    int64 `json:"peer_bytes" cbor:"5,keyasint,omitempty"`
	StorageBytes int64 `json:"storage_bytes" cbor:"6,keyasint,omitempty"`
}

// Add counts other's reads too.
func (r *Reads) Add(other Reads) {
	r.Local += other.Local
	r.Peer += other.Peer
	r.Storage += other.Storage
	r.LocalBytes += other.LocalBytes
	r.PeerBytes += other.PeerBytes
	r.StorageBytes += other.StorageBytes
}

// JobStatus is a job's progress.
type JobStatus struct {
	ID        int64      `json:"id"`
	Name      string     `json:"name"`
	Owner     string     `json:"owner"`
	Key       string     `json:"key,omitempty"`
	State     JobState   `json:"state"`
	Tasks     Counts     `json:"tasks"`
	Reads     Reads      `json:"reads"`
	Submitted time.Time  `json:"submitted"`
	Finished  *time.Time `json:"finished"`
	OutputDir string     `json:"output_dir,omitempty"`
	Review    Review     `json:"review,omitempty"`
	// Steps is left out of lists of jobs.
	Steps []StepStatus `json:"steps,omitempty"`
	// InDoubt says that it is active only until the queue has decided whether a broken pilot made its tasks fail.
	// Meanwhile Tasks counts one of those as waiting.
	InDoubt bool `json:"in_doubt,omitempty"`
}

// Review is where a job that was submitted for review stands.
type Review string

// Results are provisional while the review is pending.
const (
	ReviewPending  Review = "pending"
	ReviewAccepted Review = "accepted"
	ReviewRejected Review = "rejected"
)

// StepStatus is a step's progress.
type StepStatus struct {
	Name  string `json:"name"`
	Here  bool   `json:"here,omitempty"` // its tasks run in the submitter's folder
	Tasks Counts `json:"tasks"`
	// After names the steps that it waits for, wholly or by file.
	After []string `json:"after,omitempty"`
	// Growing says that the step may yet get more tasks.
	Growing bool `json:"growing,omitempty"`
	// Items counts those of a split step, and ItemsDone those in committed chunks.
	Items     int64 `json:"items,omitempty"`
	ItemsDone int64 `json:"items_done,omitempty"`
	// Rate is its recent tasks per second; zero if it is not known.
	Rate     float64   `json:"rate"`
	Failures []Failure `json:"failures,omitempty"`
	// Unreturned holds the first ten names that its tasks left behind.
	Unreturned []Unreturned `json:"unreturned,omitempty"`
	// Needs is what each of its tasks asks for.
	Needs Needs `json:"needs,omitzero"`
	// PeakMemoryBytes is the most that any of its ended attempts used.
	PeakMemoryBytes int64 `json:"peak_memory_bytes,omitempty"`
	// PeakCpus is the most cores that any of its ended attempts kept busy, as a mean over that attempt.
	PeakCpus float64 `json:"peak_cpus,omitempty"`
}

// MaxUnreturned bounds the names in one list of Unreturned.
const MaxUnreturned = 10

// Unreturned is a new file, folder or link that a task left in its sandbox and that was not returned.
type Unreturned struct {
	// Name is its path in the sandbox. A folder's ends in a slash.
	Name string `json:"name"`
	// Reason says why it could not be returned. It is empty if no output asked for it.
	Reason string `json:"reason,omitempty"`
}

// Failure groups the failed tasks of a step that have one cause.
type Failure struct {
	Reason string `json:"reason"`
	Count  int    `json:"count"`
	Sample TaskID `json:"sample"`
}

// TaskStatus is a task's state, with the particulars of its last attempt.
type TaskStatus struct {
	ID       TaskID    `json:"id"`
	Step     string    `json:"step"`
	Index    int       `json:"index"`
	State    TaskState `json:"state"`
	Priority int       `json:"priority"`
	Attempts int       `json:"attempts"`
	Attempt
	// Vars holds its variables. For anyone but its owner, one that goes into the step's env has the value "(hidden)".
	Vars map[string]string `json:"vars,omitzero"`
	// Argv is its program and arguments.
	Argv []string `json:"argv,omitempty"`
	// File is what a task of a step with Each works on, and Chunk what one of a split step does.
	File    string `json:"file,omitempty"`
	Chunk   *Range `json:"chunk,omitempty"`
	Outputs []File `json:"outputs,omitempty"`
	// Checkpoint holds the files from which its next attempt would start.
	Checkpoint []File `json:"checkpoint,omitempty"`
	// Earlier holds the latest of the attempts before the last.
	Earlier []Attempt `json:"earlier,omitempty"`
}

// Attempt is one run of a task.
type Attempt struct {
	Number          int        `json:"attempt,omitempty"`
	End             End        `json:"end,omitempty"`
	ExitCode        *int       `json:"exit_code"`
	Reason          string     `json:"reason"`
	Site            string     `json:"site"`
	Pilot           PilotID    `json:"pilot"`
	Started         *time.Time `json:"started"`
	Finished        *time.Time `json:"finished"`
	CPUSeconds      float64    `json:"cpu_s,omitempty"`
	PeakMemoryBytes int64      `json:"peak_memory_bytes,omitempty"`
	// Host is its pilot's. A pool of level 1 knows it only while that pilot lives.
	Host string `json:"host"`
	// Stdout and Stderr are the CIDs of its logs, if it printed anything.
	Stdout string `json:"stdout,omitempty"`
	Stderr string `json:"stderr,omitempty"`
	// Stopping says that the queue has ended the attempt, and that its pilot has yet to deliver the logs.
	Stopping bool `json:"stopping,omitempty"`
}

// TaskQuery selects a page of tasks.
type TaskQuery struct {
	Selection
	State TaskState // empty for any
	// Cursor is the Next of the page before; zero for the first.
	Cursor int
	Limit  int
	// Brief leaves out Vars and Argv, which may be most of a page.
	Brief bool
}

// TaskPage is a page of tasks. Next is zero on the last.
type TaskPage struct {
	Tasks []TaskStatus `json:"tasks"`
	Next  int          `json:"next,omitempty"`
}

// Suspicion says that a pilot gets no tasks of some users for now, because their last ones failed on it.
type Suspicion struct {
	Users []string  `json:"users"`
	Until time.Time `json:"until"`
}

// PilotStatus is a live pilot.
type PilotStatus struct {
	Pilot
	Master   bool `json:"master"`
	Draining bool `json:"draining,omitempty"`
	Banned   bool `json:"banned,omitempty"`
	// AsideUntil is set while the pilot is set aside: it gets no tasks because they fail on it and succeed elsewhere.
	AsideUntil time.Time `json:"aside_until,omitzero"`
	// Suspicion is set while the pilot is paused for some users.
	Suspicion *Suspicion `json:"suspicion,omitempty"`
	Running   int        `json:"running"`
	// BusyCpus counts the cores of the running tasks.
	BusyCpus int       `json:"busy_cpus"`
	Joined   time.Time `json:"joined"`
	// Version names its build, and Level is the highest that it speaks. A build of level 1 gives no name.
	Version string `json:"version"`
	Level   int    `json:"level"`
	// BatchJob is the id of the batch job that it runs in, or is empty.
	BatchJob string `json:"batch_job"`
}

// IsolatedAttribute is true of a pilot that keeps its tasks from itself and from one another.
const IsolatedAttribute = "Isolated"

// BatchJobAttribute is the attribute in which a pilot states the id of its batch job.
const BatchJobAttribute = "BatchJob"

// SiteStatus sums up a site that has live pilots or a factory, or is banned or set aside.
type SiteStatus struct {
	Name string `json:"name"`
	// Master is the oldest of Masters, of which there are several only while the site is split.
	Master  PilotID   `json:"master"`
	Masters []PilotID `json:"masters"`
	Epoch   Epoch     `json:"epoch"`
	Pilots  int       `json:"pilots"`
	Cpus    int       `json:"cpus"`
	Running int       `json:"running"`
	// BusyCpus counts the cores of the running tasks.
	BusyCpus int `json:"busy_cpus"`
	// Leased counts the tasks that wait at the site for a free pilot.
	Leased int  `json:"leased"`
	Banned bool `json:"banned,omitempty"`
	// AsideUntil is set while the site is set aside: it gets no tasks because many of its pilots were set aside.
	AsideUntil time.Time `json:"aside_until,omitzero"`
	// QueuedPilots counts the pilots that a factory has submitted and that have not joined the pool. Queued lists the oldest.
	QueuedPilots int           `json:"queued_pilots"`
	Queued       []QueuedPilot `json:"queued,omitempty"`
	// Problem says what has gone wrong with the site's factory, its pilots or the network between them, or is empty.
	Problem string `json:"problem"`
	// Limit says why the factory submits no more pilots although tasks wait, or is empty.
	Limit string `json:"limit,omitempty"`
	// Reported is when a factory last reported on the site. It is not set for a site with no factory.
	Reported time.Time `json:"reported,omitzero"`
}

// QueuedPilot is a batch job that waits to become a pilot.
type QueuedPilot struct {
	BatchJob  string    `json:"batch_job"`
	Submitted time.Time `json:"submitted"`
	// Reason is the batch system's own word on why it waits.
	Reason string `json:"reason,omitempty"`
	// Nodes, if set, is how many pilots the batch job stands for.
	Nodes int `json:"nodes,omitempty"`
}

// QueueStatus describes the replicas.
type QueueStatus struct {
	Leader   string          `json:"leader"`
	Replicas []ReplicaStatus `json:"replicas"`
	// Requests counts the control requests from pilots that the leader has served.
	Requests int64 `json:"requests"`
	// Level is the pool's. It rises when every replica speaks a higher one.
	Level int `json:"level"`
	Paused
}

// Paused says what an admin has paused: the starting of tasks, and the taking of jobs.
type Paused struct {
	Dispatch bool `json:"dispatch_paused"`
	Intake   bool `json:"intake_paused"`
}

// Share is a user's weight and past use, which decide their fair share of the pool.
type Share struct {
	User   string  `json:"user"`
	Weight float64 `json:"weight"`
	// CoreHours is their past use, which counts half as much with each day.
	CoreHours float64 `json:"core_hours"`
}

// ReplicaStatus describes one replica as the leader sees it.
type ReplicaStatus struct {
	Address   string `json:"address"`
	Voter     bool   `json:"voter"`
	Leader    bool   `json:"leader"`
	Reachable bool   `json:"reachable"`
	// Version names its build, and Level is the highest that it speaks, or zero if that is not known.
	// A build of level 1 gives no name.
	Version string `json:"version"`
	Level   int    `json:"level"`
}

// Usage is what one job took at one site.
type Usage struct {
	User      string  `json:"user"`
	Job       int64   `json:"job"`
	Site      string  `json:"site"`
	CoreHours float64 `json:"core_hours"`
	Attempts  int64   `json:"attempts"`
	Failures  int64   `json:"failures"`
	// ReadBytes were staged in; WrittenBytes were returned as outputs.
	ReadBytes    int64 `json:"read_bytes"`
	WrittenBytes int64 `json:"written_bytes"`
}

// Add counts other's amounts too.
func (u *Usage) Add(other Usage) {
	u.CoreHours += other.CoreHours
	u.Attempts += other.Attempts
	u.Failures += other.Failures
	u.ReadBytes += other.ReadBytes
	u.WrittenBytes += other.WrittenBytes
}

// Demand is the work of one step that is ready and has not started.
type Demand struct {
	Job   int64  `json:"job"`
	Step  string `json:"step"`
	Class Class  `json:"class"`
	// Sites are where it may run; empty for anywhere.
	Sites []string `json:"sites,omitempty"`
	// Barred are the sites that are banned or set aside. They get no work, whatever Sites says.
	Barred []string `json:"barred,omitempty"`
	// Ready counts its tasks that could start now if there were pilots.
	Ready   int `json:"ready"`
	Running int `json:"running"`
	// RunTime is the mean of its recent tasks; zero until one has succeeded.
	RunTime time.Duration `json:"run_time_ns"`
}

// Unserved is a factory's report that none of its sites' pilots could run a step.
type Unserved struct {
	Job    int64  `json:"job"`
	Step   string `json:"step"`
	Reason string `json:"reason"`
}

// MaxUnserved bounds the steps in one such report.
const MaxUnserved = 100

// Wait says why some tasks of one step are in the state that they are in.
type Wait struct {
	// Task is the first of them, and the one that Detail speaks of.
	Task   TaskID    `json:"task"`
	Count  int       `json:"count"`
	State  TaskState `json:"state"`
	Cause  Cause     `json:"cause"`
	Detail string    `json:"detail"`
	// If only a pilot is lacking, Class and Sites say which would do, and Behind what goes first.
	Class  *Class   `json:"class,omitempty"`
	Sites  []string `json:"sites,omitempty"`
	Behind *Behind  `json:"behind,omitempty"`
	// Unserved is a factory's reason why none of its sites' pilots could run them.
	Unserved string `json:"unserved,omitempty"`
	// Problem is that of a site at which they could run. matcher.Explain sets it, and Detail holds it too.
	Problem string `json:"problem,omitempty"`
}

// Behind is work that gets a free slot before the task in question.
type Behind struct {
	Cause  Cause  `json:"cause"`
	Detail string `json:"detail"`
}

// Cause is the kind of reason in a Wait.
type Cause string

// The queue gives the causes up to CausePilot, which means that only a pilot is
// lacking. A client passes such a Wait to matcher.Explain, to get one of the later causes.
const (
	CauseInput      Cause = "input"
	CauseStep       Cause = "step"
	CauseHold       Cause = "hold"
	CauseStartTime  Cause = "not_before"
	CauseMaxRunning Cause = "max_running"
	CauseLimit      Cause = "limit"
	CauseQuota      Cause = "quota"
	CausePaused     Cause = "paused"
	CauseFolder     Cause = "folder"
	CauseDoubt      Cause = "doubt"
	CauseSuspended  Cause = "suspended"
	CauseRunning    Cause = "running"
	CauseEnded      Cause = "ended"
	CausePilot      Cause = "pilot"

	CauseNoPilots     Cause = "no_pilots"
	CauseResources    Cause = "resources"
	CauseRequirements Cause = "requirements"
	CauseBan          Cause = "ban"
	CauseShare        Cause = "share"
	CausePriority     Cause = "priority"
	CauseBusy         Cause = "busy"
)
