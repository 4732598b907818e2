package e2e

import (
	"context"
	"encoding/csv"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// prints runs a command that must succeed, and whose output must match a pattern.
func (s *shell) prints(pattern string, args ...string) {
	s.t.Helper()
	if out := s.gaggle(args...); !regexp.MustCompile(pattern).MatchString(out) {
		s.t.Errorf("gaggle %q printed\n%s\nwant %q", args, out, pattern)
	}
}

// untilCause waits until `why` gives a cause for a task, and checks its words.
func (p *pool) untilCause(task string, cause api.Cause, pattern string) {
	p.t.Helper()
	var wait, logged api.Wait
	eventually(p.t, fmt.Sprintf("%s waits for %s", task, cause), func() bool {
		if wait = ask[[]api.Wait](p.shell, "why", task)[0]; wait.Cause != cause && wait.Cause != logged.Cause {
			p.t.Logf("%s: %s", task, wait.Detail)
			logged = wait
		}
		return wait.Cause == cause
	})
	if !regexp.MustCompile(pattern).MatchString(wait.Detail) {
		p.t.Errorf("%s: got %q, want %q", task, wait.Detail, pattern)
	}
}

// wantStates checks the first letter of each task's state.
func (p *pool) wantStates(job int64, want string) {
	p.t.Helper()
	got := ""
	for _, task := range p.tasks(job) {
		got += string(task.State[0])
	}
	if got != want {
		p.t.Errorf("the tasks of job %d are %s, want %s", job, got, want)
	}
}

func TestWhyNamesEachCause(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.write("job.yaml", `
steps:
  make: {for: {n: 1..2}, run: sleep 600, outputs: [part-$n], max_running: 1}
  use: {run: 'true', inputs: [part-2]}
  last: {run: 'true', after: [make]}
  later: {run: 'true', not_before: 2199-01-01T00:00:00Z}
  big: {run: 'true', memory: 9G}
  picky: {run: 'true', requirements: 'Cpus >= 1 && Colour == "red"'}
  far: {run: 'true', sites: [moon]}
`)
	p.fails(0, "the pool has no pilots now", "submit", "job.yaml")
	p.untilCause("1/make/0", api.CauseNoPilots, "the pool has no pilots")
	if waits, err := p.queue.Why(t.Context(), api.Selection{Job: 1, Step: "big"}); err != nil || waits[0].Cause != api.CausePilot || waits[0].Class.Needs.MemoryBytes != 9<<30 {
		t.Errorf("the queue itself says %+v, %v", waits, err)
	}
	p.addPilots(1, "here", "--cpus", "2", "--memory", "2G", "--attr", "Colour=blue")
	p.addPilots(1, "here", "--memory", "1G", "--attr", "Colour=blue")
	p.untilCause("1/make/0", api.CauseRunning, "running at here")
	p.untilCause("1/make/1", api.CauseMaxRunning, "max_running is 1")
	p.untilCause("1/use/0", api.CauseInput, "part-2 of task 1/make/1, which is ready")
	p.untilCause("1/last/0", api.CauseStep, "step make: 0 of 2 are done")
	p.untilCause("1/later/0", api.CauseStartTime, "2199-01-01")
	p.untilCause("1/big/0", api.CauseResources, `needs memory: 9\.0 GiB, .* offers 2\.0 GiB`)
	p.untilCause("1/picky/0", api.CauseRequirements, `fails Colour == "red", having Colour = "blue"`)
	p.untilCause("1/far/0", api.CauseNoPilots, "only at moon")
	p.gaggle("hold", "1/make/1")
	p.untilCause("1/make/1", api.CauseHold, "gaggle release 1/make/1")
	p.gaggle("cancel", "1/make/1")
	p.untilCause("1/use/0", api.CauseEnded, "it needs 1/make/1, which was cancelled")
	p.prints("1/big/0 is ready: it needs memory", "why", "1")

	p.write("job.yaml", `{run: 'true', gpus: 64, priority: 9}`)
	p.fails(0, "warning: no live pilot can run step main: it needs gpus: 64", "submit", "job.yaml")
	p.untilRunning(p.submit(`{for: {n: 1..4}, run: sleep 600}`), 2)
	// Job 2 has a higher priority, and is in nobody's way.
	p.untilCause("3/main/3", api.CauseBusy, "are busy")
	p.gaggle("priority", "3/main/2", "5")
	p.untilCause("3/main/3", api.CausePriority, "tasks of 3/main have a higher priority than its 0")
	p.as("ada", "--user", "ada").submit(`run: 'true'`)
	p.untilCause("3/main/2", api.CauseShare, "admin has used more of their share than ada")
	p.gaggle("ban", "--site", "here")
	p.untilCause("4/main/0", api.CauseBan, "site here is banned")
	p.gaggle("queue", "pause")
	p.untilCause("4/main/0", api.CausePaused, "paused")
}

func TestRunSaysWhenNoPilotCanRunAStep(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("job.yaml", "steps:\n  fine: {run: 'true'}\n  odd: {run: 'true', requirements: 'OpSys == \"PLAN9\"'}")
	r := s.fails(1, "warning: no live pilot can run step odd", "run", "job.yaml", "--pilots", "1", "--on-finish", "echo $GAGGLE_JOB_STATE > end")
	if !strings.Contains(r.stdout, "1 done, 1 cancelled") || strings.Contains(r.stderr, "step fine") {
		t.Errorf("got %+v", r)
	}
	s.wantFile("end", "cancelled\n")
}

func TestStatusAndTasksShowProgressAndFailures(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here", "--cpus", "2")
	job := p.submit(`
steps:
  flaky: {for: {n: [0, 3, 3, 4]}, run: 'echo "trouble $n" >&2; exit $n', retries: 1, priority: 1}
  slow: {for: {n: 1..10000}, run: sleep 0.1}
`)
	p.until(job, "some have ended", func(c api.Counts) bool { return c.Failed == 3 && c.Done > 10 })
	eventually(t, "the rate is one that two cores can reach", func() bool {
		rate := p.status(job).Steps[1].Rate
		return rate > 0 && rate <= 20 && regexp.MustCompile(`slow +\d+/10000 +[\d.]+/(s|min) +\w+m\d+s`).MatchString(p.gaggle("status", "1"))
	})
	p.prints(`(?s)2 tasks of step flaky failed, such as 1/flaky/1: [^\n]*3\n +vars: +n=3\n +command: echo[^\n]*\n +host: +\S+\n +others: +n=3\n +\| trouble 3\n1 task of step flaky failed.*trouble 4`, "status", "1")
	p.gaggle("cancel", "1/slow")

	p.prints(`^TASK.*\n1/flaky/3 +\(failed\) +1 +4 +here.*\n1/flaky/3 +failed +2 +4 +here.*\n$`, "tasks", "1/flaky/3", "--history")
	if tasks := ask[[]api.TaskStatus](p.shell, "tasks", "1"); len(tasks) != 10004 || tasks[10003].Index != 9999 {
		t.Errorf("got %d tasks", len(tasks))
	}
	first := p.fails(0, "There are more: add --cursor 3", "tasks", "1", "--state", "failed", "--limit", "2")
	if strings.Count(first.stdout, "1/flaky/") != 2 {
		t.Errorf("the first page is\n%s", first.stdout)
	}
	p.prints(`^TASK.*\n1/flaky/3 .*\n$`, "tasks", "1", "--state", "failed", "--limit", "2", "--cursor", "3")
	p.prints(`^\[\]\n$`, "tasks", "1/slow/5..9", "--state", "held", "--json")
	p.fails(2, "not a task state", "tasks", "1", "--state", "lost")
}

func TestLogsFollowATaskThroughItsAttempts(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here", "--attr", "Role=master")
	job := p.submit(fmt.Sprintf(`{retries: 1, requirements: 'Role == "worker"',
  run: 'echo begun $GAGGLE_ATTEMPT; echo aside >&2; %s; echo ended $GAGGLE_ATTEMPT; [ $GAGGLE_ATTEMPT = 2 ]'}`, p.gate("end")))
	follower := p.start("logs", "-f", "1/main/0")
	p.addPilots(1, "here", "--attr", "Role=worker")
	follower.untilSays("begun 1\n")
	eventually(t, "a plain logs shows the running task's stderr", func() bool { return p.gaggle("logs", "--stderr", "1/main/0") == "aside\n" })
	p.open("end")
	p.finish(job)
	if status := follower.wait(); status != 0 || follower.log() != "begun 1\nended 1\n--- attempt 2 ---\nbegun 2\nended 2\n" {
		t.Errorf("status %d after %q", status, follower.log())
	}
	p.prints("^begun 2\nended 2\n$", "logs", "-f", "1/main/0")
}

func TestControlsTakeAJobAStepATaskOrARange(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	job := p.submit(fmt.Sprintf("steps:\n  a: {for: {n: 0..3}, run: echo a$n >> %s}\n  b: {for: {n: 0..1}, run: echo b$n >> %[1]s}", p.path("order")))
	for _, c := range []struct{ id, changed string }{{"1", "xxxxxx"}, {"1/b", "rrrrxx"}, {"1/a/3", "rrrxrr"}, {"1/a/1..2", "rxxrrr"}} {
		count := fmt.Sprintf("^%d task", strings.Count(c.changed, "x"))
		for _, pair := range [][2]string{{"hold", "release"}, {"cancel", "retry"}} {
			p.prints(count, pair[0], c.id)
			p.wantStates(job, strings.ReplaceAll(c.changed, "x", pair[0][:1]))
			p.prints(count, pair[1], c.id)
			p.wantStates(job, "rrrrrr")
		}
	}
	p.fails(2, `no step "c"`, "hold", "1/c")
	p.fails(2, "there is no task 1/a/4", "cancel", "1/a/4")
	for _, c := range [][2]string{{"1", "-1"}, {"1/b", "1"}, {"1/a/1..2", "2"}, {"1/a/3", "3"}} {
		p.gaggle("priority", c[0], c[1])
	}
	p.gaggle("hold", "1/b/0")
	p.addPilots(1, "here")
	p.until(job, "all but the held task are done", func(c api.Counts) bool { return c.Done == 5 })
	p.gaggle("release", "1")
	p.finish(job)
	p.wantFile("order", "a3\na1\na2\nb1\na0\nb0\n")
}

func TestRetryRerunsOnlyWhatFailedOrIsNamedAndWhatDependsOnIt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here", "--cpus", "2")
	job := p.submit(`
steps:
  make: {for: {n: 0..2}, run: '[ $n$GAGGLE_ATTEMPT != 11 ] && echo $GAGGLE_ATTEMPT > a$n', outputs: [a$n]}
  use: {for: {n: 0..2}, run: cp a$n b$n, inputs: [a$n], outputs: [b$n]}
  join: {run: cat b*, inputs: ["b*"]}
`)
	attempts := func(want ...int) {
		t.Helper()
		p.finish(job)
		for i, task := range p.tasks(job) {
			if task.Attempts != want[i] || len(task.Earlier) != want[i]-1 {
				t.Errorf("%s has had %d attempts, and %d earlier ones are on record; want %d in all", task.ID, task.Attempts, len(task.Earlier), want[i])
			}
		}
	}
	p.fails(1, "has failed", "wait", "1")
	p.wantStates(job, "dfddcdc")
	p.prints("^1 task queued again", "retry", "1")
	attempts(1, 2, 1, 1, 1, 1, 1)
	p.prints("^0 tasks", "retry", "1/make")
	p.prints("^1 task", "retry", "1/make/2")
	attempts(1, 2, 2, 1, 1, 2, 2)
	p.prints("^1\n2\n2\n$", "logs", "1/join/0")
}

