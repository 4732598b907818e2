package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// confined runs its test again in namespaces that have only loopback, and says whether this is that
// run. The batch systems' daemons cannot be reached from outside, and all of them end with the test.
func confined(t *testing.T, programs ...string) bool {
	t.Helper()
	if os.Getenv("GAGGLE_CONFINED") != "" {
		return true
	}
	for _, name := range append(programs, "unshare", "ip") {
		if _, err := exec.LookPath(name); err != nil {
			t.Skipf("%s is not installed: see docs/batch-systems.md", name)
		}
	}
	unshare := []string{"--net", "--uts", "--ipc", "--pid", "--fork", "--mount-proc", "--kill-child"}
	if out, err := exec.Command("unshare", append(unshare, "true")...).CombinedOutput(); err != nil {
		t.Skipf("it takes root to make namespaces: %s", out)
	}
	t.Parallel()
	// Grid Engine wants its clients' address to resolve to the host's name, and Slurm a second address.
	hosts := newShell(t).write("hosts", "127.0.0.1 node localhost\n")
	// Logins get an empty home: root's own profile must not run, least of all be killed halfway.
	const enter = `ip link set lo up && ip address add 127.0.0.2/8 dev lo && hostname node && mount --bind "$0" /etc/hosts &&
		mount -t tmpfs tmpfs /run && mkdir /run/root && sed 's|^root:.*|root:x:0:0::/run/root:/bin/sh|' /etc/passwd >/run/passwd &&
		mount --bind /run/passwd /etc/passwd && HOME=/run/root "$@"; exit $?`
	cmd := exec.CommandContext(t.Context(), "unshare", append(unshare, "sh", "-c", enter, hosts, os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")...)
	cmd.Env = append(os.Environ(), "GAGGLE_CONFINED=1", "GAGGLE_PROGRAM="+program)
	out, err := cmd.CombinedOutput()
	if t.Logf("%s", out); err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
		t.Errorf("the confined test did not pass: %v", err)
	}
	return false
}

// sh runs a script that must succeed.
func (s *shell) sh(script string) string {
	s.t.Helper()
	cmd := exec.Command("sh", "-ec", script)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), s.env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return strings.TrimSpace(string(out))
}

// batchSystem is a real one.
type batchSystem struct {
	backend string
	env     []string
	// jobs prints the ids of the jobs that have not ended, and cancel takes one.
	jobs, cancel string
}

func startSlurm(t *testing.T) batchSystem {
	return startSlurmOn(t, "NodeName=node NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000", "slurmd -c")
}

// startSlurmOn takes the lines of slurm.conf that describe the nodes, and a script that starts their daemons.
func startSlurmOn(t *testing.T, nodes, daemons string) batchSystem {
	s := newShell(t)
	// Users other than root must be able to read the configuration.
	s.dir = "/run"
	s.write("slurm.conf", `ClusterName=test
SlurmctldHost=node(127.0.0.1)
SlurmUser=root
AuthInfo=socket=/run/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=/run/slurmctld
SlurmdSpoolDir=/run/slurmd/%n
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd-%n.pid
SlurmctldLogFile=/run/slurmctld.log
SlurmdLogFile=/run/slurmd-%n.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
MailProg=/bin/true
`+nodes+`
PartitionName=short Nodes=ALL Default=YES State=UP
PartitionName=shut Nodes=ALL State=DOWN
`)
	s = s.with("SLURM_CONF=/run/slurm.conf")
	s.sh(`mkdir slurmctld slurmd; head -c 128 /dev/urandom >munge.key; chmod 600 munge.key
		munged --force --key-file=/run/munge.key --socket=/run/munge.socket --pid-file=/run/munge.pid --log-file=/run/munge.log --seed-file=/run/munge.seed
		slurmctld -c; ` + daemons)
	eventually(t, "Slurm's nodes are idle", func() bool { return s.sh("sinfo -h -p short -o %T || true") == "idle" })
	return batchSystem{"slurm", []string{"SLURM_CONF=/run/slurm.conf"}, "squeue -h -o %i", "scancel"}
}

