package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAPilotOffersOnlyItsShare(t *testing.T) {
	t.Parallel()
	var allowed unix.CPUSet
	must(t, unix.SchedGetaffinity(0, &allowed))
	if _, err := exec.LookPath("taskset"); err != nil || allowed.Count() < 2 {
		t.Skip("needs taskset and two cores")
	}
	core := 0
	for !allowed.IsSet(core) {
		core++
	}
	p := newPool(t, 1)
	confined := p.with("SLURM_JOB_ID=1", "SLURM_MEM_PER_NODE=300", "CUDA_VISIBLE_DEVICES=5")
	confined.prefix = []string{"taskset", "--cpu-list", fmt.Sprint(core)}
	confined.start("pilot", "--token", "pool/pilot.token", "--site", "east", "--dir", "scratch")
	eventually(t, "the pilot has joined", func() bool { return len(p.livePilots()) == 1 })
	if pilot := p.livePilots()[0]; pilot.Cpus != 1 || pilot.MemoryBytes > 300<<20 || pilot.GPUs != 1 || pilot.Attributes["Speed"] == "" {
		t.Errorf("the pilot offers %+v", pilot)
	}
}

func TestTasksArePackedByEveryResource(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.shell = p.with("CUDA_VISIBLE_DEVICES=1,0,3,2,4") // more than it is told to offer
	disk := p.statusOf(p.addPilots(1, "east", "--cpus", "6", "--memory", "1G", "--gpus", "4")[0]).DiskBytes
	for i, needs := range []string{"cpus: 3", "memory: 400M", fmt.Sprintf("disk: %dK", disk/1024*2/5), "gpus: 2"} {
		name := fmt.Sprint("packed-", i)
		job := p.submit(fmt.Sprintf("for: {i: 1..3}\n%s\nrun: echo \"$GAGGLE_CPUS $CUDA_VISIBLE_DEVICES\" >> %s; %s", needs, p.path(name), p.gate(name)))
		p.untilLines(name, 2)
		if i > 0 {
			// What waits for a resource does not hold up a task without need of it, though it is more urgent.
			p.finish(p.submit("priority: -1\nrun: '[ -z \"$CUDA_VISIBLE_DEVICES\" ]'"))
		}
		started := p.lines(name)
		p.open(name)
		p.finish(job)
		tasks := p.tasks(job)
		slices.SortFunc(tasks, func(a, b api.TaskStatus) int { return a.Started.Compare(*b.Started) })
		if third := tasks[2].Started; third.Before(*tasks[0].Finished) && third.Before(*tasks[1].Finished) {
			t.Errorf("with %s three tasks ran at once", needs)
		}
		if i == 3 {
			gpus := slices.Sorted(slices.Values(strings.Split(started[0][2:]+","+started[1][2:], ",")))
			if !slices.Equal(gpus, []string{"0", "1", "2", "3"}) {
				t.Errorf("two tasks had the GPUs %q", started)
			}
		}
	}
}

func TestSmallTasksDoNotStarveAWideOne(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "3")
	blocker := p.submit("run: " + p.gate("blocker"))
	p.untilRunning(blocker, 1)
	wide := p.submit("cpus: 3\nrun: 'true'")
	small := p.submit("for: {i: 1..2000}\nrun: sleep 0.$((i % 3 + 1))")
	p.open("blocker")
	p.finish(wide)
	if done := p.status(small).Tasks.Done; done > 1000 {
		t.Errorf("%d later tasks went first", done)
	}
	p.until(small, "the small tasks run", func(c api.Counts) bool { return c.Done > 0 })
}

