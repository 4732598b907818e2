package factory

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a factory with a clock of its own, a stand-in queue, and a stand-in Slurm whose jobs are the lines of a file.
type rig struct {
	*factory
	t      *testing.T
	dir    string
	now    time.Time
	output bytes.Buffer

	ready  int
	pilots []api.PilotStatus
	err    error

	// report is the factory's latest, and reportErr the queue's answer to it.
	report    api.FactoryReport
	reportErr error
}

func (r *rig) Demand(context.Context) ([]api.Demand, error) {
	return []api.Demand{{Job: 1, Step: "main", Ready: r.ready}}, r.err
}

func (r *rig) Pilots(context.Context) ([]api.PilotStatus, error) { return r.pilots, r.err }

func (r *rig) ReportUnserved(context.Context, []api.Unserved) error { return r.err }

func (r *rig) ReportFactory(_ context.Context, report api.FactoryReport) error {
	must(r.t, report.Check())
	r.report = report
	return r.reportErr
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, dir: t.TempDir(), now: time.Now(), ready: 9}
	t.Setenv("PATH", r.dir+":"+os.Getenv("PATH"))
	t.Setenv("RIG", r.dir)
	r.write("factory.yaml", "sites: [{name: campus, backend: slurm}]")
	r.write("jobs", "")
	r.write("sbatch", `#!/bin/sh
echo >>$RIG/tries; id=$(wc -l <$RIG/tries)
if [ -e $RIG/refuse ]; then echo "sbatch: error: at $id: QOSMaxSubmitJobPerUserLimit" >&2; exit 1; fi
for last; do :; done
echo "$id|${last%.sh}|PENDING|Priority" >>$RIG/jobs
if [ -e $RIG/time-out ]; then echo "Socket timed out" >&2; exit 1; fi`)
	r.write("squeue", "#!/bin/sh\ncat $RIG/jobs")
	r.write("scancel", "#!/bin/sh\nshift; for id; do sed -i \"/^$id|/d\" $RIG/jobs; done")
	r.restart()
	t.Cleanup(func() { r.folder.lock.Close() })
	return r
}

func (r *rig) options() Options {
	return Options{File: filepath.Join(r.dir, "factory.yaml"), Program: "/bin/true", Log: slog.New(slog.NewTextHandler(&r.output, nil))}
}

func (r *rig) restart() {
	if r.factory != nil {
		r.folder.lock.Close()
	}
	var err error
	r.factory, err = open(r.options())
	must(r.t, err)
	r.queue = r
	must(r.t, r.attach(r.options(), api.NewToken([]string{"127.0.0.1:1"}, "")))
}

func (r *rig) write(name, text string) {
	must(r.t, os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o700))
}

func (r *rig) remove(name string) { must(r.t, os.RemoveAll(filepath.Join(r.dir, name))) }

func (r *rig) read(name string) string {
	data, _ := os.ReadFile(filepath.Join(r.dir, name))
	return string(data)
}

func (r *rig) jobs() []string { return strings.Fields(r.read("jobs")) }

func (r *rig) files() []string {
	files, _ := filepath.Glob(filepath.Join(r.dir, "factory.state/sites/campus/gaggle-*"))
	return files
}

func (r *rig) run(d time.Duration) {
	for end := r.now.Add(d); r.now.Before(end); r.now = r.now.Add(10 * time.Second) {
		must(r.t, r.round(r.t.Context(), r.now))
	}
}

func (r *rig) want(what string, got, want int) {
	r.t.Helper()
	if got != want {
		r.t.Errorf("%s: got %d, want %d\n%s", what, got, want, &r.output)
	}
}

func (r *rig) logged(text string) int { return strings.Count(r.output.String(), text) }