func startGridEngine(t *testing.T) batchSystem {
	env := []string{"SGE_ROOT=/run/sge", "SGE_CELL=default", "SGE_QMASTER_PORT=6444", "SGE_EXECD_PORT=6445"}
	s := newShell(t).with(env...)
	s.sh(`mkdir -p /run/sge/default/common /run/sge/spooldb /run/sge/qmaster/job_scripts /run/sge/execd; cd /run/sge
		for part in bin lib util utilbin; do ln -s /var/lib/gridengine/$part .; done
		sed 's|/var/spool/gridengine|/run/sge|; s/sgeadmin/none/' /usr/share/gridengine/default-bootstrap >default/common/bootstrap
		sed 's|/var/spool/gridengine|/run/sge|; s/^\(min_.id\) .*/\1 0/; s|^mailer .*|mailer /bin/true|; s/00:00:40/00:00:02/' /usr/share/gridengine/default-configuration >global
		echo node >default/common/act_qmaster
		tools=/usr/lib/gridengine resources=/usr/share/gridengine/util/resources
		$tools/spoolinit berkeleydb libspoolb /run/sge/spooldb init
		$tools/spooldefaults configuration global
		$tools/spooldefaults complexes $resources/centry
		$tools/spooldefaults usersets $resources/usersets
		$tools/spooldefaults managers root
		sge_qmaster`)
	eventually(t, "Grid Engine's master answers", func() bool { return s.sh("qconf -sh 2>&1 || true") == "node" })
	s.sh(`qconf -as node; sge_execd
		qconf -ssconf | sed 's/^schedule_interval .*/schedule_interval 0:0:1/; s/^job_load_adjustments .*/job_load_adjustments NONE/' >scheduler; qconf -Msconf scheduler
		printf '%s\n' 'pe_name smp' 'slots 99' 'user_lists NONE' 'xuser_lists NONE' 'start_proc_args NONE' 'stop_proc_args NONE' 'allocation_rule $pe_slots' \
			'control_slaves FALSE' 'job_is_first_task TRUE' 'urgency_slots min' 'accounting_summary FALSE' 'qsort_args NONE' >smp; qconf -Ap smp
		qconf -sq | sed 's/^qname .*/qname short/; s/^hostlist .*/hostlist node/; s/^slots .*/slots 8/; s/^pe_list .*/pe_list smp/; s/^load_thresholds .*/load_thresholds NONE/' >queue
		qconf -Aq queue`)
	return batchSystem{"sge", env, "qstat | awk 'NR > 2 { print $1 }'", "qdel"}
}

// cleanedUp waits until a factory's pilots and their files have gone.
func (p *pool) cleanedUp(spool string) {
	p.t.Helper()
	eventually(p.t, "the pool has no pilots", func() bool { return len(p.livePilots()) == 0 })
	eventually(p.t, "the pilots' files have gone", func() bool {
		files, err := filepath.Glob(p.path(spool + "/gaggle-*"))
		must(p.t, err)
		return len(files) == 0
	})
}

// secretIsHidden looks for the pilots' secret in every command line, and in the files under some folders.
func (p *pool) secretIsHidden(tokenFile string, folders ...string) {
	p.t.Helper()
	token, err := api.LoadToken(p.path(tokenFile))
	must(p.t, err)
	paths, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	paths = append(paths, strings.Split(p.sh("find "+strings.Join(folders, " ")+" -type f -size -1000k 2>/dev/null || true"), "\n")...)
	for _, path := range paths {
		data, _ := os.ReadFile(path) // processes and files come and go
		if info, err := os.Stat(path); err == nil && strings.Contains(string(data), token.Secret) && (filepath.Base(path) != "pilot.token" || info.Mode().Perm() != 0o600) {
			p.t.Errorf("%s (%v) holds the token", path, info.Mode())
		}
	}
}

