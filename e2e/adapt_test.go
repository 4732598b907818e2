package e2e

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// expand fills in a job file: @NAME is a file in the pool's folder, and WAIT(NAME) waits for that gate.
func (p *pool) expand(job string) string {
	job = regexp.MustCompile(`WAIT\([\w$-]+\)`).ReplaceAllStringFunc(job, func(call string) string { return p.gate(call[5 : len(call)-1]) })
	return strings.ReplaceAll(job, "@", p.dir+"/")
}

// untilAttempt waits until a job's first task runs for the nth time.
func (p *pool) untilAttempt(job int64, n int) {
	p.t.Helper()
	eventually(p.t, fmt.Sprint("attempt ", n, " runs"), func() bool {
		task := p.tasks(job)[0]
		return task.State == api.TaskRunning && task.Number == n
	})
}

// wantLog waits for a job, and checks what its first task printed.
func (p *pool) wantLog(job int64, want string) api.TaskStatus {
	p.t.Helper()
	p.finish(job)
	task := p.tasks(job)[0]
	if got := p.gaggle("logs", task.ID.String()); got != want {
		p.t.Errorf("the task printed %q, want %q, after %+v", got, want, task.Earlier)
	}
	return task
}

func TestTheAdaptiveExamplesRun(t *testing.T) {
	for name, want := range map[string][2]string{
		"checkpoint/job.yaml": {"longest.txt", "26623 takes 307 steps\n"},
		"checkpoint/job.sub":  {"longest.txt", "26623 takes 307 steps\n"},
		"migrate/job.yaml":    {"median.txt", "median 50000, on 2 cores\n"},
		"max-memory/job.yaml": {"length.txt", "67108864\n"},
		"attr/job.yaml":       {"square-345", "119025\n"},
		"split/job.yaml":      {"total.txt", "78498\n"},
		"each/job.yaml":       {"perfect.txt", "6: 2^1 x 3\n28: 2^2 x 7\n496: 2^4 x 31\n8128: 2^6 x 127\n"},
		"backup/job.yaml":     {"square-4", "16 by attempt 2\n"},
		"temp/job.yaml":       {"sum-60000", "1800030000\n"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newShell(t)
			must(t, os.CopyFS(s.path("examples"), os.DirFS("../examples")))
			s.gaggle(strings.Fields(regexp.MustCompile(`#   gaggle (.*)`).FindStringSubmatch(s.read("examples/" + name))[1])...)
			s.wantFile("results/"+want[0], want[1])
		})
	}
}

func TestOnlyAWholeCheckpointReachesAnotherSite(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	first := p.addPilots(1, "a")[0]
	job := p.submit(p.expand(`checkpoint: [one, deep]
run: |
  [ $GAGGLE_ATTEMPT = 1 ] || { echo $GAGGLE_SITE $(cat one deep/er/two) $(ls deep); exit; }
  mkdir -p deep/er deep/empty; echo whole > one; echo whole > deep/er/two
  echo checkpoint >> $GAGGLE_CONTROL; echo progress 0.1 >> $GAGGLE_CONTROL
  WAIT(saved)
  for file in one deep/er/two; do
    echo later > one; echo later > deep/er/two
    kill -STOP $(cat @pilot)
    echo checkpoint >> $GAGGLE_CONTROL; echo half > $file; echo progress 0.2 >> $GAGGLE_CONTROL
    kill -CONT $(cat @pilot)
    sleep 0.5
  done
  echo >> @torn; sleep 1000
`))
	p.write("pilot", strconv.Itoa(first.pid()))
	eventually(t, "the queue has the checkpoint", func() bool { return len(p.tasks(job)[0].Checkpoint) > 0 })
	p.open("saved")
	eventually(t, "the files are torn", func() bool { _, err := os.Stat(p.path("torn")); return err == nil })
	p.addPilots(1, "b")
	first.stop() // the task does not catch SIGTERM
	task := p.wantLog(job, "b whole whole empty er\n")
	if len(task.Checkpoint) > 0 {
		t.Errorf("a task that is done keeps the checkpoint %v", task.Checkpoint)
	}
}

