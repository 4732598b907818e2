package jobfile

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// script puts #SBATCH before each of the lines between semicolons.
func script(directives string) string {
	return "#!/bin/sh\n#SBATCH " + strings.ReplaceAll(directives, "; ", "\n#SBATCH ") + "\n"
}

func loadScript(t *testing.T, text string, c Command) *Loaded {
	t.Helper()
	must(t, os.WriteFile("job.sh", []byte(text), 0o644))
	c.File = "job.sh"
	return loadCommand(t, c)
}

// runTasks runs each task as a pilot would in job 7, and returns what they printed and the last failure.
func runTasks(t *testing.T, l *Loaded) (printed string, failure error) {
	t.Helper()
	_, all := l.Preview(10)
	for _, task := range all {
		cmd := exec.CommandContext(t.Context(), task.Argv[0], task.Argv[1:]...)
		cmd.Dir = l.Job.Steps[0].Dir
		cmd.Env = append(task.Env, "GAGGLE_TASK=7/"+task.ID, "PATH="+os.Getenv("PATH"), "TMPDIR="+t.TempDir())
		out, err := cmd.CombinedOutput()
		printed += string(out)
		if err != nil {
			failure = err
		}
	}
	return printed, failure
}

func checkFiles(t *testing.T, want files) {
	t.Helper()
	for name, content := range want {
		if data, err := os.ReadFile(name); err != nil || string(data) != content {
			t.Errorf("%s holds %q, %v; want %q", name, data, err, content)
		}
	}
}

func TestDirectivesAskForResources(t *testing.T) {
	enter(t, nil)
	for directives, want := range map[string]api.Needs{
		"-c4 --mem 2G -t 90 # -c 9":                  {Cpus: 4, MemoryBytes: 2 << 30, Time: 90 * time.Minute},
		"-n 3; --cpus-per-task=2; --mem-per-cpu=100": {Cpus: 6, MemoryBytes: 600 << 20},
		"--ntasks-per-node 4; -N 1; --tmp=1gb":       {Cpus: 4, DiskBytes: 1 << 30},
		"-N 2 -n 7 -c 2 -G 4":                        {Cpus: 8, GPUs: 2, Nodes: 2},
		"--nodes=3-5 --gres=gpu:2 --mem=1G":          {Cpus: 1, GPUs: 2, MemoryBytes: 1 << 30, Nodes: 3},
		"--time=1:30":                                {Cpus: 1, Time: 2 * time.Minute},
		"--time=2-3":                                 {Cpus: 1, Time: 51 * time.Hour},
		"--time=1-0:30":                              {Cpus: 1, Time: 24*time.Hour + 30*time.Minute},
		"--time='100:00:00'":                         {Cpus: 1, Time: 100 * time.Hour},
		"-t 5; -t UNLIMITED; --cpus-per-t=2":         {Cpus: 2},
		"--gres=gpu":                                 {Cpus: 1, GPUs: 1},
		"-G 2 --cpus-per-gpu=3 --mem-per-gpu=1G":     {Cpus: 6, GPUs: 2, MemoryBytes: 2 << 30},
		"-n2 --gpus-per-task=2":                      {Cpus: 2, GPUs: 4},
	} {
		l := loadScript(t, script(directives), Command{})
		checkEqual(t, l.Job.Steps[0].Needs, want)
		checkWarnings(t, l)
	}
}

func TestFlagsReplaceDirectives(t *testing.T) {
	enter(t, nil)
	text := script("-J old -a 1-9%3 -n 2 -c 4 --mem-per-cpu=1G -t 10 --nice=5")
	l := loadScript(t, text, Command{Name: "new", Array: "4", Needs: api.Needs{Cpus: 1, MemoryBytes: 1 << 20}, Retries: 2})
	step := l.Job.Steps[0]
	checkEqual(t, l.Job.Name, "new")
	checkEqual(t, step.Needs, api.Needs{Cpus: 2, MemoryBytes: 1 << 20, Time: 10 * time.Minute})
	checkEqual(t, []int{len(tasks(l)), step.MaxRunning, step.Priority, step.Retries}, []int{1, 0, -5, 2})
}