// fromNoneToNone takes a pool through a job, across the ends of pilots' wall time and a cancelled pilot.
func fromNoneToNone(t *testing.T, b batchSystem, tasks, seconds int, walltime string) {
	p := newPool(t, 1)
	p.shell = p.with(b.env...)
	// Slurm's node has no TmpDisk, as by default, so it would refuse a request for disk.
	p.write("it's 100% odd/factory.yaml", fmt.Sprintf(`sites:
  - name: campus
    backend: %s
    max_pilots: 3
    poll: 1s
    min_work: 1s
    pilot: {cpus: 2, memory: 512M, disk: 100M, walltime: %s, idle_exit: 3s}
    attributes: {Note: "it's\n#$ -q none\n$(false)"}
`, b.backend, walltime))
	factory := p.start("factory", "--token", "pool/pilot.token", "it's 100% odd/factory.yaml")
	job := p.submit(fmt.Sprintf("for: {n: 1..%d}\nrun: sleep %d\nrequirements: 'size(Note) == 24'\n", tasks, seconds))

	var victim api.PilotStatus
	eventually(t, "a busy pilot is cancelled", func() bool {
		pilots := p.livePilots()
		at := slices.IndexFunc(pilots, func(pilot api.PilotStatus) bool { return pilot.Running > 0 })
		if at < 0 {
			return false
		}
		// Its wall time may end first.
		victim = pilots[at]
		const cancel = `id=$(tr '\0' '\n' </proc/%d/environ | sed -n 's/^\(SLURM_\)\?JOB_ID=//p'); [ "$id" ] && %s "$id" && echo cancelled || true`
		return strings.HasSuffix(p.sh(fmt.Sprintf(cancel, victim.PID, b.cancel)), "cancelled")
	})
	if victim.Cpus != 2 || victim.MemoryBytes != 512<<20 || victim.Ends.IsZero() {
		t.Errorf("the pilot offers %+v", victim.Pilot)
	}
	p.secretIsHidden("pool/pilot.token", "/run", "./it*")

	for done := 0; done < tasks; done = p.status(job).Tasks.Done {
		p.until(job, "more tasks are done", func(c api.Counts) bool { return c.Done > done || c.Failed > 0 })
		if status := p.status(job); status.Tasks.Failed > 0 {
			t.Fatalf("tasks failed: %+v", status.Steps[0].Failures)
		}
	}
	p.cleanedUp("it's 100% odd/factory.state/sites/campus")
	eventually(t, "the batch system has no jobs", func() bool { return p.sh(b.jobs) == "" })
	factory.stop()

	pilots, again := map[api.PilotID]bool{}, 0
	for _, task := range p.tasks(job) {
		pilots[task.Pilot], again = true, again+task.Attempts-1
	}
	submitted := strings.Count(factory.log(), "submitted a pilot")
	t.Logf("%d tasks on %d pilots, of %d submitted; %d attempts were repeated", tasks, len(pilots), submitted, again)
	// Three at first and one for the victim do not last long enough.
	if submitted < 5 || strings.Contains(factory.log(), "a pilot has failed") {
		t.Errorf("want more pilots after the first ones' wall time, and none failed:\n%s", factory.log())
	}
}

func TestFactoryOnSlurm(t *testing.T) {
	if confined(t, "slurmctld", "slurmd", "munged", "sbatch") {
		fromNoneToNone(t, startSlurm(t), 80, 1, "10s")
	}
}

func TestFactoryOnGridEngine(t *testing.T) {
	if confined(t, "sge_qmaster", "sge_execd", "qsub") {
		fromNoneToNone(t, startGridEngine(t), 80, 1, "10s")
	}
}

// Slurm counts wall time in minutes, so only this run meets its own limit.
func TestFactoryOnSlurmLong(t *testing.T) {
	if long(t); confined(t, "slurmctld", "slurmd", "munged", "sbatch") {
		fromNoneToNone(t, startSlurm(t), 500, 2, "1m")
	}
}

func TestFactoryOnGridEngineLong(t *testing.T) {
	if long(t); confined(t, "sge_qmaster", "sge_execd", "qsub") {
		fromNoneToNone(t, startGridEngine(t), 500, 2, "1m")
	}
}

