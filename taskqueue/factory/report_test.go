package factory

import (
	"net/http"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func (r *rig) wantText(what, got, pattern string) {
	r.t.Helper()
	if !regexp.MustCompile(pattern).MatchString(got) {
		r.t.Errorf("%s: got %q, want %q\n%s", what, got, pattern, &r.output)
	}
}

func (r *rig) site() api.SiteReport { return r.report.Sites[0] }

func (r *rig) tag(job int) string { return strings.Split(r.jobs()[job], "|")[1] }

// setState gives the pending jobs another state and reason.
func (r *rig) setState(state string) {
	r.write("jobs", strings.ReplaceAll(r.read("jobs"), "PENDING|Priority", state))
}

// endJobs ends every job with a log.
func (r *rig) endJobs(log string) {
	for i := range r.jobs() {
		r.write("factory.state/sites/campus/"+r.tag(i)+".log", log)
	}
	r.write("jobs", "")
}

func (r *rig) configure(keys string) {
	r.write("factory.yaml", "sites: [{name: campus, backend: slurm, "+keys+"}]")
	r.restart()
}

func TestQueuedPilotsAreReportedUntilTheyJoin(t *testing.T) {
	r := newRig(t)
	r.configure("max_pilots: 12, max_queued: 12")
	r.ready = 100
	r.run(20 * time.Second)
	r.want("queued", r.site().QueuedPilots, 12)
	r.want("listed", len(r.site().Queued), api.MaxQueuedListed)
	r.wantText("the second", r.site().Queued[1].BatchJob+" "+r.site().Queued[1].Reason, `^2 PENDING \(Priority\)$`)
	r.wantText("limit", r.site().Limit, "max_pilots is 12")
	r.wantText("problem", r.site().Problem, "^$")

	r.setState("RUNNING|None")
	r.pilots = []api.PilotStatus{{Pilot: api.Pilot{Site: "campus", Cpus: 1, Tag: r.tag(0)}}}
	r.run(time.Minute)
	r.want("queued once one has joined", r.site().QueuedPilots, 11)
	r.wantText("problem", r.site().Problem, "^$")
	r.run(lateAfter)
	r.wantText("problem", r.site().Problem, "^batch job 2 has run for 2m50s without joining the pool")
}

func TestARefusalIsReportedUntilASubmissionWorks(t *testing.T) {
	r := newRig(t)
	r.write("refuse", "")
	r.run(20 * time.Second)
	r.wantText("problem", r.site().Problem, "refused: sbatch: error: .*QOSMaxSubmitJobPerUserLimit")
	r.wantText("limit", r.site().Limit, "backs off for")
	r.remove("refuse")
	r.run(time.Minute)
	r.wantText("problem", r.site().Problem, "^$")
	r.wantText("limit", r.site().Limit, "one pilot at a time")

	r.write("squeue", "#!/bin/sh\nprintf 'no controller \\377%09999d' 0 >&2; exit 1")
	r.run(time.Minute)
	r.wantText("problem", r.site().Problem, "cannot list the site's jobs: no controller")
}

func TestAPilotThatCannotStartIsAProblem(t *testing.T) {
	for state, problem := range map[string]string{
		"PENDING|PartitionTimeLimit":     `^batch job 1 cannot start: PENDING \(PartitionTimeLimit\): ask for a shorter wall time`,
		"PENDING|QOSMaxCpuPerJobLimit":   `^batch job 1 cannot start: .*QOSMaxCpuPerJobLimit`,
		"PENDING|BadConstraints":         `cannot run it: PENDING \(BadConstraints\)`,
		"PENDING|QOSMaxCpuPerUserLimit":  "^$",
		"PENDING|QOSMaxJobsPerUserLimit": "^$",
	} {
		t.Run(state, func(t *testing.T) {
			r := newRig(t)
			r.run(time.Second)
			r.setState(state)
			r.run(time.Second)
			r.wantText("problem", r.site().Problem, problem)
		})
	}
}

func TestFailuresAreToldApartAndLastUntilAPilotJoins(t *testing.T) {
	for output, problem := range map[string]string{
		"ERROR: no module 'pyhton'\n":                                     `its setup ended with exit status 1: ERROR: no module 'pyhton' \(its log is /.*/campus.failed.log\)`,
		"gaggle: the queue is unreachable: head:7411: no route to host\n": "started but cannot reach the queue: head:7411: no route to host",
		"gaggle: this node is unfit for work\n":                           "has failed: exit status 1: this node is unfit for work",
	} {
		t.Run(output, func(t *testing.T) {
			r := newRig(t)
			r.configure("setup: module load pyhton")
			r.run(time.Second)
			r.endJobs(output + "gaggle pilot exited with status 1\n")
			r.run(time.Minute)
			r.wantText("problem", r.site().Problem, problem)
			r.pilots = []api.PilotStatus{{Pilot: api.Pilot{Site: "campus", Cpus: 1, Tag: r.tag(0)}}}
			r.run(time.Second)
			r.wantText("problem", r.site().Problem, "^$")
		})
	}
}

func TestQueuedPilotsOfOldSettingsAreReplaced(t *testing.T) {
	for keys, submissions := range map[string]int{
		"pilot: {walltime: 20m}": 6, "args: [--partition=long]": 6, "setup: module load python": 6, "env: {SBATCH_QOS: low}": 6,
		"max_pilots: 7, max_wait: 1h": 3,
	} {
		t.Run(keys, func(t *testing.T) {
			r := newRig(t)
			r.run(time.Second)
			// The change outlives a run that never reaches the queue.
			r.err = api.ErrUnreachable
			r.configure(keys)
			r.run(time.Second)
			r.err = nil
			r.restart()
			r.run(time.Minute)
			r.restart()
			r.run(time.Minute)
			r.want("submissions", len(r.read("tries")), submissions)
			r.want("jobs", len(r.jobs()), 3)
			r.wantText("problem", r.site().Problem, "^$")
		})
	}
}

func TestOldSettingsLeaveNoProblemAndNoRunningPilotIsCancelled(t *testing.T) {
	r := newRig(t)
	r.run(time.Second)
	running := strings.Replace(r.jobs()[0], "PENDING|Priority", "RUNNING|None", 1)
	r.endJobs("ERROR: no such module\ngaggle pilot exited with status 1\n")
	r.write("jobs", running+"\n")
	r.configure("setup: module load python")
	r.run(20 * time.Second)
	r.wantText("the first job", r.jobs()[0], "^1.*RUNNING")
	r.want("jobs", len(r.jobs()), 3)
	r.wantText("problem", r.site().Problem, "^$")
}

// The first release stored a site's shape, and nothing of its other settings.
func TestAStateWithoutSettingsKeepsItsPilotsUnlessTheShapeChanged(t *testing.T) {
	for keys, submissions := range map[string]int{"max_pilots: 9": 3, "pilot: {walltime: 20m}": 6} {
		t.Run(keys, func(t *testing.T) {
			r := newRig(t)
			r.run(time.Second)
			state := r.read("factory.state/state.json")
			r.wantText("state", state, `"settings"`)
			r.write("factory.state/state.json", regexp.MustCompile(`,"settings":"\w+"`).ReplaceAllString(state, ""))
			r.configure(keys)
			r.run(time.Minute)
			r.want("submissions", len(r.read("tries")), submissions)
		})
	}
}

func TestAQueueThatTakesNoReportsStillGetsPilots(t *testing.T) {
	r := newRig(t)
	r.reportErr = &api.Error{Status: http.StatusNotFound, Message: "this queue has no route"}
	r.run(time.Minute)
	r.want("jobs", len(r.jobs()), 3)
	r.want("notices", r.logged("older than the factory"), 1)
}