func TestEachIgnoredDirectiveGetsAWarning(t *testing.T) {
	enter(t, nil)
	text := script("-p short --exclusive; --mail-user a@b; --switches=2; --gres=gpu:a100:2,nvme:9; --memm=1G; -o $HOME/x") +
		"##SBATCH -p off\n #SBATCH -c 2\n#PBS -l x\nscontrol show job\n#SBATCH -c 8\n"
	l := loadScript(t, text, Command{})
	checkWarnings(t, l,
		"job.sh:9: this line is ignored", "job.sh:10: this line is ignored", "job.sh:11: scontrol may ask", "job.sh:12: this directive is ignored",
		"job.sh:2: --partition is ignored", "job.sh:2: --exclusive is ignored", "job.sh:3: --mail-user is ignored", "job.sh:4: --switches is ignored",
		`job.sh:5: the GPU type "a100"`, "job.sh:5: --gres=nvme:9 is ignored", "job.sh:6: --memm is ignored: did you mean --mem?", "job.sh:7: ")
	checkEqual(t, l.Job.Steps[0].Needs, api.Needs{Cpus: 1, GPUs: 2})
}

func TestBadDirectivesAreRefused(t *testing.T) {
	checkRefusals(t, nil, []refusal{
		{script("-c 1; --time=2h"), "job:3", "is not a time"},
		{script("--mem=lots"), "job:2", "is not a size"},
		{script("-c 0"), "job:2", "whole number from 1"},
		{script("--array=1-$N"), "job:2", "not an index"},
		{script("--output"), "job:2", "needs a value"},
		{script("--mem = 4G"), "job:2", "no spaces around"},
		{script("-J my job"), "job:2", `"job" is not an option`},
		{script("-J 'open"), "job:2", "not closed"},
		{script(`-c 1 \`), "job:2", "remove the backslash"},
		{script("--open-mode=both"), "job:2", "neither append"},
		{script("-c 1; hetjob"), "job:3", "heterogeneous"},
		{script("-c 1; -D gone"), "job:3", "there is no folder"},
		{"#!\n#SBATCH -c 1\n", "job:1", "names no interpreter"},
		{script("-c 1") + strings.Repeat("date\n", 30000), "job:1", "longer than"},
	})
}

func TestAScriptWritesWhereItsPatternsSay(t *testing.T) {
	const body = "echo \"out $SLURM_ARRAY_TASK_ID\"; echo err >&2\n"
	for directives, want := range map[string]files{
		"-c 1":                                 {"slurm-7.out": "out \nerr\n"},
		"-a 3,12":                              {"slurm-7_3.out": "out 3\nerr\n", "slurm-7_12.out": "out 12\nerr\n"},
		"-a 8 -e %j.err":                       {"slurm-7_8.out": "out 8\n", "70000008.err": "err\n"},
		`-a 8 -J "a $(b)" -o new/%x-%3A.%2a%%`: {"new/a $(b)-007.08%": "out 8\nerr\n"},
		"-o old -e none":                       {"old": "out \n"},
		"-o old --open-mode=append":            {"old": "before\nout \nerr\n"},
		`-D sub -o a\\%j`:                      {"sub/a%j": "out \nerr\n"},
	} {
		enter(t, files{"old": "before\n", "sub/": ""})
		_, err := runTasks(t, loadScript(t, script(directives)+body, Command{}))
		must(t, err)
		checkFiles(t, want)
	}
}

func TestAScriptRunsAsItWasSubmitted(t *testing.T) {
	enter(t, files{"in": "fed\n"})
	text := "#!/bin/sh -eu\n#SBATCH -a 2 -n 2 -i in -o out --export=ALL,MODE=it\\'s\n" + `cat
echo "$# $1 $MODE" '$GAGGLE_ARRAY_INDEX'
srun --mem 1G -c1 sh -c 'echo rank $SLURM_PROCID' | sort
srun -n1 --exclusive echo once
srun -n 3 sh -c 'exit $SLURM_PROCID' || echo "worst $?"
echo the cause >&2; false; echo not reached
`
	l := loadScript(t, text, Command{Argv: []string{"a b", "-c"}})
	must(t, os.Remove("job.sh"))
	printed, err := runTasks(t, l)
	if err == nil || !strings.HasSuffix(printed, "the cause\n") {
		t.Errorf("the task ended with %v, and printed %q", err, printed)
	}
	checkFiles(t, files{"out": "fed\n2 a b it's $GAGGLE_ARRAY_INDEX\nrank 0\nrank 1\nonce\nworst 2\nthe cause\n"})
}

func TestAScriptRunsInTheCurrentFolderAndNotItsOwn(t *testing.T) {
	enter(t, files{"jobs/a.sh": script("-c 1")})
	l, err := Load("jobs/a.sh", Options{Environ: testEnviron})
	must(t, err)
	checkEqual(t, l.Job.Steps[0].Here, true)
	checkEqual(t, []string{l.Job.Name, l.Job.Steps[0].Dir}, []string{"a.sh", currentFolder(t)})
}
