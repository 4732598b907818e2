package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A page ends with the task that brings it to maxPage tasks, or to maxPageText bytes of variables and arguments.
const (
	maxPage     = 10_000
	maxPageText = 4 << 20
)

var shownAs = [phases]api.TaskState{
	waiting: api.TaskWaiting, ready: api.TaskReady, leased: api.TaskReady, running: api.TaskRunning, held: api.TaskHeld,
	done: api.TaskDone, failed: api.TaskFailed, cancelled: api.TaskCancelled, skipped: api.TaskCancelled,
}

func shownCounts(n *[phases]int) api.Counts {
	return api.Counts{
		Waiting: n[waiting], Ready: n[ready] + n[leased], Running: n[running], Held: n[held],
		Done: n[done], Failed: n[failed], Cancelled: n[cancelled] + n[skipped],
	}
}

func shownTime(nanoseconds int64) *time.Time {
	if nanoseconds == 0 {
		return nil
	}
	return new(time.Unix(0, nanoseconds).UTC())
}

// Jobs lists the jobs of one owner, or of all if owner is empty, without their steps.
func (s *State) Jobs(owner string) []api.JobStatus {
	list := []api.JobStatus{}
	for j := range s.everyJob() {
		if owner == "" || j.header().Owner == owner {
			list = append(list, j.summary())
		}
	}
	return list
}

// Summary returns a job's progress without its steps.
func (s *State) Summary(id int64) (api.JobStatus, error) {
	j, refused := s.findAnyJob(id)
	if refused != nil {
		return api.JobStatus{}, refused
	}
	return j.summary(), nil
}

// Job returns a job's progress.
func (s *State) Job(id int64) (api.JobStatus, error) {
	j, refused := s.findJob(id)
	if refused != nil {
		return api.JobStatus{}, refused
	}
	status := j.summary()
	for _, st := range j.steps {
		shown := api.StepStatus{Name: st.spec.Name, Tasks: shownCounts(&st.counts), Failures: st.shownFailures(), Unreturned: st.Unreturned}
		shown.Here = st.spec.Here
		slices.SortFunc(shown.Failures, func(a, b api.Failure) int {
			return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.Reason, b.Reason))
		})
		for _, before := range st.stepsBefore() {
			shown.After = append(shown.After, j.steps[before].spec.Name)
		}
		j.describeGrowth(st, &shown)
		shown.Rate = st.rate()
		shown.Needs = st.spec.Needs
		shown.PeakMemoryBytes = st.Peak.MemoryBytes
		shown.PeakCpus = float64(st.Peak.Millicores) / 1000
		status.Steps = append(status.Steps, shown)
	}
	return status, nil
}

func (j *job) describeGrowth(st *step, shown *api.StepStatus) {
	shown.Growing = st.spec.Grows() && !st.complete() && j.active()
	if st.spec.Split == nil {
		return
	}
	for _, task := range st.children {
		items := j.child(task).items()
		shown.Items += items
		if j.phase(task) == done {
			shown.ItemsDone += items
		}
	}
}

func (h *jobHeader) status(name, outputDir string, state api.JobState, counts *[phases]int) api.JobStatus {
	return api.JobStatus{
		ID: h.ID, Name: name, Owner: h.Owner, Key: h.Key, State: state, Tasks: shownCounts(counts), Reads: h.Reads,
		Submitted: time.Unix(0, h.Submitted).UTC(), Finished: shownTime(h.Finished), OutputDir: outputDir, Review: h.Review,
	}
}

func (j *job) summary() api.JobStatus {
	status := j.status(j.spec.Name, j.spec.OutputDir, api.JobDone, &j.counts)
	if j.awaitsReview() {
		// Clients rely on an active job having a task that has not ended.
		status.InDoubt = true
		status.Tasks.Failed--
		status.Tasks.Waiting++
	}
	switch {
	case j.active():
		status.State = api.JobActive
	case status.Tasks.Failed > 0 || slices.ContainsFunc(j.steps, func(st *step) bool { return len(st.failures) > 0 }):
		status.State = api.JobFailed
	case status.Tasks.Cancelled > 0 || slices.ContainsFunc(j.steps, func(st *step) bool { return !st.complete() }):
		status.State = api.JobCancelled
	}
	return status
}

// A cursor holds a task's index in its low cursorBits, and its step's number above them.
const cursorBits = 24

// Tasks returns a page of a job's tasks, without what only their owner may see.
func (s *State) Tasks(q api.TaskQuery) (api.TaskPage, error) { return s.TasksFor("", q) }