func TestSbatchRefusesForAnHour(t *testing.T) {
	r := newRig(t)
	r.write("refuse", "")
	for range 60 {
		if r.run(time.Minute); len(r.files()) > 3 {
			t.Fatalf("files pile up: %v", r.files())
		}
	}
	if tries := len(r.read("tries")); tries < 10 || tries > 20 {
		t.Errorf("%d tries in an hour", tries)
	}
	r.want("reports of the cause", r.logged("QOSMaxSubmitJobPerUserLimit"), 1)

	r.remove("refuse")
	r.run(6 * time.Minute)
	r.want("jobs on trial", len(r.jobs()), 1)
	r.pilots = []api.PilotStatus{{Pilot: api.Pilot{Site: "campus", Cpus: 1, Tag: strings.Split(r.jobs()[0], "|")[1]}, Running: 1}}
	r.run(time.Minute)
	r.want("jobs once one works", len(r.jobs()), 4)
	r.want("files", len(r.files()), 4)
	r.want("reports of the recovery", r.logged("takes pilots again"), 1)
}

func TestJobsAreFoundWhateverBecameOfTheRecord(t *testing.T) {
	for name, harm := range map[string]func(*rig){
		"kept":    func(*rig) {},
		"deleted": func(r *rig) { r.remove("factory.state") },
		"damaged": func(r *rig) { r.write("factory.state/state.json", `{"format":1,"jobs":[{"ta`) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.run(time.Second)
			harm(r)
			r.restart()
			r.run(time.Minute)
			r.want("submissions", len(r.read("tries")), 3)
			r.ready = 0
			r.run(2 * time.Minute)
			r.want("jobs and files at the end", len(r.jobs())+len(r.files()), 0)
		})
	}
}

func TestASubmissionThatTimedOutMayHaveWorked(t *testing.T) {
	r := newRig(t)
	r.ready = 1
	r.write("time-out", "")
	r.run(2 * time.Minute)
	r.want("jobs", len(r.jobs()), 1)
	r.want("files", len(r.files()), 1)
}

func TestNothingIsDoneInTheDark(t *testing.T) {
	r := newRig(t)
	r.run(time.Second)
	r.ready, r.err = 0, api.ErrUnreachable
	r.run(5 * time.Minute)
	r.want("jobs while the queue is away", len(r.jobs()), 3)
	r.want("reports", r.logged("unreachable"), 1)

	r.ready, r.err = 100, nil
	r.write("squeue", "#!/bin/sh\necho 'Unable to contact slurm controller' >&2; exit 1")
	r.run(10 * time.Minute)
	r.want("jobs while Slurm is away", len(r.jobs()), 3)
	r.want("files", len(r.files()), 3)
	r.want("reports", r.logged("Unable to contact"), 1)
}

func TestFailedPilotsLeaveOneLog(t *testing.T) {
	r := newRig(t)
	for range 30 {
		for _, job := range r.jobs() {
			r.write("factory.state/sites/campus/"+strings.Split(job, "|")[1]+".log", fmt.Sprintf("%v no space left\ngaggle pilot exited with status 2\n", r.now.Unix()))
		}
		r.write("jobs", "")
		r.run(20 * time.Second)
	}
	r.want("reports", r.logged("no space left"), 1)
	r.want("files", len(r.files()), len(r.jobs()))
	if !strings.Contains(r.read("factory.state/campus.failed.log"), "no space left") {
		t.Error("the last log was not kept")
	}
}

func TestStopCancelsEveryPilotButNotBesideARunningFactory(t *testing.T) {
	r := newRig(t)
	r.run(time.Second)
	if err := Stop(t.Context(), r.options()); err == nil || !strings.Contains(err.Error(), fmt.Sprint("process ", os.Getpid())) {
		t.Errorf("got %v", err)
	}
	r.folder.lock.Close()
	must(t, Stop(t.Context(), r.options()))
	r.want("jobs and files", len(r.jobs())+len(r.files()), 0)
}

func TestStateOfALaterFormatIsRefused(t *testing.T) {
	r := newRig(t)
	r.write("factory.state/state.json", `{"format": 2}`)
	if err := r.attach(r.options(), api.Token{}); err == nil || !strings.Contains(err.Error(), "upgrade gaggle") {
		t.Errorf("got %v", err)
	}
}