func TestPausesLimitsAndStartTimes(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here", "--cpus", "4")
	p.gaggle("queue", "pause")
	job := p.submit(`{for: {n: 1..6}, run: sleep 0.2, max_running: 2}`)
	p.gaggle("queue", "pause", "--intake")
	p.fails(3, "paused its intake", "submit", "job.yaml")
	p.as("ada", "--user", "ada").fails(3, "role", "queue", "resume")
	if queue := ask[api.QueueStatus](p.shell, "queue", "resume", "--intake"); queue.Paused != (api.Paused{Dispatch: true}) {
		t.Errorf("got %+v", queue.Paused)
	}
	resumed := time.Now()
	p.gaggle("queue", "resume")
	p.finish(job)
	tasks := p.tasks(job)
	for _, task := range tasks {
		beside := slices.DeleteFunc(slices.Clone(tasks), func(o api.TaskStatus) bool { return o.Started.After(*task.Started) || !o.Finished.After(*task.Started) })
		if task.Started.Before(resumed) || len(beside) > 2 {
			t.Errorf("%s started %v after the resume, as one of %d", task.ID, task.Started.Sub(resumed), len(beside))
		}
	}
	from := time.Now().Add(2 * time.Second).Truncate(time.Second)
	job = p.submit("{run: 'true', not_before: " + from.UTC().Format(time.RFC3339) + "}")
	if p.finish(job); p.tasks(job)[0].Started.Before(from) {
		t.Errorf("it started before %v", from)
	}
}