func TestUseIsRecordedAndLimitsAreNamed(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "4")
	job := p.submit(`steps:
  modest: {run: 'dd if=/dev/zero bs=40M count=1 | sha256sum', memory: 200M}
  memory: {run: 'dd if=/dev/zero bs=80M count=1 | sleep 100', memory: 30M}
  disk: {run: 'head -c 3000000 /dev/urandom > $TMPDIR/x; sleep 100', disk: 1M}
  time: {run: sleep 100, time: 1s}`)
	p.untilEnded(job)
	tasks := p.tasks(job)
	if modest := tasks[0]; modest.State != api.TaskDone || modest.CPUSeconds <= 0 || modest.PeakMemoryBytes < 40<<20 || modest.PeakMemoryBytes > 200<<20 {
		t.Errorf("the modest task is %+v", modest)
	}
	for _, task := range tasks[1:] {
		if task.State != api.TaskFailed || task.Attempts != 1 || !strings.Contains(task.Reason, task.Step+" limit") {
			t.Errorf("%s is %s after %d attempts: %s", task.ID, task.State, task.Attempts, task.Reason)
		}
	}
}

func TestAnUnfitNodeOrBadPolicyTakesNoWork(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	pilot := []string{"pilot", "--token", "pool/pilot.token", "--site", "east", "--dir"}
	p.fails(2, "no cvmfs", append(pilot, "scratch", "--check", p.write("a check", "#!/bin/sh\necho no cvmfs >&2; exit 1"))...)
	p.fails(2, "cannot write in the scratch folder", append(pilot, "a check/below")...)
	p.fails(2, "--suspend", append(pilot, "scratch", "--suspend", "LoadAvg >")...)
	if live := p.livePilots(); len(live) > 0 {
		t.Errorf("these have joined: %+v", live)
	}
	p.addPilots(1, "east", "--check", "test -d /")
}

// failsOn returns a job whose tasks fail at once on some pilots. Elsewhere they wait until so many have.
func (p *pool) failsOn(broken []*process, tasks, failures int) string {
	var ids []string
	for _, pilot := range broken {
		ids = append(ids, string(p.idOf(pilot)))
	}
	p.write("failures", "")
	return fmt.Sprintf("for: {i: 1..%d}\nrun: |\n  case $GAGGLE_PILOT in %s) echo $i >> %s; exit 1; esac\n  until [ $(wc -l < %[3]s) -ge %d ]; do sleep 0.1; done\n  sleep 0.1",
		tasks, strings.Join(ids, "|"), p.path("failures"), failures)
}

// asideFor returns what is left of a pilot's time aside.
func (p *pool) asideFor(pilot *process) time.Duration {
	return time.Until(p.statusOf(pilot).AsideUntil)
}

func TestANodeThatFailsEveryTaskIsSetAside(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	good, broken := p.addPilots(1, "east", "--cpus", "2")[0], p.addPilots(1, "east")
	p.runFailing(p.failsOn(broken, 24, 5))
	if p.asideFor(broken[0]) <= 0 || p.asideFor(good) > 0 || !strings.Contains(p.gaggle("pilots"), "set aside") {
		t.Errorf("the pilots are:\n%s", p.gaggle("pilots"))
	}
	if isLong() {
		eventually(t, "it has served its time", func() bool { return p.asideFor(broken[0]) < 0 })
	} else {
		p.gaggle("unban", "--pilot", string(p.idOf(broken[0])))
	}
	p.runFailing(p.failsOn(broken, 8, 4))
	if left := p.asideFor(broken[0]); left <= sized(0, time.Minute) {
		t.Errorf("the second time it is set aside for %v", left)
	}
}

// runFailing demands that a job succeeds although it has no retries.
func (p *pool) runFailing(file string) {
	p.t.Helper()
	job := p.submit(file)
	p.untilEnded(job)
	p.finish(job)
}

func TestABrokenSiteIsSetAside(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "2")
	p.runFailing(p.failsOn(p.addPilots(3, "west", "--cpus", "2"), 24, 12))
	for _, site := range ask[[]api.SiteStatus](p.shell, "sites") {
		if site.AsideUntil.After(time.Now()) != (site.Name == "west") {
			t.Errorf("the sites are:\n%s%s", p.gaggle("sites"), p.gaggle("pilots"))
		}
	}
}