func TestACheckpointOfALeaseThatIsOverIsRefused(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a")
	worker := p.addPilots(1, "a", "--attr", "First=true")[0]
	job := p.submit(p.expand(`checkpoint: [state]
rank: ifThenElse(First =?= true, 1, 0)
run: |
  case $GAGGLE_ATTEMPT in
  1) trap 'echo stale > state; exit' TERM; WAIT(frozen); echo stale > state; echo checkpoint >> $GAGGLE_CONTROL; sleep 1000 & wait;;
  2) echo fresh > state; echo checkpoint >> $GAGGLE_CONTROL; sleep 1000;;
  3) cat state;;
  esac
`))
	p.untilAttempt(job, 1)
	worker.signal(syscall.SIGSTOP)
	p.open("frozen")
	p.gaggle("cancel", text(job))
	p.gaggle("retry", text(job))
	p.untilAttempt(job, 2)
	eventually(t, "the queue has a checkpoint", func() bool { return len(p.tasks(job)[0].Checkpoint) > 0 })
	worker.signal(syscall.SIGCONT)
	worker.stop()
	p.gaggle("migrate", text(job))
	p.wantLog(job, "fresh\n")
}

// signalTree signals a process and all below it, parents first, as a batch system ends a job.
func signalTree(pid int, signal syscall.Signal) {
	pids := []int{pid}
	for i := 0; i < len(pids); i++ {
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pids[i]))
		for _, thread := range threads {
			children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%s/children", pids[i], thread.Name()))
			for child := range strings.FieldsSeq(string(children)) {
				n, _ := strconv.Atoi(child)
				pids = append(pids, n)
			}
		}
	}
	for _, pid := range pids {
		_ = syscall.Kill(pid, signal) // it may have ended
	}
}

func TestATaskSavesItsWorkOnSIGTERM(t *testing.T) {
	const saver = `trap 'sleep 0.3; echo saved > state; exit CODE' TERM; echo $$ >> @began; sleep 1000 & wait`
	for name, end := range map[string]func(*pool, *process, int64){
		"to the pilot":     func(_ *pool, pilot *process, _ int64) { pilot.stop() },
		"to the whole job": func(_ *pool, pilot *process, _ int64) { signalTree(pilot.pid(), syscall.SIGTERM) },
		"from migrate":     func(p *pool, _ *process, job int64) { p.gaggle("migrate", text(job)) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			pilot := p.addPilots(1, "a", "--cpus", "4")[0]
			for _, code := range []string{"0", "143"} {
				p.write("exit-"+code, p.expand("#!/bin/sh\n"+strings.Replace(saver, "CODE", code, 1)))
			}
			job := p.submit(p.expand(`checkpoint: [state]
for: {how: [exec @exit-0, exec @exit-143, @exit-0, none]}
run: |
  [ $GAGGLE_ATTEMPT = 1 ] || { cat state || echo nothing; exit; }
  [ "$how" != none ] || { echo half > state; echo $$ >> @began; sleep 1000; }
  $how
  exit 9
`))
			p.untilLines("began", 4)
			p.untilRunning(job, 4)
			p.addPilots(1, "b", "--cpus", "4")
			before := p.tasks(job)[0].Pilot
			end(p, pilot, job)
			p.finish(job)
			for i, task := range p.tasks(job) {
				want := []string{"saved\n", "saved\n", "saved\n", "nothing\n"}[i]
				if got := p.gaggle("logs", task.ID.String()); got != want || task.Attempts != 2 || task.Pilot == before {
					t.Errorf("%s printed %q on %s, want %q on another pilot, after %+v", task.ID, got, task.Pilot, want, task.Earlier)
				}
			}
		})
	}
}

// outliveWallTimes runs a task of so many steps of half a second on pilots that each live a short time.
func outliveWallTimes(t *testing.T, steps int, life time.Duration, saving string) {
	p := newPool(t, 1)
	job := p.submit(p.expand(fmt.Sprintf(`checkpoint: [state]
run: |
  state="0 0"; [ ! -e state ] || read -r state < state
  save() { echo "$state" > new; mv new state; }
  trap 'save; exit' TERM; [ %[2]s = signal ] || trap - TERM
  while set -- $state; [ $1 -lt %[1]d ]; do
    echo $1 >> @steps
    sleep 0.5 && state="$(($1 + 1)) $(($2 + $1))"
    [ %[2]s = signal ] || [ $(($1 %% 4)) != 3 ] || { save; echo checkpoint >> $GAGGLE_CONTROL; }
  done
  echo $state
`, steps, saving)))
	began, pilots := time.Now(), 0
	for ; p.status(job).State == api.JobActive && pilots < 100; pilots++ {
		pilot := p.startPilot("site-"+strconv.Itoa(pilots%2), "--walltime", life.String())
		eventually(t, "the pilot or the job has ended", func() bool { return !pilot.running() || p.status(job).State != api.JobActive })
	}
	task := p.wantLog(job, fmt.Sprintln(steps, steps*(steps-1)/2))
	repeated := len(p.lines("steps")) - steps
	t.Logf("%d pilots, %d attempts, %.1f s; %d of %d steps repeated (%.1f%%)", pilots, task.Attempts, time.Since(began).Seconds(), repeated, steps, 100*float64(repeated)/float64(steps))
	if task.Attempts < 2 || (saving == "signal" && repeated >= task.Attempts) || (steps > 100 && repeated >= steps/5) {
		t.Errorf("%d steps were repeated in %d attempts", repeated, task.Attempts)
	}
}