// The factory is killed by a stand-in for sbatch, just after the real one has taken a job.
func TestFactoryFindsItsSlurmJobsAfterSIGKILL(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch") {
		return
	}
	slurm, p := startSlurm(t), newPool(t, 1)
	p.shell = p.with(slurm.env...)
	p.write("factory.yaml", "sites: [{name: campus, backend: slurm, max_pilots: 1, poll: 200ms, args: [--partition=shut]}]")
	p.write("bin/sbatch", fmt.Sprintf("#!/bin/sh\n%s \"$@\" && kill -KILL $(cat %s)\n", p.sh("command -v sbatch"), p.path("pid")))
	first := p.with("PATH="+p.path("bin")+":"+os.Getenv("PATH")).start("factory", "factory.yaml")
	p.write("pid", strconv.Itoa(first.pid()))
	job := p.submit("run: 'true'")
	first.wait()
	foreign := p.sh("sbatch --parsable --partition=shut --job-name='gaggle-00000000-aaaaaaaa' --wrap true")

	second := p.with("SQUEUE_PARTITION=short").start("factory", "factory.yaml")
	eventually(t, "the job is found", func() bool { return strings.Contains(second.log(), "found a pilot") })
	p.fails(2, "another factory is using", "factory", "factory.yaml")
	p.gaggle("cancel", text(job))
	eventually(t, "the needless pilot is cancelled", func() bool { return p.sh(slurm.jobs) == foreign })
	if strings.Contains(second.log(), "submitted") {
		t.Errorf("the second factory submitted another pilot:\n%s", second.log())
	}
	p.cleanedUp("factory.state/sites/campus")
}

// The guide's commands run as written, by a user who is not root.
func TestFactoryGuide(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch", "setpriv") {
		return
	}
	guide, err := os.ReadFile("../docs/batch-systems.md")
	must(t, err)
	blocks := strings.Split(string(guide), "```")
	s := newShell(t).with(startSlurm(t).env...)
	s.dir = "/run/home"
	s.write("guide.sh", "set -e"+strings.TrimPrefix(blocks[1], "sh")+"timeout 120 sh -e <<'END'"+strings.TrimPrefix(blocks[3], "sh")+"END\n")
	s.sh(fmt.Sprintf(`mkdir download; cp %s download/gaggle; chown -R nobody .; chmod 777 /run/home`, program))
	out := s.sh(`cd download; setpriv --reuid=nobody --regid=nogroup --clear-groups env -u GAGGLE_TOKEN_FILE -u XDG_CONFIG_HOME -u TMPDIR \
		HOME=/run/home PATH=/run/home/.local/bin:$PATH sh ../guide.sh >../guide.log 2>&1 || { cat ../guide.log *.log; exit 1; }; cat results/*/*/*`)
	if strings.Count(out, "node") != 20 {
		t.Errorf("the tasks returned %q", out)
	}
}

// startSSH serves the folder home on port 2222 of two addresses, and returns the ssh_args for it.
func (p *pool) startSSH() string {
	p.write("sshd_config", fmt.Sprintf(`ListenAddress 127.0.0.1:2222
ListenAddress 127.0.0.2:2222
HostKey %[1]s/host_key
AuthorizedKeysFile %[1]s/key.pub
StrictModes no
PasswordAuthentication no
KexAlgorithms curve25519-sha256
ForceCommand echo Welcome; cd %[1]s/home && HOME=$PWD TMPDIR=$PWD exec sh -c "$SSH_ORIGINAL_COMMAND"
`, p.dir))
	p.sh(`mkdir home /run/sshd; ssh-keygen -q -t ed25519 -N '' -f host_key; ssh-keygen -q -t ed25519 -N '' -f key
		echo "* $(cat host_key.pub)" >known_hosts; $(command -v sshd) -f sshd_config`)
	return fmt.Sprintf("[-F, /dev/null, -i, %[1]s/key, -o, IdentitiesOnly=yes, -o, IdentityAgent=none, -o, UserKnownHostsFile=%[1]s/known_hosts]", p.dir)
}

func TestFactoryThroughALoginNode(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch", "sshd", "ssh", "ssh-keygen") {
		return
	}
	startSlurm(t)
	p := newPool(t, 1)
	p.write("factory.yaml", fmt.Sprintf(`sites:
  - &far {name: far, backend: slurm, host: "ssh://127.0.0.1:2222", ssh_args: %s, env: {SLURM_CONF: /run/slurm.conf}, gaggle: %q, gateway: true, pilot: {idle_exit: 1s}}
  - {<<: *far, name: wrong, gateway: false, args: [--partition=none]}
`, p.startSSH(), program))
	factory := p.start("factory", "factory.yaml")
	p.submit("run: 'true'\nsites: [wrong]")
	p.finish(p.submit("run: 'true'\nsites: [far]"))
	eventually(t, "the pilot has ended", func() bool { return strings.Contains(factory.log(), "a pilot has ended") })
	if n := strings.Count(factory.log(), "Invalid partition"); n != 1 {
		t.Errorf("sbatch's refusal was reported %d times:\n%s", n, factory.log())
	}
}