func TestKeysReviewsAndCommandsOnFinish(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here")
	job := p.submit(`{name: "$(touch hacked)", for: {n: 1..2}, run: echo $GAGGLE_ATTEMPT > r$n, outputs: [r$n]}`,
		"--key", "night", "--review", "--on-finish", `echo "$GAGGLE_JOB $GAGGLE_JOB_STATE $GAGGLE_JOB_NAME" | tee end`)
	p.wantFile("end", "1 done $(touch hacked)\n")
	if r := p.fails(0, `warning: job 1 has the key "night" already`, "submit", "job.yaml", "--key", "night"); r.stdout != "1\n" {
		t.Errorf("the repeat printed %q", r.stdout)
	}
	p.as("ada", "--user", "ada").prints("^2\n$", "submit", "job.yaml", "--key", "night")
	p.fails(0, "the --on-finish command failed", "wait", "2", "--on-finish", "false")
	p.fails(3, "not under review", "accept", "2")

	p.fails(0, "provisional", "get", "1")
	p.fails(3, "under review", "purge", "1")
	p.prints("^1 task rejected", "reject", "1/main/1")
	p.wantStates(job, "dc")
	p.gaggle("retry", "1")
	p.finish(job)
	p.prints("^2 tasks accepted", "accept", "1")
	if r := p.try("get", "1"); r.status != 0 || r.stderr != "" {
		t.Errorf("got %+v", r)
	}
	p.wantFile("results/r1", "1\n")
	p.wantFile("results/r2", "2\n")
	p.fails(3, "not under review", "reject", "1")
}

