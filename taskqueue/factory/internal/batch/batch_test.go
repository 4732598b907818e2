package batch

import (
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// standIns is a folder of commands at the head of PATH. Each records its arguments in NAME.args.
type standIns struct {
	t   *testing.T
	dir string
}

func newStandIns(t *testing.T) standIns {
	s := standIns{t, t.TempDir()}
	t.Setenv("PATH", s.dir+":"+os.Getenv("PATH"))
	return s
}

func (s standIns) add(name, body string) string {
	path := filepath.Join(s.dir, name)
	must(s.t, os.WriteFile(path, []byte("#!/bin/sh\nprintf '%s\\0' \"$@\" >"+quote(path)+".args\n"+body), 0o700))
	return path
}

func (s standIns) args(name string) []string {
	data, err := os.ReadFile(filepath.Join(s.dir, name+".args"))
	must(s.t, err)
	return strings.Split(strings.TrimSuffix(string(data), "\x00"), "\x00")
}

func target(t *testing.T, site Site, program string) *Target {
	// Setup runs in a login shell, which must not read the tester's profile.
	site.Name, site.Env = "campus", map[string]string{"HOME": t.TempDir()}
	return Targets(&site, Owner{ID: "id", Dir: filepath.Join(t.TempDir(), "it's $HOME"), Program: program, Token: []byte("SECRET")})[0]
}

const hostile = "a'b\"c $(touch x) `touch y`;\\\n#BSUB -q z\n#$ -q z\n#PBS -q z\n"

// The outputs are in the forms that each system's manual gives. A, B, C and D stand for tags.
// LSF's /host is in "Resource management" of its release notes for 10.1.0.9, and under -gpu in bsub(1).
var dialects = map[string]struct {
	submit, request, list, output, cancel string
	states                                []policy.State
}{
	"slurm": {
		"sbatch", "--parsable --nodes=1 --ntasks=1 --no-requeue --cpus-per-task=8 --mem=32768M --tmp=1024M --gres=gpu:2 --time=1531 ARG --job-name=TAG --output=TAG.log TAG.sh",
		"squeue", "7|my|job|RUNNING|None\n1|<A>|PENDING|Priority\n2|<B>|COMPLETING|None\n3|<C>|PENDING|launch failed requeued held\n4|<D>|TIMEOUT|TimeLimit\n", "scancel",
		[]policy.State{policy.Queued, policy.Running, policy.Stuck, ""},
	},
	"pbs": {
		"qsub", "-r n -m n -l select=1:ncpus=8:mem=32768mb:ngpus=2 -l walltime=25:30:01 ARG -S /bin/sh -N TAG -j oe -o TAG.log TAG.sh",
		"qstat", "Job Id: 1.head\n    Job_Name = <A>\n    job_state = Q\n    Variable_List = A=b,\n\tjob_state = R\n\nJob Id: 2.head\n    Job_Name = <B>\n    job_state = E\n\n" +
			"Job Id: 3.head\n    Job_Name = <C>\n    job_state = H\n    comment = job held, too many failed attempts to run\n\nJob Id: 4.head\n    Job_Name = <D>\n    job_state = C\n\n" +
			"Job Id: 7[].head\n    Job_Name = mine\n    job_state = B\n", "qdel",
		[]policy.State{policy.Queued, policy.Running, policy.Stuck, ""},
	},
	"sge": {
		"qsub", "-terse -notify -r n -m n -pe smp 8 -l mem_free=4096M -l gpu=2 -l h_rt=25:30:01 ARG -b n -S /bin/sh -cwd -N TAG -j y -o TAG.log TAG.sh",
		"qstat", `<?xml version='1.0'?><job_info><queue_info><job_list state="running"><JB_job_number>1</JB_job_number><JB_name><A></JB_name><state>dr</state></job_list></queue_info>
<job_info><job_list><JB_job_number>2</JB_job_number><JB_name><B></JB_name><state>hqw</state></job_list>
<job_list><JB_job_number>3</JB_job_number><JB_name><C></JB_name><state>Eqw</state></job_list>
<job_list><JB_job_number>7</JB_job_number><JB_name>caf` + "\xe9" + ` & co</JB_name><state>qw</state></job_list></job_info></job_info>`, "qdel",
		[]policy.State{policy.Running, policy.Queued, policy.Stuck},
	},
	"lsf": {
		"bsub", "-rn -n 8 -R span[hosts=1] -R rusage[mem=32768MB/host] -gpu num=2/host -W 1531 ARG -J TAG -o TAG.log",
		"bjobs", "1|<A>|PEND\n2|<B>|SSUSP\n3|<C>|EXIT\n7|two\nlines|RUN\n", "bkill",
		[]policy.State{policy.Queued, policy.Running, ""},
	},
	"condor": {
		"condor_submit", "-terse ARG TAG.sub",
		"condor_q", "1\t<A>\t1\tundefined\n2\t<B>\t6\tundefined\n3\t<C>\t5\tTransfer input files failure\n4\t<D>\t3\tundefined\n7\tundefined\t2\tundefined\n", "condor_rm",
		[]policy.State{policy.Queued, policy.Running, policy.Stuck, ""},
	},
}

var shape = policy.Shape{Cpus: 8, MemoryBytes: 32 << 30, DiskBytes: 1 << 30, GPUs: 2, Walltime: 25*time.Hour + 30*time.Minute + time.Second}

func TestDialects(t *testing.T) {
	for backend, d := range dialects {
		t.Run(backend, func(t *testing.T) {
			commands := newStandIns(t)
			site := target(t, Site{Site: policy.Site{Pilot: shape}, Backend: backend, Args: []string{hostile}}, "/bin/true")
			tag := site.NewTag()
			commands.add(d.submit, "echo 1")
			commands.add("sinfo", "echo 'main* 4096'")
			_, err := site.Submit(t.Context(), tag)
			must(t, err)
			want := strings.Fields(strings.ReplaceAll(d.request, "TAG", tag))
			want[slices.Index(want, "ARG")] = hostile
			if got := commands.args(d.submit); !slices.Equal(got, want) {
				t.Errorf("got  %q\nwant %q", got, want)
			}

			tags := []string{tag, site.NewTag(), site.NewTag(), site.NewTag()}
			commands.add("qselect", "echo 1.head '7[].head'")
			commands.add("qalter", "")
			commands.add(d.list, "printf %s "+quote(strings.NewReplacer("<A>", tags[0], "<B>", tags[1], "<C>", tags[2], "<D>", tags[3]).Replace(d.output)))
			listing, err := site.List(t.Context())
			must(t, err)
			if len(listing.Jobs) != len(d.states) || !slices.Equal(listing.Files, []string{tag}) {
				t.Fatalf("got %+v", listing)
			}
			for i, job := range listing.Jobs {
				if job.Tag != tags[i] || job.State != d.states[i] || job.ID[0] != "1234"[i] {
					t.Errorf("job %d is %+v, want %q", i+1, job, d.states[i])
				}
			}

			commands.add(d.cancel, "")
			must(t, site.Cancel(t.Context(), []string{"1", "2"}))
			if got := commands.args(d.cancel); !slices.Equal(got[len(got)-2:], []string{"1", "2"}) {
				t.Errorf("%s got %q", d.cancel, got)
			}

			// A list that fails must never pass for an empty one.
			commands.add(d.list, "echo 'the server is down' >&2; exit 1")
			if _, err := site.List(t.Context()); err == nil || err.Error() != "the server is down" {
				t.Errorf("got %v", err)
			}
			must(t, site.Remove(t.Context(), []string{tag}))
			if left, _ := os.ReadDir(site.dir); len(left) != 2 {
				t.Errorf("want only the token and the program, got %v", left)
			}
		})
	}
}

func TestHarmlessComplaints(t *testing.T) {
	commands := newStandIns(t)
	commands.add("qselect", "echo 1.head")
	commands.add("qstat", "echo 'qstat: 1.head Job has finished, use -x or -H to obtain historical job information' >&2; exit 35")
	commands.add("bjobs", "echo 'No unfinished job found' >&2; exit 255")
	for _, backend := range []string{"pbs", "lsf"} {
		if listing, err := target(t, Site{Backend: backend}, "/bin/true").List(t.Context()); err != nil || len(listing.Jobs) > 0 {
			t.Errorf("%s: got %+v, %v", backend, listing, err)
		}
	}
}

func TestOmittedRequestsStillReachThePilot(t *testing.T) {
	commands, script := target(t, Site{Site: policy.Site{Pilot: shape}, Backend: "pbs", Omit: Requests}, "").Describe()
	if strings.Contains(commands, "-l") || !strings.Contains(script, "--cpus=8 --memory=34359738368B --gpus=2 --walltime=91801s") {
		t.Errorf("got %s\n%s", commands, script)
	}
}

// HTCondor runs the script in a folder of its own, with copies of the files that the description names.
func TestCondorJobNeedsNoSharedFolder(t *testing.T) {
	commands, node := newStandIns(t), t.TempDir()
	commands.add("condor_submit", `grep -qx 'request_memory = 32768MB' $2 && [ "$(tail -n 1 $2)" = queue ] || exit
for file in $(sed -n 's/^executable = //p; s/^transfer_input_files = \(.*\),/\1/p' $2); do cat $file >`+quote(node)+`/$file; done`)
	site := target(t, Site{Site: policy.Site{Pilot: shape}, Backend: "condor"}, commands.add("gaggle", `cat "${2#--token=}"; echo`))
	tag := site.NewTag()
	_, err := site.Submit(t.Context(), tag)
	must(t, err)
	must(t, os.RemoveAll(site.dir))
	cmd := exec.Command("/bin/sh", tag+".sh")
	cmd.Dir = node
	if out, err := cmd.Output(); err != nil || string(out) != "SECRET\n"+exitMark+"0\n" {
		t.Errorf("got %q, %v", out, err)
	}
}

func waitFor(t *testing.T, site *Target, tag, text string) Log {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		logs, err := site.Logs(t.Context(), []string{tag})
		must(t, err)
		if strings.Contains(string(logs[tag]), text) {
			return logs[tag]
		} else if time.Now().After(deadline) {
			t.Fatalf("the log lacks %q: %q", text, logs[tag])
		}
	}
}