func TestATaskOutlivesItsPilotsWallTimes(t *testing.T) {
	t.Parallel()
	outliveWallTimes(t, 10, 4*time.Second, "signal")
}

func TestAMinutesWorkOnPilotsOfFifteenSeconds(t *testing.T) {
	long(t)
	for _, saving := range []string{"signal", "line"} {
		t.Run(saving, func(t *testing.T) {
			t.Parallel()
			outliveWallTimes(t, 120, 15*time.Second, saving)
		})
	}
}

func TestEachKindOfMigration(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--attr", "Power=1")
	moved := func(job int64, log, reason string) {
		t.Helper()
		task := p.wantLog(job, log)
		if len(task.Earlier) != 1 || task.Earlier[0].Pilot == task.Pilot || !strings.Contains(task.Earlier[0].Reason, reason) {
			t.Errorf("%s ended on %s after %+v, want one attempt elsewhere that says %q", task.ID, task.Pilot, task.Earlier, reason)
		}
	}

	const mover = "checkpoint: [state]\nrank: Power\nrun: |\n  cat state && exit\n  trap 'echo moved > state; exit' TERM; echo $$ >> @began; sleep 1000 & wait\n"
	job := p.submit(p.expand(mover + "migrate: {rank_gain: 5}"))
	p.untilLines("began", 1)
	p.addPilots(1, "a", "--attr", "Power=3")
	p.addPilots(1, "a", "--attr", "Power=10", "--cpus", "2")
	moved(job, "moved\n", "moved to another pilot")

	moved(p.submit(`migrate: {min_progress: 0.5, per: 1s}
run: |
  [ $GAGGLE_ATTEMPT = 2 ] || for i in $(seq 1000); do echo progress ${i}e-3 >> $GAGGLE_CONTROL; sleep 0.2; done
  echo quick`), "quick\n", "progress grew by less than 0.5 in 1s")

	moved(p.submit(`rank: -Power
run: |
  [ $GAGGLE_CPUS = 2 ] || { echo migrate cpus=2 >> $GAGGLE_CONTROL; sleep 1000; }
  echo $GAGGLE_CPUS`), "2\n", "asked to move")

	job = p.submit(`migrate: {min_progress: 0.01, per: 3s}
run: |
  printf 'migrate cpus=-1\nmigrate gpus\nprogress x\ncheckpoint\nattr Cpus = 99\n' >> $GAGGLE_CONTROL
  for i in $(seq 8); do echo progress 0.$i >> $GAGGLE_CONTROL; sleep 0.5; done
  echo $GAGGLE_ATTEMPT`)
	task := p.wantLog(job, "1\n")
	if log := p.gaggle("logs", "--stderr", task.ID.String()); strings.Count(log, "gaggle: ignored the control line") != 5 {
		t.Errorf("five bad lines give the log\n%s", log)
	}
}

func TestMemoryDoublesUpToItsCap(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--memory", "1G")
	job := p.submit(`{memory: 40M, max_memory: 100M, run: "awk 'BEGIN { s = 1; while (length(s) < 2^27) s = s s; system(\"sleep 1000\") }'"}`)
	p.fails(1, "memory limit of 100 MiB", "wait", text(job))
	if task := p.tasks(job)[0]; len(task.Earlier) != 2 || !strings.Contains(task.Earlier[1].Reason, "limit of 80 MiB") {
		t.Errorf("the earlier attempts were %+v, want those with 40 and 80 MiB", task.Earlier)
	}
}

