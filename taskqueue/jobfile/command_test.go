package jobfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func loadCommand(t *testing.T, c Command) *Loaded {
	t.Helper()
	l, err := c.Load(Options{Environ: testEnviron})
	must(t, err)
	return l
}

func currentFolder(t *testing.T) string {
	t.Helper()
	dir, err := os.Getwd()
	must(t, err)
	dir, err = filepath.EvalSymlinks(dir)
	must(t, err)
	return dir
}

func TestFlagsBecomeTheKeysOfAStep(t *testing.T) {
	enter(t, files{"fit.py": "", "data/a": "", "../ref/genome": "", "../more/x.txt": ""})
	needs := api.Needs{Cpus: 2, MemoryBytes: 1 << 30, DiskBytes: 1 << 20, GPUs: 1, Time: time.Hour}
	l := loadCommand(t, Command{
		Argv: []string{"python3", "fit.py", "data/a", "$GAGGLE_ARRAY_INDEX"}, Array: "9,1-5:4%2",
		Name: "fits", Needs: needs, Retries: 3, Priority: -4, Sites: []string{"a", "b"}, Container: "alpine",
		Env: []string{"LAB", "MODE=a=b", "EMPTY="}, Inputs: []string{"data", "fit.py", "../ref/genome", "../more/*.txt"},
		Outputs: []string{"out-$GAGGLE_ARRAY_INDEX"},
	})
	checkWarnings(t, l)
	checkEqual(t, tasks(l), []string{
		"python3|fit.py|data/a|1 < data/a fit.py genome x.txt > out-1",
		"python3|fit.py|data/a|5 < data/a fit.py genome x.txt > out-5",
		"python3|fit.py|data/a|9 < data/a fit.py genome x.txt > out-9",
	})
	step := l.Job.Steps[0]
	checkEqual(t, []string{l.Job.Name, step.Container}, []string{"fits", "alpine"})
	checkEqual(t, step.Needs, needs)
	checkEqual(t, []int{step.Retries, step.Priority, step.MaxRunning}, []int{3, -4, 2})
	checkEqual(t, step.Sites, []string{"a", "b"})
	checkEqual(t, step.Env, map[string]string{"LAB": "optics", "MODE": "a=b", "EMPTY": ""})
}

func TestACommandThatRunsHereSendsNothing(t *testing.T) {
	enter(t, files{"sim": "#!", "fit.py": "", "data": "", "todo": "./sim fit.py\n"})
	argv := []string{"./sim", "fit.py", "data"}
	for _, c := range []struct {
		command Command
		here    bool
	}{
		{Command{Argv: argv}, false},
		{Command{Argv: argv, Here: true}, true},
		{Command{Argv: argv, HereByDefault: true}, true},
		{Command{Argv: argv, HereByDefault: true, Sandbox: true}, false},
		{Command{Lines: "todo"}, false},
		{Command{Lines: "todo", HereByDefault: true}, true},
	} {
		step := loadCommand(t, c.command).Job.Steps[0]
		if step.Here != c.here || (len(step.Inputs) == 0) != c.here {
			t.Errorf("%+v: here is %t, with the inputs %v", c.command, step.Here, step.Inputs)
		}
	}
	must(t, os.WriteFile("job.yaml", []byte("run: date"), 0o644))
	if loadCommand(t, Command{File: "job.yaml", HereByDefault: true}).Job.Steps[0].Here {
		t.Error("the default for commands reached a job file")
	}
}

func TestEachLineIsATask(t *testing.T) {
	enter(t, files{"sim": "#!", "fit.py": "", "todo.txt": "\ufeff# first\r\n./sim 1 > $HOME/a\r\n\r\n  python3 fit.py 'x y' \\\\"})
	l := loadCommand(t, Command{Lines: "todo.txt"})
	checkEqual(t, l.Job.Name, "todo")
	checkEqual(t, tasks(l), []string{"/bin/sh|-c|./sim 1 > $HOME/a < sim fit.py", `/bin/sh|-c|python3 fit.py 'x y' \\ < sim fit.py`})
	checkWarnings(t, l)
}

func TestAProgramKeepsItsVirtualEnvironment(t *testing.T) {
	enter(t, files{"venv/pyvenv.cfg": "", "venv/bin/python": "#!", "conda/conda-meta/": "", "conda/bin/R": "#!", "tools/bin/x": "#!", "a.py": ""})
	must(t, os.WriteFile("job.yaml", []byte("{run: [venv/bin/python], inputs: venv/bin/python}"), 0o644))
	dir := currentFolder(t)
	for _, c := range []struct {
		command  Command
		want     string
		warnings []string
	}{
		{Command{Argv: []string{"venv/bin/python", "a.py"}}, dir + "/venv/bin/python|a.py < a.py", []string{"virtual environment"}},
		{Command{Argv: []string{"nice", "./conda/bin/R"}}, "nice|" + dir + "/conda/bin/R", []string{"virtual environment"}},
		{Command{Argv: []string{"venv/bin/python -V"}}, "/bin/sh|-c|" + dir + "/venv/bin/python -V", []string{"virtual environment"}},
		{Command{Argv: []string{"venv/bin/python"}, Inputs: []string{"venv"}}, "venv/bin/python < venv/bin/python venv/pyvenv.cfg", nil},
		{Command{File: "job.yaml"}, "venv/bin/python < venv/bin/python", []string{"without its virtual environment"}},
		{Command{Argv: []string{"tools/bin/x"}}, "tools/bin/x < tools/bin/x", nil},
	} {
		l := loadCommand(t, c.command)
		checkEqual(t, tasks(l), []string{c.want})
		checkWarnings(t, l, c.warnings...)
	}
}