func TestUsageAddsUpAndItsCSVStaysText(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "1e5", "--cpus", "2")
	p.write("in", "12345")
	user := p.as("user", "--user", "007")
	job := user.submit(`{for: {n: 0..1}, cpus: 2, inputs: [in], outputs: [o$n], run: 'sleep 0.1; printf abc > o$n; exit $n'}`)
	p.try("wait", "1")
	p.finish(p.submit(`run: 'true'`))
	var hours float64
	for _, task := range p.tasks(job) {
		hours += 2 * task.Finished.Sub(*task.Started).Hours()
	}
	own := ask[[]api.Usage](user.shell, "usage")
	if len(own) != 1 || math.Abs(own[0].CoreHours-hours) > 1e-9 {
		t.Fatalf("got %+v, want one entry of %v core-hours", own, hours)
	}
	p.gaggle("purge", "1")
	rows, err := csv.NewReader(strings.NewReader(p.gaggle("usage", "--csv"))).ReadAll()
	must(t, err)
	if want := []string{"'007", "0", "'1e5", fmt.Sprintf("%.6f", hours), "2", "1", "10", "3"}; len(rows) != 3 || !slices.Equal(rows[1], want) {
		t.Errorf("got %q, want %q second", rows, want)
	}
	p.prints(`^SITE +CORE_HOURS.*\n1e5 +[\d.]+ +3 +1 +10 B +3 B\n$`, "usage", "--by", "site")
}