func TestAnAttributeIsForItsUserOnly(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(2, "a")
	p.write("ada.token", p.gaggle("token", "create", "--user", "ada"))
	run := func(job string, args ...string) api.TaskStatus {
		id := p.submit(job, args...)
		p.finish(id)
		return p.tasks(id)[0]
	}
	where := run(`run: echo "attr Measured = 7" >> $GAGGLE_CONTROL`, "--token", "ada.token").Pilot
	for _, wish := range []string{"requirements: Measured == 7", "rank: Measured"} {
		if got := run("run: 'true'\n"+wish, "--token", "ada.token").Pilot; got != where {
			t.Errorf("with %s her task ran on %s, want %s", wish, got, where)
		}
	}
	run(fmt.Sprintf("run: 'true'\nrequirements: Measured =?= undefined && Name == %q", where))
}

// checkChunks demands that the committed chunks of a step, and the files that they made, cover each item once.
func (p *pool) checkChunks(job int64, items int64) {
	p.t.Helper()
	next := int64(0)
	tasks := slices.DeleteFunc(p.tasks(job), func(task api.TaskStatus) bool { return task.Chunk == nil })
	slices.SortFunc(tasks, func(a, b api.TaskStatus) int { return int(a.Chunk.First - b.Chunk.First) })
	for _, task := range tasks {
		checkOneResult(p.t, task)
		if want := fmt.Sprint("part-", next, "-", task.Chunk.Last); task.Chunk.First != next || len(task.Outputs) != 1 || task.Outputs[0].Name != want {
			p.t.Fatalf("%s has the items %v and made %v, want %s", task.ID, task.Chunk, task.Outputs, want)
		}
		next = task.Chunk.Last + 1
	}
	if next != items {
		p.t.Errorf("the chunks end before item %d, want %d", next, items)
	}
}

// killAWorker kills a worker that runs a task, starts another, and waits until the loss is known.
func (p *pool) killAWorker() {
	p.t.Helper()
	eventually(p.t, "a task runs on a worker", func() bool {
		for _, pilot := range p.livePilots() {
			if process := p.pilots[pilot.PID]; pilot.Running > 0 && !pilot.Master && process.running() {
				process.kill()
				p.startPilot(pilot.Site)
				return true
			}
		}
		return false
	})
	eventually(p.t, "the queue lists no dead pilot", func() bool {
		return !slices.ContainsFunc(p.livePilots(), func(pilot api.PilotStatus) bool { return !p.pilots[pilot.PID].running() })
	})
}

func TestEveryItemIsInOneChunkUnderKills(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(3, "a")
	job := p.submit(p.expand(`steps:
  list:
    split: {over: 0..2999, target: 500ms}
    run: |
      seq $first $last > part-$first-$last; echo $first >> @began
      [ $last -lt 500 ] || WAIT(worker)
      [ $last -lt 1500 ] || WAIT(master)
      sleep $((3 * (last - first)))e-3
    outputs: [part-$first-$last]
  join: {run: "cat part-* | sort -n | cksum > sum; seq 0 2999 | cksum | cmp - sum", inputs: [part-*]}
`))
	stuckAt := func(item int64) {
		eventually(t, "all pilots wait", func() bool {
			return len(slices.DeleteFunc(p.tasks(job), func(task api.TaskStatus) bool {
				return task.State != api.TaskRunning || task.Chunk.Last < item
			})) == 3
		})
	}
	stuckAt(500)
	p.killAWorker()
	p.open("worker")
	stuckAt(1500)
	p.pilots[p.masters("a")[0].PID].kill()
	p.open("master")
	p.finish(job)
	p.checkChunks(job, 3000)
}

func TestSplitOnPilotsThatDifferTenfold(t *testing.T) {
	long(t)
	const items = 200_000
	p := newPool(t, 1)
	p.addPilots(8, "a")
	total := 0
	for i, pilot := range p.livePilots() {
		perSecond := 100 + 900*i/7
		p.write("speed-"+string(pilot.ID), fmt.Sprintln(perSecond))
		total += perSecond
	}
	const work = `read speed < @speed-$GAGGLE_PILOT; sleep $(((last - first + 1) * 1000000 / speed))e-6; : > part-$first-$last`
	ideal := float64(items) / float64(total)
	measure := func(name, file string) (job int64, over float64) {
		job = p.submit(p.expand(file))
		status := ask[api.JobStatus](p.shell, "wait", text(job))
		took := status.Finished.Sub(status.Submitted).Seconds()
		t.Logf("%s: %.1f s in %d tasks, %.1f%% over the ideal %.1f s", name, took, status.Tasks.Done, 100*(took/ideal-1), ideal)
		return job, took/ideal - 1
	}
	job, over := measure("split", fmt.Sprintf("split: {over: 0..%d, target: 5s}\noutputs: [part-$first-$last]\nrun: |\n  %s", items-1, work))
	if p.checkChunks(job, items); over > 0.1 {
		t.Errorf("split took %.1f%% more than the ideal", 100*over)
	}
	for _, n := range []int{8, 80} {
		measure("equal chunks", fmt.Sprintf("for: {i: 0..%d}\nrun: |\n  first=$((i * %d)); last=$((first + %[2]d - 1)); %s", n-1, items/n, work))
	}
}

