package jobfile

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

var scriptExtensions = []string{".py", ".sh", ".r", ".pl", ".rb", ".jl", ".js", ".lua", ".awk", ".tcl", ".jar"}

// sender chooses the local files that go to the sandbox of a command line's step.
type sender struct {
	session *source.Session
	draft   *source.Draft
	step    *api.Step
}

func newSender(s *source.Session, d *source.Draft) sender { return sender{s, d, &d.Job.Steps[0]} }

// sendInput takes the value of --input. What lies outside the current folder arrives under its last path element.
func (s sender) sendInput(name string) {
	s.draft.Steps[0].Add("inputs", source.Pos{File: "--input"})
	if graph.IsURL(name) || name == "" || filepath.IsLocal(name) {
		s.step.Inputs = append(s.step.Inputs, api.Input{From: name})
		return
	}
	s.sendOutside(path.Clean(name))
}

func (s sender) sendOutside(name string) {
	if s.draft.Folders == nil {
		s.draft.Folders = map[string]string{}
	}
	folder := ".outside"
	if n := len(s.draft.Folders); n > 0 {
		folder += fmt.Sprint("-", n+1)
	}
	s.draft.Folders[folder] = path.Dir(name)
	base := path.Base(name)
	input := api.Input{From: folder + "/" + base, As: base}
	if strings.ContainsAny(base, "*?[") && !isFile(s.session.Local(name)) {
		input.As = "." // the folder that receives the matches
	}
	s.step.Inputs = append(s.step.Inputs, input)
}

// sends says whether an input covers a file already.
func (s sender) sends(name string) bool {
	name = path.Clean(name)
	return slices.ContainsFunc(s.step.Inputs, func(in api.Input) bool {
		from := path.Clean(in.From)
		matches, _ := path.Match(from, name) // a bad pattern matches nothing
		holdsIt := from == "." || strings.HasPrefix(name, from+"/")
		return matches || from == name || holdsIt
	})
}

// send adds a file that the user did not name with --input.
func (s sender) send(name string) {
	const most = 100 // every task gets all of them
	switch {
	case s.sends(name):
	case len(s.step.Inputs) >= most:
		s.session.Warnf(commandLine, "only the first %d programs and scripts are sent with the job: name their folder with --input, or use --here", most)
	default:
		s.step.Inputs = append(s.step.Inputs, api.Input{From: name})
	}
}

func (s sender) isScript(word string) bool {
	return slices.Contains(scriptExtensions, strings.ToLower(path.Ext(word))) && isFile(s.session.Local(word))
}

// sendArguments uploads the program and its scripts. Any other argument that
// names a file here may as well be an output of an earlier run, so it only warns.
func (s sender) sendArguments() {
	for i, arg := range s.step.Args {
		if path.IsAbs(arg) || s.sends(arg) {
			continue
		}
		if program, found := s.inVirtualenv(arg); found {
			s.step.Args[i] = program
			continue
		}
		wanted := strings.Contains(arg, "/")
		if i > 0 {
			wanted = s.isScript(arg)
		}
		switch {
		case wanted && filepath.IsLocal(arg):
			s.send(arg)
		case wanted:
			s.sendOutside(arg)
			s.step.Args[i] = "./" + path.Base(arg)
		case i == 0 && isFile(s.session.Local(arg)):
			s.session.Warnf(commandLine, "%s is looked for on the pilot's PATH: write ./%[1]s to send the file from this folder", arg)
		case isFile(s.session.Local(arg)) && !slices.Contains(s.step.Outputs, api.Output{Name: arg}):
			s.session.Warnf(commandLine, "%q is not sent with the job: if tasks read it, name it with --input, or run them in this folder with --here", arg)
		}
	}
}

// sendProgramOf uploads the program that a shell command starts with, and returns the command to run.
func (s sender) sendProgramOf(command string) string {
	program := strings.Fields(command)[0]
	if path.IsAbs(program) || s.sends(program) {
		return command
	}
	if absolute, found := s.inVirtualenv(program); found {
		return strings.Replace(command, program, source.ShellQuote(absolute), 1)
	}
	if filepath.IsLocal(program) && strings.Contains(program, "/") && isFile(s.session.Local(program)) {
		s.send(program)
	}
	return command
}

// sendScriptsOf uploads the scripts that a shell command's words name.
func (s sender) sendScriptsOf(command string) {
	for word := range strings.FieldsSeq(command) {
		if filepath.IsLocal(word) && s.isScript(word) {
			s.send(word)
		}
	}
}

// inVirtualenv returns the absolute path of a program of a virtualenv or a conda
// environment. Such a program finds its packages by its own path, so a copy would lose them.
func (s sender) inVirtualenv(program string) (absolute string, found bool) {
	if path.Base(path.Dir(program)) != "bin" {
		return "", false
	}
	absolute = s.session.Local(program)
	root := filepath.Dir(filepath.Dir(absolute))
	for _, mark := range []string{"pyvenv.cfg", "conda-meta"} {
		if _, err := os.Stat(filepath.Join(root, mark)); err == nil && isFile(absolute) {
			s.session.Warnf(commandLine, "%s needs its virtual environment, so it is not sent with the job: pilots must be able to read %s", program, root)
			return absolute, true
		}
	}
	return "", false
}

// warnOfBareInterpreter points at a virtualenv's python that is an input without the rest of its environment.
func (l *Loaded) warnOfBareInterpreter() {
	for _, local := range l.Paths {
		if !strings.HasPrefix(filepath.Base(local), "python") || filepath.Base(filepath.Dir(local)) != "bin" {
			continue
		}
		mark := filepath.Join(local, "../../pyvenv.cfg")
		if isFile(mark) && !slices.Contains(l.Paths, mark) {
			l.Warnings = append(l.Warnings, local+" is sent without its virtual environment, and so loses its packages: run it by this path, or run here")
			return
		}
	}
}
