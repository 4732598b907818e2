package factory

import (
	"cmp"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// lateAfter is how long a job may run without joining the pool before that counts as a problem.
const lateAfter = 2 * time.Minute

var firstNumber = regexp.MustCompile(`\d+`)

// shownID names a job for people, also before a list has shown it.
func (j *job) shownID() string { return cmp.Or(j.ID, firstNumber.FindString(j.answer), j.Tag) }

// isAwaited says whether a job's pilot is yet to join the pool.
func (j *job) isAwaited() bool { return !j.joined && !j.Cancelled && j.missed == 0 }

func (j *job) isLate(now time.Time) bool {
	if !j.isAwaited() || j.State != policy.Running || j.started.IsZero() {
		return false
	}
	return now.Sub(j.started) > lateAfter
}

func (j *job) lateness(now time.Time) string {
	return fmt.Sprintf("batch job %s has run for %s without joining the pool", j.shownID(), now.Sub(j.started).Round(time.Second))
}

// noteJoined records that a job's pilot got into the pool, which settles the failures before its submission.
func (h *host) noteJoined(j *job) {
	j.joined = true
	if !j.Submitted.Before(h.failedAt) {
		h.pilotProblem = ""
	}
}

// isOutdated says whether a job has earlier settings, whose problems are not those of the present ones.
func (h *host) isOutdated(j *job) bool { return h.factory.policy.Outdated(h.view(j)) }

func (h *host) noteObstacle(j *job, obstacle string) {
	if obstacle != "" && obstacle != j.obstacle && !h.isOutdated(j) {
		h.factory.notices.raise(h.trouble("pilot"), j.detail+": "+obstacle, "a pilot cannot start", h.with("job", j.ID)...)
	}
	j.obstacle = obstacle
}

// failure says why a job has failed.
func (h *host) failure(j *job, log batch.Log) string {
	status, said, exited := log.Exit()
	state := cmp.Or(j.detail, "none")
	switch {
	case log == "":
		return fmt.Sprintf("it left no log (last state: %s): it was removed before it started, or the nodes cannot write to the factory's folder", state)
	case !exited:
		return fmt.Sprintf("it was killed (last state: %s) after: %s", state, said)
	case !log.PilotRan() && h.site.Setup != "":
		return fmt.Sprintf("its setup ended with exit status %d: %s", status, cmp.Or(said, "it printed nothing"))
	case !j.joined && strings.HasPrefix(said, api.ErrUnreachable.Error()):
		detail := strings.TrimPrefix(said, api.ErrUnreachable.Error())
		return "the pilot started but cannot reach the queue" + detail + "; the queue needs an address and a port that the nodes can reach" + h.gatewayAdvice()
	}
	return fmt.Sprintf("exit status %d: %s", status, said)
}

// problem says what keeps a host from giving pilots, or returns "". It is given the awaited jobs, oldest first.
func (h *host) problem(now time.Time, awaited []*job) string {
	if problem := cmp.Or(h.listProblem, h.gatewayProblem(), h.submitProblem); problem != "" {
		return problem
	}
	for _, j := range awaited {
		if j.obstacle != "" {
			return fmt.Sprintf("batch job %s cannot start: %s: %s", j.ID, j.detail, j.obstacle)
		}
		if j.isLate(now) {
			return j.lateness(now) + ": its setup is slow, or its node cannot reach the queue"
		}
	}
	return h.pilotProblem
}
