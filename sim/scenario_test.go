package sim

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/sim/internal/report"
)

const examples = "../examples/scenarios/"

func TestTheExamplesRun(t *testing.T) {
	for name, tasks := range map[string]int{"word-index.yaml": 0, "trace.yaml": 8, "campus.yaml": 960} {
		if name == "campus.yaml" && raceDetector {
			continue
		}
		if r := run(t, Options{Scenario: examples + name, Seed: 1}); r.TasksFailed > 0 || r.TasksDone == 0 || (tasks > 0 && r.TasksDone != tasks) {
			t.Errorf("%s: %d tasks are done, and %d failed", name, r.TasksDone, r.TasksFailed)
		}
	}
}

func TestTheModelsCostsAddUp(t *testing.T) {
	const job = "\njobs: [{at: 1m, tasks: 1, run_time: 100s, spread: 0, output_size: 100M}]"
	for site, want := range map[string]float64{
		"": 101, "speed: 2": 51, "batch_wait: 5m": 341, "bandwidth: {link: 10M}": 110, "bandwidth: {storage: 5M/s}": 120,
		// From 160 s to 200 s, 40 M get through. The other 60 M take 6 s.
		"bandwidth: {storage: 10M}, congestion: [{from: 2m, until: 200s, storage: 1M}]": 146,
	} {
		if r := run(t, written(t, "sites: [{pilots: 1, "+site+"}]"+job)); r.Makespan < want-0.5 || r.Makespan > want+1.5 {
			t.Errorf("with %q the makespan is %.2f s, want %v", site, r.Makespan, want)
		}
	}
}

func TestAPopularFileIsReadFromStorageOncePerSite(t *testing.T) {
	r := run(t, written(t, "sites: [{pilots: 20}, {pilots: 6, cpus: 2}]\njobs: [{file: job.yaml, at: 30s, run_time: 20s, url_size: 500M, upload_size: 100M}]",
		"job.yaml", "for: {i: 1..64}\nrun: ./fit\ninputs: [fit, 'https://storage.example/big.dat']", "fit", "#!/bin/sh"))
	if r.Reads.Storage != 2*2 || r.Reads.Peer != 2*(26-2) || r.Reads.Local != 2*(64-26) {
		t.Errorf("the reads are %+v", r.Reads)
	}
}

func TestTasksThatFailForGoodEndTheRun(t *testing.T) {
	r := run(t, written(t, "sites: [{pilots: 2}]\njobs: [{workflow: chain, tasks: 40, run_time: 5s, failures: 0.5}]"))
	if r.TasksFailed == 0 || r.TasksDone == 0 || r.TasksDone+r.TasksFailed != 40 {
		t.Errorf("%d tasks are done, and %d failed", r.TasksDone, r.TasksFailed)
	}
}

func TestAnOutputThatOutlastsEveryPilotEndsTheRun(t *testing.T) {
	options, said := written(t, "sites: [{pilots: 1, lifetime: 20s, bandwidth: {link: 1M}}]\njobs: [{tasks: 1, run_time: 1s, output_size: 1G}]"), ""
	options.Warn = func(note string) { said += note }
	if r := run(t, options); r.TasksFailed != 1 || !strings.Contains(said, "scenario.yaml:2: 1 of step make's tasks failed: gave up") {
		t.Errorf("%d tasks failed, and it said %q", r.TasksFailed, said)
	}
}

func TestATraceReadsTheSameHoweverItIsSaved(t *testing.T) {
	data, err := os.ReadFile(examples + "trace.swf")
	if err != nil {
		t.Fatal(err)
	}
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	_, _ = zipper.Write(data) // a buffer takes everything
	_ = zipper.Close()
	trace := string(data)
	for _, content := range []string{
		trace, zipped.String(), "\ufeff" + strings.ReplaceAll(trace, "\n", "\r\n"), strings.ReplaceAll(trace, "\n", "\r"),
		"\xff\xfe" + strings.Join(strings.Split(trace, ""), "\x00") + "\x00", trace + "7 700 -1 -1 4 -1 -1 4 600 -1 5 2 1 -1 1 -1 -1 -1",
	} {
		// The last to end is job 3, which is cut into three tasks of 900 s at 45 s.
		if r := run(t, written(t, "sites: [{pilots: 6, cpus: 16}]\njobs: [{swf: t, at: 1m, limit: 9}]", "t", content)); r.TasksDone != 8 || r.Makespan < 945 || r.Makespan > 947 {
			t.Errorf("%.20q: %d tasks in %.1f s", content, r.TasksDone, r.Makespan)
		}
	}
}

