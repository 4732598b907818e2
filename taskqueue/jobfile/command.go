package jobfile

import (
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

// FromCommand makes a job of one step, main, from a command line. Each of fors
// is VAR=1..100, VAR=a,b,c or the path of a table. A program such as ./sim is
// uploaded from the current folder, and so is the script in python3 fit.py.
func FromCommand(argv, fors []string, opts Options) (*Loaded, error) {
	at := source.Pos{File: "command line"}
	if len(argv) == 0 {
		return nil, at.Errorf("there is no command after --")
	}
	s, err := newSession(".", opts)
	if err != nil {
		return nil, err
	}
	step := api.Step{Name: "main", Args: slices.Clone(argv)}
	places := source.Places{Start: at}
	places.Add("for", at)
	for _, text := range fors {
		at := source.Pos{File: "--for " + defaultName(strings.SplitN(text, "=", 2)[0])}
		axis, err := commandAxis(s, at, text, argv)
		if err != nil {
			return nil, err
		}
		step.For = append(step.For, axis)
		places.Add("for", at)
	}
	native.WarnOfStrayNames(s, &step, at)
	d := &source.Draft{Job: api.Job{Name: defaultName(argv[0])}, Top: source.Places{Start: at}, Steps: []source.Places{places}}
	if len(argv) == 1 && strings.ContainsAny(strings.TrimSpace(argv[0]), " \t\n") && !isFile(s.Local(argv[0])) {
		step.Shell = argv[0]
		step.Args = nil
		program := strings.Fields(argv[0])[0]
		d.Job.Name = defaultName(program)
		if filepath.IsLocal(program) && strings.Contains(program, "/") && isFile(s.Local(program)) {
			step.Inputs = []api.Input{{From: program}}
		}
	} else {
		addCommandFiles(s, d, &step)
		shieldScript(&step)
	}
	d.Job.Steps = []api.Step{step}
	return finish(s, d)
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func commandAxis(s *source.Session, at source.Pos, text string, argv []string) (api.Axis, error) {
	name, values, found := strings.Cut(text, "=")
	exists := isFile(s.Local(text))
	couldBeTable := (exists || filepath.Ext(text) != "") && !strings.Contains(path.Base(text), "..")
	if !found && !couldBeTable {
		return api.Axis{}, at.Errorf("write VAR=1..100, VAR=a,b,c or the name of a table")
	}
	if !found || (exists && !graph.IsIdentifier(name)) {
		return table.Load(s, at, text, table.Used(argv...))
	}
	axis := api.Axis{Vars: []string{name}}
	var err error
	if axis.Range, err = native.ParseRange(values); err != nil {
		return axis, at.Errorf("%w", err)
	}
	if axis.Range == nil && values != "" {
		for value := range strings.SplitSeq(values, ",") {
			axis.Rows = append(axis.Rows, []string{value})
		}
	}
	return axis, nil
}

var scriptExtensions = []string{".py", ".sh", ".r", ".pl", ".rb", ".jl", ".js", ".lua", ".awk", ".tcl", ".jar"}

// addCommandFiles uploads the program and its scripts. Any other argument that
// names a file here may as well be an output of an earlier run, so it only warns.
func addCommandFiles(s *source.Session, d *source.Draft, step *api.Step) {
	for i, arg := range step.Args {
		program := i == 0 && strings.Contains(arg, "/")
		script := i > 0 && slices.Contains(scriptExtensions, strings.ToLower(path.Ext(arg))) && isFile(s.Local(arg))
		if path.IsAbs(arg) {
			continue
		}
		switch {
		case (program || script) && filepath.IsLocal(arg):
			step.Inputs = append(step.Inputs, api.Input{From: arg})
		case (program || script) && d.Folders == nil:
			d.Folders = map[string]string{".outside": path.Dir(arg)}
			step.Inputs = append(step.Inputs, api.Input{From: ".outside/" + path.Base(arg), As: path.Base(arg)})
			step.Args[i] = "./" + path.Base(arg)
		case i == 0 && isFile(s.Local(arg)):
			s.Warnf(d.Top.Start, "%s is looked for on the pilot's PATH: write ./%[1]s to send the file from this folder", arg)
		case isFile(s.Local(arg)):
			s.Warnf(d.Top.Start, "%q is not sent with the job: if tasks read it, give its absolute path on a shared file system, or list it under inputs in a job file", arg)
		}
	}
}

// shieldScript keeps values out of the text of sh -c SCRIPT if the shell could
// read one as syntax. The script then finds them in its environment.
func shieldScript(step *api.Step) {
	args := step.Args
	if len(args) < 3 || !slices.Contains([]string{"sh", "bash", "dash", "zsh", "ksh"}, path.Base(args[0])) {
		return
	}
	script := 1 + slices.IndexFunc(args, func(arg string) bool {
		return strings.HasPrefix(arg, "-") && !strings.HasPrefix(arg, "--") && strings.HasSuffix(arg, "c")
	})
	vars := map[string]bool{}
	risky := false
	for _, axis := range step.For {
		for _, name := range axis.Vars {
			vars[name] = true
		}
		for _, row := range axis.Rows {
			risky = risky || slices.ContainsFunc(row, func(value string) bool { return !source.ShellInert(value) })
		}
	}
	if script == 0 || !risky {
		return
	}
	words := []string{"exec"}
	for i, arg := range args {
		if i == script {
			words = append(words, source.ShellQuote(arg))
		} else {
			words = append(words, shellWord(arg, vars))
		}
	}
	step.Shell = strings.Join(words, " ")
	step.Args = nil
}

// shellWord spells a template as one word that takes its variables from the environment.
func shellWord(template string, vars map[string]bool) string {
	for i := range len(template) {
		if name, length := graph.Reference(template[i:]); vars[name] {
			return source.ShellQuote(template[:i]) + `"${` + name + `}"` + shellWord(template[i+length:], vars)
		}
	}
	return source.ShellQuote(template)
}
