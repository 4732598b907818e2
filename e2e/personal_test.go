package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// newAccount returns a shell with a home of its own, whose personal pool ends with the test.
func newAccount(t *testing.T) *shell {
	s := newShell(t)
	s = s.with("HOME="+s.dir, "XDG_STATE_HOME="+s.path("state"))
	t.Cleanup(func() {
		s.try("down")
		log := strings.Join(s.lines("state/gaggle/pool.log"), "\n")
		checkLog(t, "up", log)
		if t.Failed() {
			t.Log(log)
		}
	})
	return s
}

// personalProcess returns the process and the port of a shell's personal pool.
func (s *shell) personalProcess() (pid, port int) {
	s.t.Helper()
	var status struct{ PID, Port int }
	must(s.t, json.Unmarshal([]byte(s.read("state/gaggle/status.json")), &status))
	return status.PID, status.Port
}

func (s *shell) killPersonalPool() {
	pid, _ := s.personalProcess()
	must(s.t, syscall.Kill(pid, syscall.SIGKILL))
	untilDead(s.t, []string{strconv.Itoa(pid)})
}

func TestAPersonalPoolKeepsItsJobsThroughAKillAndDown(t *testing.T) {
	t.Parallel()
	s := newAccount(t)
	s.fails(2, "there is no pool", "down")
	s.fails(0, "Commands use this pool", "up", "local", "--cpus", "1")
	if token, err := api.LoadToken(s.path("config/gaggle/token")); err != nil || !token.Personal {
		t.Errorf("the installed token is not personal: %v", err)
	}
	pid, port := s.personalProcess()
	s.fails(0, fmt.Sprintf("already up: process %d", pid), "up")
	s.fails(2, "not the state of a run", "run", "--state", "state/gaggle", "--", "true")

	neighbour := newAccount(t)
	neighbour.write("sites.yaml", "sites: [{name: desk, backend: local}]")
	foreground := neighbour.start("up", "--foreground", "--factory", "sites.yaml")
	eventually(t, "the second pool is up", func() bool { return strings.Contains(foreground.log(), "Commands use this pool") })
	neighbour.gaggle("down")
	if status := foreground.wait(); status != 0 {
		t.Errorf("the second pool ended with status %d", status)
	}

	s.write("job.yaml", "cpus: 2\nrun: 'true'")
	s.gaggle("submit", "job.yaml")
	s.killPersonalPool()
	s.fails(3, fmt.Sprintf("process %d on", pid), "status")
	s.gaggle("up")
	if _, again := s.personalProcess(); again != port {
		t.Errorf("the port went from %d to %d", port, again)
	}
	s.fails(0, "Settings: local --cpus 2", "up", "--cpus", "2")
	s.gaggle("wait", "1")
	pilot := ask[[]api.PilotStatus](s, "pilots")[0]
	s.gaggle("down")
	untilDead(t, []string{strconv.Itoa(pilot.PID)})
	s.fails(3, "your pool is down", "status")

	squatter, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port))
	must(t, err)
	defer squatter.Close()
	s.fails(2, "choose another with --port", "up", "--port", strconv.Itoa(port))
	s.gaggle("up")
	s.gaggle("wait", "1")
}

func TestAPersonalPoolOnSlurm(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch", "setpriv") {
		return
	}
	slurm := startSlurm(t)
	s := newShell(t).with(slurm.env...).with("HOME=/run/home", "XDG_CONFIG_HOME=", "XDG_STATE_HOME=", "XDG_CACHE_HOME=", "TMPDIR=/run/home")
	s.sh(fmt.Sprintf("mkdir /run/home; cp %s /run/home/gaggle; chown -R nobody /run/home; scontrol update PartitionName=short MaxTime=30", program))
	s.dir = "/run/home"
	s.program = "/run/home/gaggle"
	s.prefix = []string{"setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"}

	s.fails(2, "invalid partition", "up", "slurm", "--", "--partition", "nope")
	s.fails(2, "time limit", "up", "slurm", "--walltime", "2h")
	s.fails(0, "partition shut is down", "up", "slurm", "--", "-p", "shut")
	s.gaggle("down")
	s.sh("rm -r .local")
	s.fails(0, "Settings: slurm --walltime 20m", "up", "--walltime", "20m", "--max-pilots", "1")
	s.fails(2, "Nothing was changed", "up", "--cpus", "64")
	s.gaggle("submit", "--wait", "--for", "n=1..3", "--", "true")
	if s.sh(slurm.jobs) == "" {
		t.Error("no pilot is in Slurm's queue")
	}
	s.gaggle("down")
	if left := s.sh(slurm.jobs); left != "" {
		t.Errorf("down left the batch jobs %s", left)
	}
}