func TestTasksThatFailByThemselvesRunOnceAndBanNobody(t *testing.T) {
	t.Parallel()
	for name, fails := range map[string]string{"all": "1", "every third": "i % 3 == 0", "the first half": "i <= 20"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			pilots := p.addPilots(2, "east")
			job := p.submit(p.stamped(40, "[ $(("+fails+")) = 0 ] || exit 1; sleep 0.05"))
			p.untilEnded(job)
			if p.checkNoRestart(); len(p.lines("started")) != 40 {
				t.Errorf("%d tasks started", len(p.lines("started")))
			}
			for _, pilot := range pilots {
				if p.asideFor(pilot) > 0 {
					t.Errorf("the pilots are:\n%s", p.gaggle("pilots"))
				}
			}
		})
	}
}

func TestANodesOwnerHasTheirWay(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	set := func(name string, busy int) {
		must(t, os.Rename(p.write("new", fmt.Sprintf("Busy = %d\n", busy)), p.path(name)))
	}
	owned := func(name string, args ...string) *process {
		set(name, 0)
		return p.addPilots(1, "east", append(args, "--attr", "Desk="+name, "--probe", "cat "+p.path(name), "--probe-every", "0.1s", "--suspend", "Busy >= 2")...)[0]
	}
	// waiter is a task that prefers a desk, notes its process id, and waits there.
	waiter := func(desk string) (job int64, stopped func() bool) {
		p.gaggle("ban", "--pilot", string(p.livePilots()[slices.IndexFunc(p.livePilots(), func(l api.PilotStatus) bool { return l.Attributes["Desk"] == "" })].ID))
		job = p.submit(fmt.Sprintf("requirements: Desk =?= %q || Desk =?= undefined\nrun: '[ $GAGGLE_ATTEMPT = 2 ] || { echo $$ > %s; exec sleep 600; }'", desk, p.path(desk+".pid")))
		p.untilLines(desk+".pid", 1)
		p.gaggle("unban", "--site", "east")
		return job, func() bool {
			stat, _ := os.ReadFile("/proc/" + p.lines(desk + ".pid")[0] + "/stat")
			return strings.Contains(string(stat), ") T ")
		}
	}
	movedBy := func(job int64, why string) {
		p.finish(job)
		if task := p.tasks(job)[0]; len(task.Earlier) != 1 || !strings.Contains(task.Earlier[0].Reason, why) || task.Pilot == task.Earlier[0].Pilot {
			t.Errorf("the task is %+v, want it moved because of %q", task, why)
		}
	}
	p.addPilots(1, "east")
	first := owned("first", "--accept", "Busy == 0 && TARGET.Project =!= \"noisy\"", "--resume", "Busy == 0", "--evict", "Busy >= 3")
	owned("second", "--max-suspend", "1s")

	job, stopped := waiter("first")
	set("first", 2)
	eventually(t, "the task is suspended", stopped)
	set("first", 0)
	eventually(t, "the task is resumed", func() bool { return !stopped() })
	set("first", 3)
	movedBy(job, "wanted the node back")
	untilDead(t, p.lines("first.pid"))

	set("first", 1)
	const there = "requirements: Desk =?= \"first\"\nrun: 'true'\n"
	noisy, quiet := p.submit(there+"attributes: {Project: '\"noisy\"'}"), p.submit(there)
	job, _ = waiter("second")
	set("second", 2)
	movedBy(job, "suspended for 1s")
	if done := p.status(quiet).Tasks.Done; done > 0 || strings.Count(first.log(), "resuming") != 1 {
		t.Errorf("%d tasks ran before --resume held:\n%s", done, first.log())
	}
	set("first", 0)
	p.finish(quiet)
	if task := p.tasks(noisy)[0]; task.Attempts > 0 {
		t.Errorf("a task that --accept refuses is %+v", task)
	}
}