// pipeline has three stages. Task i of the first makes i files, and the last of those tasks waits for the gate "first".
const pipeline = `steps:
  make:
    for: {i: 0..4}
    run: |
      [ $i != 4 ] || WAIT(first)
      [ ! -e @break-$i ] || exit 1
      for k in $(seq $i); do echo $i$k > $i-$k.raw; done
    outputs: ["$i-*.raw"]
  double:
    for: {f: {each: "*.raw"}}
    run: |
      [ $f != 3-2.raw ] || WAIT(second)
      [ ! -e @break-$f ] || exit 1
      echo $((2 * $(cat $f))) > $f.double
    outputs: [$f.double]
  label:
    for: {g: {each: "*.double"}}
    run: echo $g $(cat $g) > $g.line
    outputs: [$g.line]
  gather:
    run: cat *.line
    inputs: ["*.line"]
`

func (p *pool) untilStep(job int64, step int, what string, holds func(api.Counts) bool) {
	p.t.Helper()
	eventually(p.t, what, func() bool { return holds(p.status(job).Steps[step].Tasks) })
}

func (p *pool) checkPipeline(job int64) {
	p.t.Helper()
	want := ""
	for i := range 5 {
		for k := 1; k <= i; k++ {
			want += fmt.Sprintf("%d-%d.raw.double %d\n", i, k, 2*(10*i+k))
		}
	}
	if status := p.finish(job); status.Tasks != (api.Counts{Done: 5 + 10 + 10 + 1}) {
		p.t.Errorf("the job ends with %+v, want one task for each file", status.Tasks)
	}
	if got := p.gaggle("logs", text(job)+"/gather/0"); got != want {
		p.t.Errorf("gathered\n%swant\n%s", got, want)
	}
}

func TestAPipelineStreamsUnderKills(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(3, "a")
	job := p.submit(p.expand(pipeline))
	p.untilStep(job, 2, "the last stage has done all it can", func(c api.Counts) bool { return c.Done == 5 })
	if first := p.status(job).Steps[0].Tasks; first.Done != 4 {
		t.Errorf("the first stage has %+v, want one task still to end", first)
	}
	p.killAWorker()
	p.replicas[0].kill()
	p.serve(0)
	p.open("first")
	p.untilStep(job, 1, "the last files have their tasks", func(c api.Counts) bool { return c.Total() == 10 })
	p.pilots[p.masters("a")[0].PID].kill()
	p.open("second")
	p.checkPipeline(job)
}

func TestAPipelineThroughFailureHoldCancelAndRetry(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--cpus", "4")
	p.write("break-2", "")
	p.write("break-3-1.raw", "")
	job := p.submit(p.expand(pipeline))
	id := text(job)
	p.until(job, "all that can has run", func(c api.Counts) bool { return c.Failed == 2 && c.Done == 7 && c.Running == 2 })

	p.gaggle("hold", id+"/double")
	p.gaggle("cancel", id+"/label")
	p.open("first")
	p.open("second")
	p.until(job, "new files wait under the hold", func(c api.Counts) bool { return c.Held == 4 && c.Running+c.Ready == 0 })
	p.gaggle("release", id)
	p.fails(1, "failed", "wait", id)
	if label := p.status(job).Steps[2].Tasks; label.Done != 2 {
		t.Errorf("the cancelled step has %+v, want only the two tasks from before", label)
	}

	must(t, os.Remove(p.path("break-2")))
	must(t, os.Remove(p.path("break-3-1.raw")))
	p.gaggle("retry", id)
	p.checkPipeline(job)
}