func TestTextStaysTextInAScript(t *testing.T) {
	for _, setup := range []string{"", "#$ a comment\nexport GREETING='hello'"} {
		commands := newStandIns(t)
		site := target(t, Site{
			Site:    policy.Site{Pilot: policy.Shape{Attributes: map[string]string{"A": hostile}}},
			Backend: "local", PilotArgs: []string{hostile, ""}, Setup: setup, Gaggle: commands.add("my gaggle", `echo "<$GREETING>"; exit 3`),
		}, "")
		tag := site.NewTag()
		_, err := site.Submit(t.Context(), tag)
		must(t, err)
		if status, said, _ := waitFor(t, site, tag, exitMark).Exit(); status != 3 || (said == "<hello>") != (setup != "") {
			t.Errorf("got status %d after %q", status, said)
		}
		want := []string{"pilot", "--token=" + site.dir + "/pilot.token", "--site=campus", "--tag=" + tag, "--attr=A=" + hostile, hostile, ""}
		if got := commands.args("my gaggle"); !reflect.DeepEqual(got, want) {
			t.Errorf("got  %q\nwant %q", got, want)
		}
		if script := site.script(tag); strings.Contains(script, "\n#") || strings.Contains(script, "SECRET") {
			t.Errorf("the script holds a directive or the token:\n%s", script)
		}
	}
}

