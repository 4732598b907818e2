package batch

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// lsfJobReport is the job report of LSF 10.1, as in its users' published logs. It holds a copy of
// the script. It comes before the output, or after that at a site with LSB_STDOUT_DIRECT=Y.
func lsfJobReport(script, verdict, lastLine string) string {
	rule := strings.Repeat("-", 60) + "\n"
	return "\n" + rule + "Sender: LSF System <lsfadmin@n1>\nSubject: Job 7: <pilot> in cluster <c> Exited\n\nYour job looked like:\n\n" +
		rule + "# LSBATCH: User input\n" + script + "\n" + rule + "\n" + verdict +
		"\n\nResource usage summary:\n\n    CPU time :    1.51 sec.\n\n" + lastLine + "\n\n"
}

func TestWhatABatchSystemAddsToALogIsNotThePilots(t *testing.T) {
	// The script is longer than the part of a log that is kept.
	setup := strings.Repeat("module load a-long-name || echo 'error: cannot load it'\n", 200)
	site := target(t, Site{Backend: "lsf", Setup: setup}, "/bin/true")
	tag := site.NewTag()
	newStandIns(t).add("bsub", "")
	_, err := site.Submit(t.Context(), tag)
	must(t, err)
	script := site.script(tag)
	const above, follows = "The output (if any) is above this job summary.", "The output (if any) follows:"
	const killed = "TERM_MEMLIMIT: job killed after reaching LSF memory usage limit."
	for _, c := range []struct {
		name, log, said string
		status          int
		exited          bool
	}{
		{"a clean end", "idle\n" + exitMark + "0\n" + lsfJobReport(script, "Successfully completed.", above), "idle", 0, true},
		{"the report first", lsfJobReport(script, "Exited with exit code 3.", follows) + "no licence\n" + exitMark + "3\n", "no licence", 3, true},
		{"killed", "working\n" + lsfJobReport(script, killed+"\nExited with exit code 137.", above), "working; " + killed, 0, false},
		{"killed in silence", lsfJobReport(script, killed, follows), killed, 0, false},
		{"only the pilot killed", lsfJobReport(script, killed, follows) + "Killed\n" + exitMark + "137\n", "Killed; " + killed, 137, true},
		{"a prologue that shows the script", script + "no licence\n" + exitMark + "3\n", "no licence", 3, true},
		{"an epilogue that shows the script", "working\n" + script, "working", 0, false},
		{"a long epilogue", "idle\n" + exitMark + "0\n" + strings.Repeat("accounting\n", 5000), "idle", 0, true},
	} {
		must(t, os.WriteFile(filepath.Join(site.dir, tag+".log"), []byte(c.log), 0o600))
		logs, err := site.Logs(t.Context(), []string{tag})
		must(t, err)
		if status, said, exited := logs[tag].Exit(); status != c.status || said != c.said || exited != c.exited {
			t.Errorf("%s: got status %d, %v after %q, want %q", c.name, status, exited, said, c.said)
		}
	}
}

// Without a request, a job gets the 128 MB of JOB_DEFAULT_REQUESTMEMORY in HTCondor's src/condor_utils/param_info.in.
func TestACondorPilotAsksForRoomForItsTasks(t *testing.T) {
	for _, c := range []struct {
		site         Site
		memory, disk string
	}{
		{Site{Site: policy.Site{Pilot: policy.Shape{Cpus: 4}}}, "8000MB", "16000MB"},
		{Site{Site: policy.Site{Pilot: policy.Shape{Cpus: 4}}, Omit: []string{"cpus", "disk"}}, "8000MB", ""},
		{Site{Site: policy.Site{Pilot: policy.Shape{MemoryBytes: 1 << 30}}}, "1024MB", "4000MB"},
		{Site{Args: []string{"Request_Memory=9G"}}, "", "4000MB"},
		{Site{Args: []string{"-append", "RequestDisk = 5"}, Omit: []string{"memory"}}, "", ""},
	} {
		c.site.Backend = "condor"
		commands, _ := target(t, c.site, "").Describe()
		requested := func(name string) string {
			_, rest, _ := strings.Cut(commands, "\n"+name+" = ")
			value, _, _ := strings.Cut(rest, "\n")
			return value
		}
		if requested("request_memory") != c.memory || requested("request_disk") != c.disk {
			t.Errorf("want %q of memory and %q of disk in:\n%s", c.memory, c.disk, commands)
		}
	}
}

// HTCondor starts a job with neither variable: see docs/users-manual/env-of-job.rst in its source.
func TestAPilotHasAPathAndAHome(t *testing.T) {
	// The stand-in looks at what it was given, since its own shell would make up a PATH.
	pilot := newStandIns(t).add("gaggle", `/usr/bin/tr '\0' '\n' </proc/$$/environ`)
	site := target(t, Site{Backend: "pbs", Gaggle: pilot}, "")
	for given, want := range map[string]string{"A=b": "", "PATH=/opt/x:/bin:/usr/bin": "/opt/x:/bin:/usr/bin:/usr/local/bin"} {
		cmd := exec.Command("/bin/sh", "-c", site.script(site.NewTag()))
		cmd.Env = []string{given}
		output, err := cmd.Output()
		must(t, err)
		_, rest, _ := strings.Cut("\n"+string(output), "\nPATH=")
		path, _, _ := strings.Cut(rest, "\n")
		hasPath := slices.Contains(filepath.SplitList(path), "/usr/local/bin") && strings.HasPrefix(path, want)
		if !hasPath || !strings.Contains(string(output), "HOME=/") {
			t.Errorf("given %s, the pilot got:\n%s", given, output)
		}
	}
}

// sinfo(1): %P marks the default partition with a star, and %d is TmpDisk.
func TestSlurmIsAskedForDiskOnlyWhereItCountsDisk(t *testing.T) {
	commands := newStandIns(t)
	commands.add("sbatch", "echo 1")
	commands.add("sinfo", `printf 'plain* 0\nplain* 0\nmixed 0\nmixed 900000\nother 0\n'`)
	t.Setenv("SBATCH_PARTITION", "")
	for args, asks := range map[string]bool{"": false, "-p mixed": true, "--partition=other,plain": false, "-pother,mixed": true, "-p unknown": true} {
		site := target(t, Site{Site: policy.Site{Pilot: shape}, Backend: "slurm", Args: strings.Fields(args)}, "/bin/true")
		_, err := site.Submit(t.Context(), site.NewTag())
		must(t, err)
		if slices.Contains(commands.args("sbatch"), "--tmp=1024M") != asks || (site.Unasked() == "") != asks {
			t.Errorf("with %q, sbatch got %q, and the factory says %q", args, commands.args("sbatch"), site.Unasked())
		}
	}
}