// TasksFor returns a page of a job's tasks as a user may see them.
func (s *State) TasksFor(user string, q api.TaskQuery) (api.TaskPage, error) {
	page := api.TaskPage{Tasks: []api.TaskStatus{}}
	j, spans, refused := s.find(q.Selection)
	if refused != nil {
		return page, refused
	}
	if q.State != "" && !slices.Contains(shownAs[:], q.State) {
		return page, refusal(Invalid, "%q is not a task state: use waiting, ready, running, held, done, failed or cancelled", q.State)
	}
	limit := min(cmp.Or(max(q.Limit, 0), maxPage), maxPage)
	wanted := func(p phase) bool { return q.State == "" || shownAs[p] == q.State }
	files := 0
	textBytes := 0
	for _, sp := range spans {
		hiddenVars := sp.hiddenVars(user)
		// The search for a skipped task's cause can be as long as the job, so like tasks share it.
		var cause string
		var causeGates []int32
		sp.from = int32(min(max(int(sp.from), q.Cursor-sp.index<<cursorBits), int(sp.to)))
		if q.State == "" {
			page.Tasks = slices.Grow(page.Tasks, min(int(sp.to-sp.from), limit-len(page.Tasks)))
		}
		for task := range sp.tasksIn(wanted) {
			if len(page.Tasks) == limit || files >= api.MaxFilesPerTask || textBytes >= maxPageText {
				page.Next = sp.index<<cursorBits + int(j.indexOf(task))
				return page, nil
			}
			status := j.taskStatus(task)
			if j.phase(task) == skipped {
				if gates := j.graph.Needs(int(j.node(task))); cause == "" || status.File != "" || !slices.Equal(gates, causeGates) {
					cause = j.whySkipped(task)
					causeGates = gates
				}
				status.Reason = cause
			}
			if !q.Brief {
				command := j.shownCommand(task, hiddenVars)
				status.Vars = command.Vars
				status.Argv = command.Argv
				textBytes += command.Size()
			}
			page.Tasks = append(page.Tasks, status)
			files += len(status.Outputs)
		}
	}
	return page, nil
}

func (j *job) taskStatus(task int32) api.TaskStatus {
	id := j.taskID(task)
	p := j.phase(task)
	r := cmp.Or(j.record(task), &record{})
	status := api.TaskStatus{
		ID: id, Step: id.Step, Index: id.Index, State: shownAs[p], Priority: j.priority(task),
		Attempts: r.attempts(), Checkpoint: r.Checkpoint,
	}
	if c := j.child(task); c != nil {
		status.File = c.File
		if c.File == "" {
			status.Chunk = &api.Range{First: c.First, Last: c.Last}
		}
	}
	var history []api.Attempt
	for _, a := range r.History {
		history = append(history, j.shownAttempt(a))
	}
	for _, l := range []*lease{j.leases[task], j.backups[task]} {
		if j.isRunning(l) {
			history = append(history, j.shownAttempt(l.runningAttempt()))
			status.Attempts = max(status.Attempts, l.Attempt)
		}
	}
	if n := len(history); n > 0 {
		status.Attempt = history[n-1]
		status.Earlier = history[:n-1]
	}
	status.Outputs = r.Outputs
	switch p {
	case failed:
		status.Reason = r.Reason
	case cancelled:
		status.Reason = cmp.Or(r.Reason, "cancelled")
		status.Stopping = j.stopping[task] > 0
	}
	return status
}

// isRunning says whether a pilot runs a lease of the job, which may be nil.
func (j *job) isRunning(l *lease) bool {
	return l != nil && l.Pilot != "" && j.phase(l.Task) == running
}

func (l *lease) runningAttempt() attempt {
	return attempt{Number: int32(l.Attempt), Site: l.Site, Pilot: l.Pilot, Host: l.Host, Started: l.Started}
}

func (j *job) shownAttempt(a attempt) api.Attempt {
	shown := api.Attempt{
		Number: int(a.Number), End: a.End, Reason: a.Reason, Site: a.Site, Pilot: a.Pilot, Host: a.Host,
		Started: shownTime(a.Started), Finished: shownTime(a.Finished),
		CPUSeconds: a.CPUTime.Seconds(), PeakMemoryBytes: a.PeakMemory, Stdout: a.Stdout, Stderr: a.Stderr,
	}
	if a.Host == "" {
		shown.Host = j.state.sites.hostOf(a.Pilot)
	}
	if a.Exited {
		shown.ExitCode = new(int(a.ExitCode))
	}
	return shown
}