func TestUpChecksItsArgumentsWithGridEngine(t *testing.T) {
	if !confined(t, "sge_qmaster", "sge_execd", "qsub") {
		return
	}
	gridEngine := startGridEngine(t)
	s := newAccount(t).with(gridEngine.env...)
	s.fails(2, "nope", "up", "sge", "--", "-q", "nope")
	eventually(t, "Grid Engine would take a pilot", func() bool {
		return s.try("up", "sge", "--cpus", "2", "--memory", "256M", "--walltime", "1h").status == 0
	})
	s.fails(2, "no suitable queues", "up", "--cpus", "64")
	if jobs := s.sh(gridEngine.jobs); jobs != "" {
		t.Errorf("the checks left the batch jobs %s", jobs)
	}
}

// withoutFlock makes flock fail for the calling goroutine and the processes that it starts,
// as it does on a Lustre that is mounted without it.
func withoutFlock(t *testing.T) {
	runtime.LockOSThread()
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_FLOCK, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOSYS)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
		t.Fatal(errno)
	}
}

// loginNode returns the shell on a host with a name, which that host alone maps to 127.0.1.1.
func (s *shell) loginNode(h host, name string) *shell {
	there := s.with()
	hosts := s.write(name+".hosts", "127.0.0.1 localhost\n127.0.1.1 "+name+"\n")
	there.prefix = h.enter("unshare", "--uts", "--mount", "sh", "-ec", `hostname `+name+`; mount --bind "$0" /etc/hosts; exec "$@"`, hosts)
	return there
}

func TestLoginNodesThatShareAHomeWithoutFlock(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n := newNetwork(t)
	hosts := n.addHosts(2)
	// One interface of login1 leads nowhere.
	n.run("link add spare type veth peer name other\naddr add 10.1.0.1/24 dev spare\nlink set spare up\nlink set other up", hosts[0].enter("ip", "-batch", "-")...)
	eventually(t, "the links are running", func() bool {
		links := func(h host) string { return newShell(t).sh(strings.Join(h.enter("ip", "-brief", "link"), " ")) }
		return strings.Count(links(hosts[0])+links(hosts[1]), " UP ") == 4
	})
	withoutFlock(t)
	s := newAccount(t)
	s.write("bin/sbatch", "#!/bin/sh\n")
	s.write("bin/squeue", "#!/bin/sh\n")
	s = s.with("PATH=" + s.path("bin") + ":" + os.Getenv("PATH"))
	login1 := s.loginNode(hosts[0], "login1")
	login2 := s.loginNode(hosts[1], "login2")

	login1.gaggle("up", "slurm")
	login2.fails(0, "on login1", "up", "--cpus", "2")
	login2.fails(2, "on login1); stop it first", "queue", "serve", "state/gaggle/replica-0")
	login2.fails(2, "already serving", "queue", "recover", "state/gaggle/replica-0")
	pilot := login2.start("pilot", "--token", "state/gaggle/pilot.token", "--site", "slurm")
	login2.gaggle("submit", "--wait", "--", "true")
	pilot.stop()
	login2.gaggle("down")
	login1.fails(3, "your pool is down", "status")

	login2.fails(0, "on login2", "up")
	login1.gaggle("wait", "1")
	s.killPersonalPool()
	login1.fails(3, "on login2 was killed", "status")
	login2.gaggle("up")
	login1.gaggle("down")
}

func TestAQueueAndAPilotWhoseHostsNameMapsToLoopbackCanBeReached(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	hosts := newNetwork(t).addHosts(2)
	s := newShell(t).with("GAGGLE_TOKEN_FILE=pool/admin.token")
	login := s.loginNode(hosts[0], "login")
	node := s.loginNode(hosts[1], "node")
	s.write("node.hosts", hosts[0].ip+" login\n")
	login.gaggle("queue", "init", "pool", "--replica", "login:7411")
	queue := login.start("queue", "serve", "pool/replica-0")
	login.start("pilot", "--token", "pool/pilot.token", "--site", "a")
	var pilots []api.PilotStatus
	eventually(t, "the node sees the pilot", func() bool {
		pilots = ask[[]api.PilotStatus](node, "pilots")
		return len(pilots) > 0
	})
	if addresses := fmt.Sprint(pilots[0].Addrs); !strings.Contains(addresses, hosts[0].ip) || !strings.Contains(queue.log(), "every interface") {
		t.Errorf("the pilot advertises %s, and the queue said:\n%s", addresses, queue.log())
	}
}
