package site

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// staging returns a pilot with an hour to live that has just accepted a task.
func staging(t *testing.T) (*Pilot, *workerClass) {
	now := time.Unix(1_800_000_000, 0)
	accept, err := classad.Parse("MY.Busy =!= true")
	if err != nil {
		t.Fatal(err)
	}
	info := api.Pilot{ID: "p", Cpus: 1, DiskBytes: 1000, Ends: now.Add(time.Hour)}
	holds := func(string) (int64, bool) { return 0, false }
	p := New(Config{Pilot: info, Ad: new(classad.Ad), Owner: OwnerPolicy{Accept: accept}, Holds: holds}, now, nil)
	class := api.Class{Owner: "ada", Needs: api.Needs{Time: 50 * time.Minute, DiskBytes: 500}, Requirements: "TARGET.Hot =!= true"}
	p.worker.learn(NumberedClass{Number: 1, Class: class})
	p.worker.accept(&Assignment{Lease: 7, Class: 1})
	if len(p.worker.runs) != 1 {
		t.Fatal("the task was not accepted")
	}
	return p, p.worker.class(1)
}

func TestWhatHasChangedSinceTheMatchIsCheckedAgain(t *testing.T) {
	for _, c := range []struct {
		after     time.Duration
		attribute string
		diskBytes int64
		want      string
	}{
		{time.Minute, "Other", 500, ""},
		{20 * time.Minute, "Other", 500, "too little time"},
		{time.Minute, "Hot", 500, "requirements"},
		{time.Minute, "Busy", 500, "owner"},
		{time.Minute, "Other", 499, "disk space"},
	} {
		p, class := staging(t)
		now := p.now.Add(c.after)
		p.SetAttribute(now, c.attribute, classad.Bool(true))
		change := p.Recheck(now, 7, c.diskBytes)
		declines := p.worker.bid(class, 0).Verdict == matcher.Declines
		if !strings.Contains(change, c.want) || declines != (c.want != "") || declines != (change != "") {
			t.Errorf("%+v: the change is %q, and it declines such tasks: %v", c, change, declines)
		}
	}
}

func TestASuspectedPilotDeclinesOnlyThoseUsers(t *testing.T) {
	p, _ := staging(t)
	p.worker.obey(&Orders{Standing: &api.Standing{Rest: time.Minute, Suspicion: &api.Suspicion{Users: []string{"ada"}}}})
	if p.worker.takesTasksOf("ada") || !p.worker.takesTasksOf("bo") {
		t.Error("it does not tell the users apart")
	}
}

func TestASuspensionDoesNotCountTowardOutlastingAPilot(t *testing.T) {
	p, _ := staging(t)
	p.Flush(p.now.Add(time.Hour))
	p.Finished(p.now, api.Outcome{Lease: 7, End: api.Evicted})
	if got := p.worker.outcomes[0].Outlasted; got != 0 || p.config.Pilot.Suspension != time.Hour {
		t.Errorf("the task has outlasted %v, after a suspension of %v", got, p.config.Pilot.Suspension)
	}
}