func TestFailedSetupStartsNoPilot(t *testing.T) {
	site := target(t, Site{Backend: "local", Setup: "no-such-module load x\necho went on"}, "/bin/true")
	tag := site.NewTag()
	_, err := site.Submit(t.Context(), tag)
	must(t, err)
	if status, said, _ := waitFor(t, site, tag, exitMark).Exit(); status != 127 || !strings.Contains(said, "no-such-module") {
		t.Errorf("got status %d after %q", status, said)
	}
}

func TestWarningsReachThePilotAsSIGTERM(t *testing.T) {
	pilot := newStandIns(t).add("gaggle", "trap 'echo left; exit 0' TERM; echo ready; for i in $(seq 1200); do sleep 0.05; done; exit 1")
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGUSR2, syscall.SIGXCPU} {
		site := target(t, Site{Backend: "local"}, pilot)
		tag := site.NewTag()
		pid, err := site.Submit(t.Context(), tag)
		must(t, err)
		waitFor(t, site, tag, "ready")
		if listing, err := site.List(t.Context()); err != nil || len(listing.Jobs) != 1 || listing.Jobs[0].ID != pid {
			t.Fatalf("got %+v, %v", listing, err)
		}
		_, err = site.run(t.Context(), "kill -USR1 "+pid+"; kill -"+strconv.Itoa(int(signal))+" "+pid)
		must(t, err)
		if status, said, _ := waitFor(t, site, tag, exitMark).Exit(); status != 0 || said != "left" {
			t.Errorf("%v: got status %d after %q", signal, status, said)
		}
	}
}

func TestAReusedProcessIDIsNoPilot(t *testing.T) {
	site := target(t, Site{Backend: "local"}, "/bin/true")
	_, err := site.inSpool(t.Context(), "echo $PPID >"+site.NewTag()+".pid")
	must(t, err)
	if listing, err := site.List(t.Context()); err != nil || len(listing.Jobs) > 0 || len(listing.Files) != 1 {
		t.Errorf("got %+v, %v", listing, err)
	}
}
