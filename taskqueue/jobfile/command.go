package jobfile

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/sbatch"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

// Command is a job of one step, main, as a command line describes it. It has
// one of Argv, Lines and File. Any other field may be left at zero.
type Command struct {
	// Argv is a program and its arguments, or one text for sh. With File, it holds the script's arguments.
	Argv []string
	// Lines names a file in which each line is a shell command. It is - for standard input.
	Lines string
	// File names an sbatch script, whose directives give way to the fields below.
	// It may also name a job file of any format, which takes only Name.
	File string

	// Each of For is VAR=1..100, VAR=a,b,c or the path of a table.
	For []string
	// Array holds indexes in Slurm's syntax, such as 1-200:5%20.
	Array string

	Name      string
	Needs     api.Needs
	Retries   int
	Priority  int
	Sites     []string
	Container string
	// Each of Env is NAME=VALUE, or the NAME of one of the submitter's variables.
	Env []string
	// Inputs and Outputs are as under the keys of those names in a job file.
	Inputs, Outputs []string
	// Here runs the tasks in the current folder with the submitter's environment, and Sandbox does not.
	Here, Sandbox bool
	// HereByDefault decides for Argv and Lines if neither Here nor Sandbox is set.
	HereByDefault bool
}

var commandLine = source.Pos{File: "command line"}

// FromCommand makes a job of one step, main, from a command line. Each of fors
// is VAR=1..100, VAR=a,b,c or the path of a table. A program such as ./sim is
// uploaded from the current folder, and so is the script in python3 fit.py.
func FromCommand(argv, fors []string, opts Options) (*Loaded, error) {
	return Command{Argv: argv, For: fors}.Load(opts)
}

// Load makes the job, and finds the local files that it needs.
func (c Command) Load(opts Options) (*Loaded, error) {
	loaded, err := c.load(opts)
	if err != nil {
		return nil, err
	}
	loaded.warnOfBareInterpreter()
	return loaded, nil
}

func (c Command) load(opts Options) (*Loaded, error) {
	switch {
	case c.Here && c.Sandbox:
		return nil, errors.New("give either --here or --sandbox")
	case c.Lines != "" && (c.File != "" || len(c.Argv) > 0):
		return nil, errors.New("--lines takes the place of a command or a job file: give only one of them")
	case c.File != "":
		return c.loadFile(opts)
	case c.Lines == "" && len(c.Argv) == 0:
		return nil, commandLine.Errorf("there is no command after --")
	}
	s, err := newSession(".", opts)
	if err != nil {
		return nil, err
	}
	d := &source.Draft{Top: source.Places{Start: commandLine}, Steps: []source.Places{{Start: commandLine}}}
	d.Job.Steps = []api.Step{{Name: "main", Args: slices.Clone(c.Argv), Needs: c.Needs}}
	step := &d.Job.Steps[0]
	step.Here = c.Here || (c.HereByDefault && !c.Sandbox)
	if step.Env, err = c.environment(s); err != nil {
		return nil, err
	}
	c.applySettings(s, d)
	if c.Lines != "" {
		err = c.addLines(s, d)
	} else {
		err = c.addCommand(s, d)
	}
	if err != nil {
		return nil, err
	}
	d.Job.Name = cmp.Or(c.Name, d.Job.Name)
	return finish(s, d)
}

// addCommand completes a step whose Args are the user's.
func (c Command) addCommand(s *source.Session, d *source.Draft) error {
	step := &d.Job.Steps[0]
	if err := c.addAxes(s, d, c.Argv); err != nil {
		return err
	}
	native.WarnOfCommandNames(s, step, commandLine)
	program := c.Argv[0]
	if len(c.Argv) == 1 && strings.ContainsAny(strings.TrimSpace(program), " \t\n") && !isFile(s.Local(program)) {
		step.Shell = program
		step.Args = nil
		program = strings.Fields(program)[0]
		if !step.Here {
			step.Shell = newSender(s, d).sendProgramOf(step.Shell)
		}
	} else {
		if !step.Here {
			newSender(s, d).sendArguments()
		}
		shieldScript(step)
	}
	d.Job.Name = defaultName(program)
	return nil
}

// addAxes adds those of For and Array. The variables that the texts use help to find a table's header.
func (c Command) addAxes(s *source.Session, d *source.Draft, texts []string) error {
	step := &d.Job.Steps[0]
	places := &d.Steps[0]
	places.Add("for", commandLine)
	used := table.Used(slices.Concat(texts, c.Env, c.Inputs, c.Outputs)...)
	for _, text := range c.For {
		at := source.Pos{File: "--for " + defaultName(strings.SplitN(text, "=", 2)[0])}
		axis, err := commandAxis(s, at, text, used)
		if err != nil {
			return err
		}
		step.For = append(step.For, axis)
		places.Add("for", at)
	}
	array, err := c.array()
	if array != nil {
		array.AddTo(step)
		places.Add("for", source.Pos{File: "--array"})
	}
	return err
}

// array returns nil if there is none.
func (c Command) array() (*sbatch.Array, error) {
	if c.Array == "" {
		return nil, nil
	}
	array, err := sbatch.ParseArray(c.Array)
	if err != nil {
		return nil, fmt.Errorf("--array: %w", err)
	}
	return array, nil
}

// applySettings sets what means the same for a command, for lines and for a script.
func (c Command) applySettings(s *source.Session, d *source.Draft) {
	step := &d.Job.Steps[0]
	step.Retries = c.Retries
	step.Priority = cmp.Or(c.Priority, step.Priority)
	step.Sites = slices.Clone(c.Sites)
	step.Container = c.Container
	d.Steps[0].Add("inputs", commandLine)
	d.Steps[0].Add("outputs", source.Pos{File: "--keep"})
	for _, name := range c.Inputs {
		newSender(s, d).sendInput(name)
	}
	for _, name := range c.Outputs {
		step.Outputs = append(step.Outputs, api.Output{Name: name})
	}
}

// environment resolves Env, or returns nil if that is empty.
func (c Command) environment(s *source.Session) (map[string]string, error) {
	if len(c.Env) == 0 {
		return nil, nil
	}
	env := map[string]string{}
	for _, entry := range c.Env {
		name, value, found := strings.Cut(entry, "=")
		if !graph.IsIdentifier(name) {
			return nil, fmt.Errorf("--env: %.80q cannot name a variable: write NAME=VALUE, or NAME alone for your own value", name)
		}
		if !found {
			value, found = s.Getenv(name)
		}
		if !found {
			return nil, fmt.Errorf("--env %s: your environment has no such variable: export it, or write %[1]s=VALUE", name)
		}
		env[name] = value
	}
	return env, nil
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func commandAxis(s *source.Session, at source.Pos, text string, used map[string]bool) (api.Axis, error) {
	name, values, found := strings.Cut(text, "=")
	exists := isFile(s.Local(text))
	couldBeTable := (exists || filepath.Ext(text) != "") && !strings.Contains(path.Base(text), "..")
	if !found && !couldBeTable {
		return api.Axis{}, at.Errorf("write VAR=1..100, VAR=a,b,c or the name of a table")
	}
	if !found || (exists && !graph.IsIdentifier(name)) {
		return table.Load(s, at, text, used)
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
	native.WarnOfUnexpanded(s, at, axis, native.Cures{
		Range: "write a range as " + name + "=1..100, or use --array",
		Glob:  `list the files, as in ` + name + `="$(ls -d *.txt | paste -sd,)"`,
	})
	return axis, nil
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