func TestBadScenariosAreRefusedWithPlaceAndCause(t *testing.T) {
	const site, job = "sites:\n- pilots: 2\n", "jobs:\n- tasks: 1\n"
	for scenario, says := range map[string]string{
		"":                                      "scenario.yaml:1: the file is empty",
		site:                                    ":1: a scenario needs both",
		"sites: [\n":                            "this is not YAML",
		site + job + "---\nsites: 1":            ":5: a second document",
		site + "  name: \xe9\n" + job:           ":3: this is not UTF-8",
		site + "  cpu: 1\n" + job:               `:3: unknown key "cpu" in a site`,
		site + "  pilots: 3\n" + job:            `:3: "pilots" is given twice`,
		site + "  speed: 2..1\n" + job:          ":3: speed must be from 2 to 100",
		site + "  speed: NaN\n" + job:           ":3: speed must be from",
		site + "  lifetime: 60\n" + job:         ":3: lifetime: ",
		site + "  bandwidth: {link: 0}\n" + job: ":3: link must be from",
		site + job + "  steps: {x: {}}":         `:5: the job has no step "x"`,
		site + "jobs:\n- file: none.yaml":       "none.yaml",
		site + "jobs:\n- swf: short":            "short:2: a record has 18 numbers",
		site + "jobs:\n- {swf: short, cpus: 1}": `unknown key "cpus" in a job with`,
		site + job + "  cpus: 2":                ":4: no pilot can run step make: at site-1, a pilot lacks the cpus",
		site + "  lifetime: 2m\n" + job:         "a pilot works for 1m48s",
		site + job + "  time: 1m":               "its `time` is 1m0s",
		site + "  broken: exits\n" + job:        "the pilots are broken",
		site + "jobs:\n- file: picky":           "does not meet TARGET.Licence",
		site + job + "  run_time: 300d":         ":4: for one task of step make, the run would last",
	} {
		options := written(t, scenario, "short", "; comment\n1 0 0 10", "picky", "run: x\nrequirements: TARGET.Licence")
		if _, err := Run(t.Context(), options); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q: %v, want %q", scenario, err, says)
		}
	}
}

func checkFactory(t *testing.T, options Options, mostIdle float64) {
	t.Helper()
	r := run(t, options)
	all, broken := 0, 0
	for _, s := range r.Sites {
		if all += s.Submissions; s.Name == "broken" {
			broken = s.Submissions
		}
	}
	t.Logf("%.1f%% idle; %d of %d submissions to the broken site", 100*r.Idle, broken, all)
	if r.TasksFailed > 0 || r.Idle >= mostIdle || broken == 0 || 20*broken >= all {
		t.Errorf("%s misses a target, with %d tasks failed", options.Command(), r.TasksFailed)
	}
}

func TestTheFactoryServesADayWithLittleWaste(t *testing.T) {
	long(t)
	checkFactory(t, Options{Scenario: examples + "factory-day.yaml", Seed: 1}, 0.05)
}

func TestTheFactoryWorksAroundABrokenSite(t *testing.T) {
	for _, broken := range []string{"exits", "never-starts"} {
		r := run(t, written(t, fmt.Sprintf(`
sites:
  - {name: broken, pilots: 4, broken: %s, factory: {idle_exit: 10s}}
  - {name: sound, pilots: 4, batch_wait: 30s, factory: {idle_exit: 10s}}
jobs: [{tasks: 40, run_time: 1m}]`, broken)))
		if r.TasksDone != 40 || r.Sites[1].Submissions != 4 || r.Idle > 0.05 {
			t.Errorf("%s: %d tasks are done, with %+v and %.1f%% idle", broken, r.TasksDone, r.Sites, 100*r.Idle)
		}
	}
}

func TestTheReportIsWholeAndLoadsNothing(t *testing.T) {
	result := run(t, Options{Pilots: 2, Tasks: 2})
	data, err := compare(t.Context(), Options{Scenario: "<script>.yaml"}, result, []report.Size{{Pilots: 2, Tasks: 6}})
	if err != nil {
		t.Fatal(err)
	}
	page := string(data)
	if plots := strings.Count(page, "<svg "); plots != 4+5+4*4 || !strings.Contains(page, "&lt;script&gt;.yaml") {
		t.Errorf("the page has %d plots, or lacks its command", plots)
	}
	if !strings.Contains(page, "<cite>Distributed scheduling and data sharing in late-binding overlays</cite>") {
		t.Error("the page does not cite the paper")
	}
	for _, unwanted := range []string{"<script", "src=", "url(", "://", "NaN", "Inf", "ZgotmplZ"} {
		if strings.Contains(page, unwanted) {
			t.Errorf("the page has %q", unwanted)
		}
	}
}
