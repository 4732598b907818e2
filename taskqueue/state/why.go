package state

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxWaits bounds the answer to one question.
const maxWaits = 200

// Why says, for each step and state, what keeps the selected tasks from being done.
// It does not evaluate a task against any pilot: that is left to the asker.
func (s *State) Why(sel api.Selection, now time.Time) ([]api.Wait, error) {
	j, spans, refused := s.find(sel)
	if refused != nil {
		return nil, refused
	}
	waits := []api.Wait{}
	for _, sp := range spans {
		if len(waits) >= maxWaits {
			break
		}
		waitOf := map[phase]int{} // the index in waits
		for run, p := range sp.runs() {
			task := run.First
			// To users a leased task is a ready one, unless something keeps the ready ones back.
			keptBack := sp.atLimit() || sp.lacksLimit() || sp.restraint() != ""
			if p == leased && !keptBack {
				p = ready
			}
			if i, known := waitOf[p]; known {
				waits[i].Count += run.Len()
			} else if p != done || !sp.whole {
				wait := s.why(j, task, now)
				wait.Task = j.taskID(task)
				wait.Count = run.Len()
				wait.State = shownAs[p]
				waitOf[p] = len(waits)
				waits = append(waits, wait)
			}
		}
		if each := sp.spec.Each; each != nil && sp.size() == 0 && j.phase(sp.first) == waiting {
			waits = append(waits, api.Wait{
				Task: api.TaskID{Job: j.ID, Step: sp.spec.Name}, State: api.TaskWaiting, Cause: api.CauseInput,
				Detail: "no earlier step has made a file that matches " + each.Glob + " yet",
			})
		}
	}
	return waits, nil
}

func because(cause api.Cause, format string, args ...any) api.Wait {
	return api.Wait{Cause: cause, Detail: fmt.Sprintf(format, args...)}
}

func (s *State) why(j *job, task int32, now time.Time) api.Wait {
	st := j.stepOf(task)
	switch p := j.phase(task); {
	case p == waiting:
		return j.whyWaiting(task)
	case p == held:
		return because(api.CauseHold, "it is held: `gaggle release %s` lets it run", j.taskID(task))
	case p == running:
		l := j.leases[task]
		return because(api.CauseRunning, "it has been running at %s for %v, on pilot %s", l.Site, now.Sub(time.Unix(0, l.Started)).Round(time.Second), l.Pilot)
	case p == skipped:
		return because(api.CauseEnded, "%s", j.whySkipped(task))
	case p == done:
		return because(api.CauseEnded, "it is done")
	case p == failed && j.awaitsReview():
		return because(api.CauseDoubt, "%s; it runs again if its pilot turns out to be broken, and the job waits for that to be decided", j.taskStatus(task).Reason)
	case isLost(p):
		return because(api.CauseEnded, "%s", j.taskStatus(task).Reason)
	case s.Paused.Dispatch:
		return because(api.CausePaused, "an operator has paused the starting of tasks")
	case p == ready && s.fenced(j.Owner):
		return because(api.CausePaused, "the files of a job that %s has purged are being deleted, which takes a moment", j.Owner)
	case now.Before(st.spec.NotBefore):
		return because(api.CauseStartTime, "it may not start before %s", st.spec.NotBefore.Format(time.RFC3339))
	case p == ready && st.restraint() != "":
		return because(api.CauseQuota, "%s", st.restraint())
	case p == ready && st.atLimit():
		return because(api.CauseMaxRunning, "max_running is %d, and that many are running or about to", st.limit.most)
	case p == ready && st.lacksLimit():
		return s.whyLimited(st.spec.Needs.Uses)
	case j.leases[task].isAwaited(now):
		l := j.leases[task]
		return because(api.CauseSuspended, "its pilot %s is silent, and the batch system at %s suspends pilots: it runs elsewhere unless that one is back by %s",
			l.Pilot, l.Site, time.Unix(0, l.AwaitedUntil).UTC().Format(time.RFC3339))
	case j.lacksFolder(task):
		return because(api.CauseFolder, "%s; it waits for a pilot that can", j.record(task).last().Reason)
	}
	wait := because(api.CausePilot, "it waits for a pilot")
	if j.phase(task) == ready {
		b := j.buckets.Get(task)
		wait.Class = &b.class.Class
		wait.Sites = b.sites(st)
	} else {
		l := j.leases[task]
		wait.Class = &l.class.Class
		wait.Sites = l.Place.sites(st)
	}
	if j.phase(task) == ready {
		wait.Behind = cmp.Or(s.behindForLimit(st), s.behindOwnClasses(j.Owner))
	}
	wait.Behind = cmp.Or(wait.Behind, s.behind(j, task, now))
	return wait
}