func TestDrainBanAndUnban(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	east, west := p.addPilots(2, "east"), p.addPilots(1, "west")[0]
	ranOnlyOn := func(pilot *process) {
		t.Helper()
		job := p.submit("for: {i: 1..6}\nrun: sleep 0.05")
		p.finish(job)
		for _, task := range p.tasks(job) {
			if task.Pilot != p.idOf(pilot) {
				t.Errorf("%s ran on %s at %s", task.ID, task.Pilot, task.Site)
			}
		}
	}
	banned := string(p.idOf(east[0]))
	p.gaggle("ban", "--site", "west")
	p.gaggle("ban", "--pilot", banned[len(banned)-8:])
	ranOnlyOn(east[1])
	waiting := p.submit("sites: [west]\nrun: 'true'")
	if why := p.gaggle("why", text(waiting)); !strings.Contains(why, "ban") {
		t.Errorf("why does not name the ban:\n%s", why)
	}
	p.gaggle("unban", "--site", "west")
	p.finish(waiting)
	if r := p.try("ban", "--pilot", "nobody-at-all"); r.status == 0 || !strings.Contains(r.stderr, "0 live pilots") {
		t.Errorf("banning nobody gave %+v", r)
	}

	p.gaggle("unban", "--pilot", banned)
	job := p.submit(p.stamped(6, p.gate("drained")))
	p.untilRunning(job, 3)
	p.gaggle("drain", "--site", "east")
	p.open("drained")
	for _, pilot := range east {
		if status := pilot.wait(); status != 0 || !strings.Contains(pilot.log(), "drained") {
			t.Errorf("a drained pilot ended with status %d:\n%s", status, pilot.log())
		}
	}
	p.checkStamps(job)
	p.checkNoRestart()
	ranOnlyOn(west)
}

func TestAContainerRunsOnAPilotThatHasPodman(t *testing.T) {
	busybox, err := exec.LookPath("busybox")
	if _, noPodman := exec.LookPath("podman"); err != nil || noPodman != nil {
		t.Skip("needs podman, and a static busybox to make an image from")
	}
	if !inOwnNamespaces(t) {
		return
	}
	// Only crun keeps a container of root's within the limits of whoever runs the tests, and it refuses hybrid cgroups.
	must(t, syscall.Mount("none", "/sys/fs/cgroup", "cgroup2", 0, ""))
	for _, dir := range []string{"/run", "/var/lib", "/dev/shm"} {
		must(t, syscall.Mount("none", dir, "tmpfs", 0, ""))
	}
	p := newPool(t, 1)
	p.shell = p.with("GAGGLE_CONTAINERS=", "HOME=/run",
		"CONTAINERS_STORAGE_CONF="+p.write("storage.conf", "[storage]\ndriver='vfs'\ngraphroot='/run/g'\nrunroot='/run/r'\n"),
		"CONTAINERS_CONF="+p.write("containers.conf", "[containers]\ndefault_ulimits=['nofile=1024:1024','nproc=1024:1024']\n[engine]\nruntime='crun'\n"))
	setup := exec.Command("sh", "-c", `mkdir -p image/bin && cd image && cp "$0" bin/ && ln -s busybox bin/sh && ln -s busybox bin/cat &&
		echo image > marker && tar c . | podman import - localhost/test`, busybox)
	setup.Dir, setup.Env = p.dir, append(os.Environ(), p.env...)
	if out, err := setup.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	p.runContained("image\n")
}

func TestAContainerRunsOnAPilotThatHasAStandInForApptainer(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.write("bin/apptainer", `#!/bin/sh
[ $1 != pull ] || { echo $3 > $2; exit; }
for word; do case $word in *.sif) /bin/cat $word in > out; esac; done`)
	p.write("bin/podman", "#!/bin/sh\necho 'Error: cannot set up namespace' >&2; exit 125") // it would be preferred if it worked
	p.shell = p.with("GAGGLE_CONTAINERS=", "PATH="+p.path("bin"))
	p.runContained("docker://localhost/test\n")
}

// runContained runs a task in the image localhost/test, whose file /marker holds a text.
func (p *pool) runContained(marker string) {
	p.t.Helper()
	without := *p
	without.shell = p.with("PATH=/nowhere")
	without.addPilots(1, "east")
	p.write("in", "input\n")
	job := p.submit("container: localhost/test\ninputs: [in]\nrun: cat /marker in > out\noutputs: [out]")
	p.finish(p.submit("run: 'true'"))
	p.addPilots(1, "east")
	p.wantFile(p.fetchResults(job)+"/out", marker+"input\n")
	if task := p.tasks(job)[0]; task.Attempts != 1 {
		p.t.Errorf("the task is %+v, want it to have waited for the right pilot", task)
	}
}