// onTerminal runs gaggle with a pseudo-terminal for its output, and calls watch with all that it has shown so far.
func (s *shell) onTerminal(watch func(string), args ...string) string {
	s.t.Helper()
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	must(s.t, err)
	defer master.Close()
	must(s.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(master.Fd()), unix.TIOCGPTN)
	must(s.t, err)
	terminal, err := os.OpenFile("/dev/pts/"+strconv.Itoa(int(number)), os.O_RDWR|syscall.O_NOCTTY, 0)
	must(s.t, err)
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	cmd := s.with("TERM=xterm").command(ctx, args...)
	cmd.Stdout, cmd.Stderr = terminal, terminal
	must(s.t, cmd.Start())
	terminal.Close()
	var shown strings.Builder
	for err == nil { // until the terminal's last user has closed it
		_, err = io.CopyN(&shown, master, 1)
		watch(shown.String())
	}
	if _ = cmd.Wait(); ctx.Err() != nil {
		s.t.Fatalf("gaggle %q showed only %.2000q", args, shown.String())
	}
	return shown.String()
}

func TestUsersTextCannotSteerATerminal(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here")
	const nasty = "é\x1b]0;x\a\u009b2J\u202e\x7f"
	const name = "é\u202e" // the queue refuses the others in a name
	_, err := p.queue.Submit(t.Context(), api.Submission{Job: api.Job{Name: name, Steps: []api.Step{
		{Name: "loud", Shell: `printf %s "$TEXT" >&2; exit 1`, Env: map[string]string{"TEXT": nasty}},
		{Name: "lost", Args: []string{nasty}},
	}}})
	must(t, err)
	for _, line := range []string{"wait 1", "status", "status 1", "status --json", "tasks 1", "tasks 1 --json", "why 1", "logs --stderr 1/loud/0"} {
		if shown := p.onTerminal(func(string) {}, strings.Fields(line)...); strings.ContainsAny(shown, "\a\u009b\u202e\x7f") || strings.Contains(shown, "\x1b]") || !strings.Contains(shown, "é") {
			t.Errorf("gaggle %s showed %q", line, shown)
		}
	}
	if got, log := ask[api.JobStatus](p.shell, "status", "1").Name, p.gaggle("logs", "--stderr", "1/loud/0"); got != name || log != nasty {
		t.Errorf("a pipe got the name %q and the log %q", got, log)
	}
}

func TestTheProgressBarShowsOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here")
	p.submit(fmt.Sprintf(`{for: {n: 1..3}, run: 'if [ $n = 3 ]; then %s; fi'}`, p.gate("last")))
	piped := p.start("wait", "1")
	bar := regexp.MustCompile(`1 running +66% \|[^|]+\| \(2/3[^)]*\)\x1b\[J\x1b\[\?7h\r$`)
	shown := p.onTerminal(func(shown string) {
		if strings.HasSuffix(shown, "\r") && bar.MatchString(shown) {
			p.open("last")
		}
	}, "wait", "1")
	if !strings.Contains(shown, "\rJob 1 (job) is done") {
		t.Errorf("the bar was not wiped: %q", shown)
	}
	if piped.wait(); strings.ContainsAny(piped.log(), "\r\x1b") {
		t.Errorf("a pipe got %q", piped.log())
	}
}

func TestCoreTimeFollowsTheWeights(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(2, "here", "--cpus", "3")
	p.gaggle("queue", "pause")
	// Neither longer tasks nor a high priority win any more of the pool.
	heavy := p.as("ada", "--user", "ada", "--weight", "2").submit(`{for: {n: 1..100000}, run: sleep 0.1}`)
	light := p.as("bo", "--user", "bo").submit(`{for: {n: 1..100000}, run: sleep 0.2, priority: 1000}`)
	p.gaggle("queue", "resume")
	eventually(t, "both have had time", func() bool { return p.status(heavy).Tasks.Done+2*p.status(light).Tasks.Done >= sized(450, 3000) })
	used := ask[[]api.Usage](p.shell, "usage", "--by", "user")
	if len(used) != 2 {
		t.Fatalf("got %+v", used)
	}
	ratio := used[0].CoreHours / used[1].CoreHours
	t.Logf("weight 2 got %.1f core-seconds and weight 1 got %.1f: a ratio of %.3f", 3600*used[0].CoreHours, 3600*used[1].CoreHours, ratio)
	if ratio < 1.8 || ratio > 2.2 {
		t.Error("that is not within 10% of 2")
	}
}