func (j *job) whyWaiting(task int32) api.Wait {
	blocker, byFile, found := j.blocker(task, func(p phase) bool { return p != done })
	if !found {
		return because(api.CauseStep, "it waits for an earlier step that has yet to get all its tasks")
	}
	st := j.stepOf(blocker)
	state := shownAs[j.phase(blocker)]
	if !byFile {
		return because(api.CauseStep, "it waits for the whole of step %s: %d of %d are done, and %s is %s", st.spec.Name, st.counts[done], st.size(), j.taskID(blocker), state)
	}
	what := "the outputs"
	if made, err := j.expand(blocker); len(made.Outputs) > 0 && (err == nil || j.child(blocker) == nil) {
		var names []string
		for _, output := range made.Outputs[:min(len(made.Outputs), 3)] {
			names = append(names, output.Name)
		}
		what = strings.Join(names, ", ")
	}
	return because(api.CauseInput, "it waits for %s of task %s, which is %s", what, j.taskID(blocker), state)
}

func (j *job) whySkipped(task int32) string {
	blocker, _, found := j.blocker(task, isLost)
	switch {
	case !found:
		return "it needs an earlier step, which cannot finish"
	case j.phase(blocker) == failed:
		return "it needs " + j.taskID(blocker).String() + ", which failed"
	}
	return "it needs " + j.taskID(blocker).String() + ", which was cancelled"
}

// blocker returns a task that this one waits for and whose phase passes the test,
// and whether it waits for that task's files or else for its whole step.
func (j *job) blocker(task int32, test func(phase) bool) (blocker int32, byFile, found bool) {
	for producer := range j.producers(task) {
		if test(j.phase(producer)) {
			return producer, true, true
		}
	}
	for _, before := range j.graph.After(j.stepOf(task).index) {
		st := j.steps[before]
		if st.complete() {
			continue
		}
		for other := range st.wholeSpan().tasksIn(test) {
			return other, false, true
		}
	}
	return 0, false, false
}

// behind says what would get a free slot first, if anything. Work that no site is
// taking, such as tasks that no pilot matches, stands in nobody's way.
func (s *State) behind(j *job, task int32, now time.Time) *api.Behind {
	ownTurn := j.turn(0, now)
	priority := j.priority(task)
	var users []string
	var urgent *step
	rival := func(st *step, theirs int) {
		switch owner := st.job.Owner; {
		case owner == j.Owner && theirs > priority:
			urgent = st
		case owner != j.Owner && !slices.Contains(users, owner) && st.job.turn(0, now) < ownTurn:
			users = append(users, owner)
		}
	}
	s.classes.byID.Scan(func(_ api.ClassID, c *class) bool {
		c.unstarted.Scan(func(_ api.LeaseID, l *lease) bool {
			rival(l.job.stepOf(l.Task), l.job.priority(l.Task))
			return true
		})
		for b := range c.allBuckets() {
			if b.step.counts[running] > 0 && !b.step.atLimit() {
				rival(b.step, b.priority)
			}
		}
		return true
	})
	slices.Sort(users)
	switch {
	case urgent != nil:
		return &api.Behind{Cause: api.CausePriority, Detail: fmt.Sprintf("tasks of %d/%s have a higher priority than its %d", urgent.job.ID, urgent.spec.Name, priority)}
	case len(users) > 0:
		return &api.Behind{Cause: api.CauseShare, Detail: fmt.Sprintf("%s has used more of their share than %s, whose tasks go first", j.Owner, strings.Join(users[:min(len(users), 5)], ", "))}
	}
	return nil
}