func TestEachFollowsWhatItsProducersMadeLast(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--cpus", "2")
	job := p.submit(`steps:
  make:
    for: {i: 1..2}
    run: sleep 0.$((i * i)); echo $i > $i-$GAGGLE_ATTEMPT.raw
    outputs: ["$i-*.raw"]
  compare:
    for: {f: {each: "*.raw"}}
    run: echo $f of *.raw > $f.out
    inputs: ["*.raw"]
    outputs: [$f.out]
  gather: {run: "cat *.out", inputs: ["*.out"]}
`)
	for _, want := range []string{"1-1.raw of 1-1.raw 2-1.raw\n2-1.raw of 1-1.raw 2-1.raw\n", "1-2.raw of 1-2.raw 2-1.raw\n2-1.raw of 1-2.raw 2-1.raw\n"} {
		p.finish(job)
		if got := p.gaggle("logs", text(job)+"/gather/0"); got != want {
			t.Errorf("gathered %q, want %q", got, want)
		}
		p.gaggle("retry", text(job)+"/make/0")
	}
}

func TestASlowStageHoldsBackTheOneBefore(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--cpus", "2")
	// One task at a time makes one file, and the slow stage stands still, so the counts do not depend on the machine's speed.
	job := p.submit(p.expand(`steps:
  make:
    for: {i: 1..80}
    run: |
      [ $i = 1 ] || WAIT(using)
      echo > $i.raw
    outputs: [$i.raw]
    max_running: 1
  use:
    for: {f: {each: "*.raw"}}
    run: WAIT(fast)
    max_running: 1
`))
	p.untilStep(job, 1, "the slow stage has begun", func(c api.Counts) bool { return c.Running == 1 })
	p.open("using")
	const bound = 64
	p.untilStep(job, 1, "the backlog has passed its bound", func(c api.Counts) bool { return c.Ready > bound })
	// The free core runs another job, so the first stage has had its chances too.
	p.finish(p.submit("for: {i: 1..10}\nmax_running: 1\nrun: 'true'"))
	steps := p.status(job).Steps
	if made, used := steps[0].Tasks, steps[1].Tasks; used.Ready != bound+1 || made.Running != 0 {
		t.Errorf("the stages have %+v and %+v, want the first to stop with %d files waiting", made, used, bound+1)
	}
	p.open("fast")
	p.finish(job)
}

func TestTheFirstOfTwoAttemptsWins(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(2, "a")
	for _, winner := range []int{2, 1} {
		p.write("pids", "")
		job := p.submit(p.expand(fmt.Sprintf(`backup: true
for: {i: 0..2}
run: |
  [ $i != 0 ] || { echo $$ >> @pids; WAIT(%d-$GAGGLE_ATTEMPT); }
  echo $GAGGLE_ATTEMPT`, winner)))
		p.untilLines("pids", 2)
		p.untilAttempt(job, 2)
		p.open(fmt.Sprint(winner, "-", winner))
		task := p.wantLog(job, fmt.Sprintln(winner))
		if checkOneResult(t, task); len(task.Earlier) != 1 || task.Earlier[0].Pilot == task.Pilot {
			t.Errorf("attempt %d on %s won over %+v, want one on another pilot", winner, task.Pilot, task.Earlier)
		}
		eventually(t, "the loser is stopped", func() bool { return !slices.ContainsFunc(p.lines("pids"), alive) })
	}
}

func TestALostTempFileIsMadeAgain(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "a", "--attr", "Maker=false")
	maker := p.addPilots(1, "a", "--attr", "Maker=true")[0]
	job := p.submit(p.expand(`steps:
  make: {run: "echo $GAGGLE_ATTEMPT > a.raw", temp: [a.raw], requirements: Maker}
  wait: {run: "WAIT(lost)", requirements: "!Maker"}
  use: {for: {f: {each: "*.raw"}}, run: "cat $f", after: [wait]}
`))
	p.untilStep(job, 0, "the file is made", func(c api.Counts) bool { return c.Done == 1 })
	maker.kill()
	p.addPilots(1, "a", "--attr", "Maker=true")
	p.open("lost")
	p.finish(job)
	if got := p.gaggle("logs", text(job)+"/use/0"); got != "2\n" {
		t.Errorf("the task read %q, want the file of the second attempt", got)
	}
}

func TestRestartsWithoutProgressComeToAnEnd(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("job.yaml", "{run: echo same > state; exit 85, checkpoint: state, checkpoint_exit_code: 85}")
	s.fails(1, "after 100 attempts, with no new checkpoint", "run", "job.yaml", "--pilots", "1")
}