func TestANewcomerGetsTheNextFreeSlot(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here")
	// Quick tasks make the site lease far ahead, and then one of them keeps the slot.
	job := p.as("ada", "--user", "ada").submit(fmt.Sprintf(`{for: {n: 1..10000}, priority: 1000, run: 'echo $n >> %s; if [ $n = 60 ]; then %s; fi'}`, p.path("order"), p.gate("slot")))
	p.untilLines("order", 60)
	leased := func() int { return ask[[]api.SiteStatus](p.shell, "sites")[0].Leased }
	eventually(t, "tasks are leased ahead", func() bool { return p.status(job).Tasks.Done == 59 && leased() > 0 })
	before := leased()
	first := p.as("bo", "--user", "bo").submit(fmt.Sprintf(`{run: echo newcomer >> %s, priority: -5}`, p.path("order")))
	eventually(t, "the site has heard of the newcomer", func() bool { return leased() > before })
	p.open("slot")
	p.finish(first)
	if at := slices.Index(p.lines("order"), "newcomer"); at != 60 {
		t.Errorf("with %d tasks leased, %d went before the newcomer's", before, at-60)
	}
}

// BenchmarkAMillionQueuedTasks times whole commands, from the program's start to its exit.
func BenchmarkAMillionQueuedTasks(b *testing.B) {
	dir := b.TempDir()
	command := func(line string) *exec.Cmd {
		cmd := exec.Command(program, strings.Fields(line)...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GAGGLE_TOKEN_FILE=pool/admin.token")
		return cmd
	}
	run := func(b *testing.B, line string) {
		if out, err := command(line).CombinedOutput(); err != nil {
			b.Fatalf("gaggle %s: %v\n%s", line, err, out)
		}
	}
	run(b, "queue init pool")
	queue := command("queue serve pool/replica-0")
	if err := queue.Start(); err != nil {
		b.Fatal(err)
	}
	defer func() { _, _ = queue.Process.Kill(), queue.Wait() }()
	run(b, "submit --for n=1..1000000 -- true")
	for _, line := range []string{"status", "status 1", "tasks 1 --limit 1000", "tasks 1 --state failed", "why 1"} {
		b.Run(line, func(b *testing.B) {
			for b.Loop() {
				run(b, line)
			}
			b.ReportMetric(b.Elapsed().Seconds()*1000/float64(b.N), "ms/op")
		})
	}
}

func TestANewcomerDoesNotWaitAtASiteThatFreesNoSlot(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	ada := p.as("ada", "--user", "ada")
	for _, site := range []string{"stuck-a", "brisk", "stuck-b"} {
		p.addPilots(1, site)
	}
	job := ada.submit(`{for: {n: 1..100000}, run: 'if [ $GAGGLE_SITE = brisk ]; then sleep 0.1; else sleep 600; fi'}`)
	p.until(job, "every site works", func(c api.Counts) bool { return c.Running == 3 && c.Done > 5 })
	for i, who := range []*pool{p.as("bo", "--user", "bo"), p.as("cy", "--user", "cy"), ada} {
		first := who.submit(`{run: 'true', priority: 1}`)
		before := p.status(job).Tasks.Done
		eventually(t, "the urgent task has run, or very many others have", func() bool {
			return p.status(first).State == api.JobDone || p.status(job).Tasks.Done > before+100
		})
		if t.Logf("%d tasks ended meanwhile", p.status(job).Tasks.Done-before); p.status(first).State != api.JobDone {
			t.Errorf("urgent task %d was passed over at 100 free slots", i)
		}
	}
}