func TestFactoryOverSSH(t *testing.T) {
	if !confined(t, "sshd", "ssh", "ssh-keygen") {
		return
	}
	p := newPool(t, 1)
	p.write("factory.yaml", fmt.Sprintf(`sites:
  - name: lab
    backend: ssh
    hosts: ["ssh://127.0.0.1:2222", "ssh://127.0.0.2:2222", "ssh://127.0.0.1:2223"]
    ssh_args: %s
    poll: 500ms
    setup: export PATH=/from/setup:$PATH
    pilot: {cpus: 1, walltime: 1h, idle_exit: 10m}
`, p.startSSH()))
	factory := p.start("factory", "factory.yaml")
	job := p.submit("for: {n: 1..6}\nrun: echo $PATH | grep ^/from/setup && " + p.gate("end"))
	p.until(job, "both hosts that answer run a task", func(c api.Counts) bool { return c.Running == 2 })
	p.secretIsHidden("factory.state/pilot.token", "home", "factory.state")
	if n := strings.Count(factory.log(), "Connection refused"); n != 1 {
		t.Errorf("the dead host was reported %d times:\n%s", n, factory.log())
	}
	factory.stop()
	p.open("end")
	p.finish(job)
	p.fails(2, "pilots may be left at lab", "factory", "--stop", "factory.yaml")
	p.cleanedUp("home/.gaggle/*")
}

func TestFactoryLocal(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.write("factory.yaml", `sites:
  - {name: here, backend: local, max_pilots: 2, poll: 200ms, pilot: {cpus: 2, memory: 1G, idle_exit: 2s}, attributes: {HasTool: true}}
  - {name: broken, backend: local, poll: 200ms, pilot: {cpus: 1, memory: 1G, args: [--check, /bin/false]}}
`)
	t.Cleanup(func() { p.try("factory", "--stop", "factory.yaml") })
	p.write("user.token", p.gaggle("token", "create", "--user", "ada"))
	p.fails(3, "needs a pilot token", "factory", "--token", "user.token", "factory.yaml")

	factory := p.start("factory", "factory.yaml")
	p.submit("run: 'true'\ncpus: 64")
	eventually(t, "the factory says why", func() bool { return strings.Contains(factory.log(), "at here, a task needs 64 cpus and a pilot has 2") })
	eventually(t, "why says so too", func() bool { return strings.Contains(p.gaggle("why", "1"), "a task needs 64 cpus and a pilot has 2") })
	if strings.Contains(factory.log(), "submitted a pilot") {
		t.Errorf("a pilot was submitted for a task that none can run:\n%s", factory.log())
	}
	p.submit("run: 'true'\nsites: [broken]")
	eventually(t, "the factory shows the broken site's cause", func() bool { return strings.Contains(factory.log(), "unfit for work") })

	job := p.submit("for: {n: 1..12}\nrequirements: HasTool\nrun: " + p.gate("end"))
	p.until(job, "two pilots are full", func(c api.Counts) bool { return c.Running == 4 })
	factory.signal(syscall.SIGKILL)
	factory.wait()
	factory = p.start("factory", "factory.yaml")
	eventually(t, "the factory has had a round", func() bool { return strings.Contains(factory.log(), "64 cpus") })
	p.open("end")
	p.finish(job)
	p.cleanedUp("factory.state/sites/here")
	if factory.stop(); strings.Contains(factory.log(), `"submitted a pilot" site=here`) {
		t.Errorf("the restarted factory did not count its pilots:\n%s", factory.log())
	}
	if tokens := ask[[]api.Grant](p.shell, "token", "list"); len(tokens) != 4 {
		t.Errorf("want the pool's two tokens, the user's and one that the factory made, got %+v", tokens)
	}
}