func TestABadCommandLineNamesItsCure(t *testing.T) {
	enter(t, files{
		"job.yaml": "run: date", "job.sh": "#!/bin/sh\n#SBATCH -c 1\n", "plain.sh": "#!/bin/sh\ndate\n", "bare.sh": "#SBATCH -c 1\ndate\n",
		"blank": "# none\n\n", "broken": "date\necho \\\n a\n",
	})
	date := []string{"date"}
	for want, c := range map[string]Command{
		"either --here or --sandbox":          {Argv: date, Here: true, Sandbox: true},
		"give only one":                       {Argv: date, Lines: "blank"},
		"blank holds no command":              {Lines: "blank"},
		"broken:2: the line ends in a back":   {Lines: "broken"},
		"--lines: gone: no such file":         {Lines: "gone"},
		"--env GONE: your environment has no": {Argv: date, Env: []string{"GONE"}},
		`"a b" cannot name a variable`:        {Argv: date, Env: []string{"a b=1"}},
		`--input: input "gone" does not`:      {Argv: date, Inputs: []string{"gone"}},
		"--keep: ":                            {Argv: date, Outputs: []string{"/etc/x"}},
		`--array: "1..5" is not an index`:     {Argv: date, Array: "1..5"},
		"5-1 counts down":                     {Argv: date, Array: "5-1"},
		"must be at least 1":                  {Argv: date, Array: "1-5:0"},
		"passes the highest index":            {Argv: date, Array: "1-999999999"},
		"tasks to run at once":                {Argv: date, Array: "1-5%x"},
		"use the key `memory`":                {File: "job.yaml", Needs: api.Needs{MemoryBytes: 1}},
		"takes no arguments":                  {File: "job.yaml", Argv: date},
		"use --array":                         {File: "job.sh", For: []string{"i=1"}},
		"remove --sandbox":                    {File: "job.sh", Sandbox: true},
		"give it an #SBATCH line":             {File: "plain.sh"},
		"must start with a line such as #!":   {File: "bare.sh"},
	} {
		if _, err := c.Load(Options{Environ: testEnviron}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAValueThatLooksLikeManyGetsAWarning(t *testing.T) {
	enter(t, nil)
	for values, cure := range map[string]string{
		"1-200": "n=1..100", "1-200:5": "n=1..100", "1:10": "n=1..100", "[1-9]": "n=1..100", "1-5,7": "n=1..100", "1-9%2": "n=1..100",
		"*.txt": "list the files", "a,data/b?.csv": "list the files", "1\n2\n3": "commas",
		"2027-01": "", "2027-01-31": "", "1e-3": "", "-5": "", "2*3": "", "https://a/b?c": "", "chr1:1-100": "", "why not?": "",
	} {
		l := loadCommand(t, Command{Argv: []string{"echo", "$n"}, For: []string{"n=" + values}})
		if cure == "" {
			checkWarnings(t, l)
		} else {
			checkWarnings(t, l, cure)
		}
	}
	checkWarnings(t, load(t, "run: echo $n\nfor: {n: [1-200]}", nil), `job:2: "1-200" is taken as text`)
	checkWarnings(t, load(t, "run: echo $n\nfor: {n: '1-200:5'}", nil), `job:2: "1-200:5" is taken as text`)
	checkWarnings(t, load(t, "run: echo $n\nfor: {n: ['*.txt']}", nil), "{files: GLOB}")
}

func TestAVariableThatIsNeverMentionedGetsAWarning(t *testing.T) {
	others := files{"env.py": `os.environ["seed"]`, "get.R": `Sys.getenv('seed')`, "argv.py": "seed = sys.argv[1]", "t.csv": "seed,note\n1,a\n"}
	for run, warns := range map[string]bool{
		"echo": true, "python3 argv.py": true, "echo seed": true,
		"echo ${seed%.*}": false, "echo $((2 * seed))": false, "python3 env.py": false, "Rscript get.R": false, "echo $GAGGLE_TASK": false,
	} {
		for _, axis := range []string{"{seed: 1..2}", "t.csv"} {
			l := load(t, "run: "+run+"\nfor: "+axis, others)
			if warns {
				checkWarnings(t, l, "job:2: step main: the command never mentions $seed")
			} else {
				checkWarnings(t, l)
			}
		}
	}
	checkWarnings(t, loadCommand(t, Command{Argv: []string{"echo", ""}, For: []string{"s=a,b"}}), "single quotes")
}

func TestOddColumnsAndRowsGetAWarning(t *testing.T) {
	for table, want := range map[string][]string{
		"a,PATH\n1,/data\n":               {"t.csv:1: the column PATH replaces"},
		"a,HOME,path\n1,x,y\n":            {"t.csv:1: the column HOME replaces"},
		"a,b\nkg,s\n1,2\n":                {"t.csv:2: this row has text"},
		"a,b\n1,[m/s]\n1,2\n3,4\n":        {"t.csv:2: this row has text"},
		"a,b\n1,2\n3,4\n(mm),°C\n5,6\n":   {"t.csv:4: this row has text"},
		"a,b\nx,auto\ny,2\n":              nil,
		"a,b\n1,m\n2,s\n":                 nil,
		"a,b\nx,1\ny,2\nz,NA\nw,4\nv,-\n": nil,
	} {
		checkWarnings(t, load(t, "run: echo $a\nfor: t.csv", files{"t.csv": table}), want...)
	}
}
