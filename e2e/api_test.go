package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func needPrograms(t *testing.T, names ...string) {
	t.Helper()
	for _, name := range names {
		if _, err := exec.LookPath(name); err != nil {
			t.Skipf("it needs %s: %v", name, err)
		}
	}
}

// withGaggleOnPath returns the same pool with a shell in which the program is called gaggle.
func (p *pool) withGaggleOnPath() *pool {
	bin, other := p.t.TempDir(), *p
	must(p.t, os.Symlink(program, filepath.Join(bin, "gaggle")))
	other.shell = p.with("PATH=" + bin + ":" + os.Getenv("PATH"))
	return &other
}

func TestTheCurlAndPythonExamples(t *testing.T) {
	t.Parallel()
	needPrograms(t, "curl", "jq", "python3")
	p := newPool(t, 3)
	p.addPilots(1, "here")
	must(t, os.CopyFS(p.dir, os.DirFS("../examples/api")))
	// With the leader last, each example has to follow a redirect.
	token, _, err := p.queue.CreateToken(t.Context(), api.Grant{Role: api.RoleUser, User: "ada"})
	must(t, err)
	leader := p.leader()
	token.Replicas = slices.Concat(p.addresses[leader+1:], p.addresses[:leader+1])
	p.write("ada.token", string(token.File()))
	s := p.with("no_proxy=*")

	if got := s.sh("./squares.sh ada.token pool/replica-0/pool-ca.crt"); got != "1\n4\n9" {
		t.Errorf("the curl example printed %q", got)
	}
	p.write("a b.txt", "to be or not to be\n")
	p.write("empty.txt", "")
	if got := s.sh("./count_words.py ada.token pool/replica-0/pool-ca.crt 'a b.txt' empty.txt"); got != "a b.txt: 6\nempty.txt: 0" {
		t.Errorf("the Python example printed %q", got)
	}
}

func TestTheShellCompletesIDs(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.submit("name: first\nsteps:\n  make: {for: {n: 1..2}, run: 'true'}\n  use: {run: 'true'}")
	p.submit(`{name: second, run: 'true'}`)
	for line, want := range map[string]string{
		"wait ": "2\tactive second\n1\tactive first", "cancel 1/m": "1/make\t2 ready", "logs 1": "1\tactive first",
		"logs 1/make/": "1/make/0\tready\n1/make/1\tready", "get 1/": "", "why 9/": "", "priority 1 ": "",
	} {
		out := p.gaggle(append([]string{"__complete"}, strings.Split(line, " ")...)...)
		if got := strings.TrimSpace(out[:strings.LastIndex(out, ":")]); got != want {
			t.Errorf("%q is completed to %q, want %q", line, got, want)
		}
	}
	p.write("completion.bash", p.gaggle("completion", "bash"))
	p.sh("bash -c '. ./completion.bash && complete -p gaggle'")
}

func TestSnakemakesCommands(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "here", "--cpus", "2")
	submit := func(command string) string {
		p.write("job.sh", "#!/bin/sh\n"+`# properties = {"rule": "r", "threads": 2, "resources": {"mem_mb": 100, "disk_mb": "<TBD>", "runtime": 5}}`+"\n"+command)
		return strings.TrimSpace(p.with("COLOUR=red").gaggle("snakemake", "submit", "--env", "COLOUR", "job.sh"))
	}
	ends := func(job, want string) {
		t.Helper()
		p.try("wait", job)
		if got := p.gaggle("snakemake", "status", job); got != want+"\n" {
			t.Errorf("job %s: got %q, want %q", job, got, want)
		}
	}
	ends(submit("echo $GAGGLE_CPUS $COLOUR > out"), "success")
	p.wantFile("out", "2 red\n")
	ends(submit("exit 1"), "failed")
	job := submit("sleep 600")
	p.fails(0, "running", "snakemake", "status", job)
	p.gaggle("snakemake", "cancel", "1", job, "99")
	ends(job, "failed")
	ends("99", "failed")
	p.fails(2, "no job script", "snakemake", "submit", p.write("other.sh", "#!/bin/sh\n"))
}

func TestSnakemakeItself(t *testing.T) {
	t.Parallel()
	needPrograms(t, "snakemake")
	p := newPool(t, 1).withGaggleOnPath()
	// With CI=true Snakemake asks for its jobs' status each second, not each ten.
	p.shell = p.with("HOME="+t.TempDir(), "CI=true")
	p.addPilots(1, "here", "--cpus", "4", "--memory", "4G")
	must(t, os.CopyFS(p.dir, os.DirFS("../examples/snakemake")))
	p.sh("snakemake --profile profile")
	p.wantFile("total.txt", "25\n")
	if jobs := ask[[]api.JobStatus](p.shell, "status"); len(jobs) != 3 || jobs[2].Name != "snakemake total" || jobs[2].State != api.JobDone {
		t.Errorf("the pool ran %+v", jobs)
	}

	p.write("Snakefile", "rule slow:\n    output: 'never'\n    shell: 'touch started; sleep 600'\n")
	snakemake := exec.CommandContext(t.Context(), "snakemake", "--profile", "profile")
	snakemake.Dir, snakemake.Env = p.dir, append(os.Environ(), p.env...)
	must(t, snakemake.Start())
	eventually(t, "the rule runs", func() bool { return p.exists("started") })
	must(t, snakemake.Process.Signal(syscall.SIGINT))
	if snakemake.Wait() == nil {
		t.Error("Snakemake succeeded, though it was interrupted")
	}
	p.until(4, "Snakemake has cancelled its job", func(c api.Counts) bool { return c.Cancelled == 1 })
}
