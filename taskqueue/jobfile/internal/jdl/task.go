package jdl

import (
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

func (d *description) task() fold.Task {
	var t fold.Task
	d.inputs(&t.Step)
	d.command(&t.Step)
	d.outputs(&t.Step)
	d.environment(&t.Step)
	d.needs(&t.Step)
	if name := d.text("StdInput"); name != "" {
		t.Stdin = d.place(&t.Step, name)
	}
	return t
}

func (d *description) inputs(s *api.Step) {
	for _, name := range d.list("InputSandbox") {
		name = strings.TrimPrefix(name, "file://")
		scheme, _, _ := strings.Cut(strings.ToLower(name), ":")
		if home, ok := d.session.Getenv("HOME"); ok && strings.HasPrefix(name, "~/") {
			name = home + name[1:]
		}
		switch {
		case scheme != strings.ToLower(name) && slices.Contains([]string{"lfn", "sb", "guid", "gsiftp", "srm"}, scheme):
			d.fail(d.at("InputSandbox"), "InputSandbox: pilots cannot fetch %.80q: give a local path or an https:// URL", name)
		case graph.IsURL(name):
			s.Inputs = append(s.Inputs, api.Input{From: name})
		case graph.IsGlob(name) || path.Base(name) == "..":
			s.Inputs = append(s.Inputs, api.Input{From: name, As: "."})
		default:
			s.Inputs = append(s.Inputs, api.Input{From: name, As: path.Base(name)})
		}
	}
}

// place returns a file's name in the sandbox, sending it if it is here but not
// listed. A name that is neither is returned as it is, for the node to find.
func (d *description) place(s *api.Step, name string) string {
	base := path.Base(name)
	for _, in := range s.Inputs {
		matched, _ := path.Match(path.Base(in.From), base)
		switch {
		case in.As != "" && strings.HasPrefix(path.Clean(name), in.As+"/"):
			return "./" + path.Clean(name)
		case path.IsAbs(name) && path.Dir(in.From) != path.Dir(name):
			continue // an input of the same name from another folder is another file
		case path.Base(in.From) == base, matched && d.isFile(path.Join(path.Dir(in.From), base)):
			return "./" + base
		}
	}
	if path.IsAbs(name) || !d.isFile(name) {
		return name
	}
	s.Inputs = append(s.Inputs, api.Input{From: name, As: base})
	return "./" + base
}

func (d *description) isFile(name string) bool {
	info, err := os.Stat(d.session.Local(name))
	return err == nil && info.Mode().IsRegular()
}

// command builds the arguments. Grids hand the line to a shell, so one is used if the line needs it.
func (d *description) command(s *api.Step) {
	at := d.at("Executable")
	program := d.text("Executable")
	extra := ""
	if !d.isFile(program) {
		program, extra, _ = strings.Cut(program, " ")
	}
	switch {
	case program == "":
		d.fail(at, `the job has no Executable: write Executable = "PROGRAM";`)
	case strings.Contains(program, "$") || path.Base(program) == "dirac-jobexec":
		d.fail(at, "Executable = %.60q needs the grid's own software: name your program or script, and list it in InputSandbox", program)
	}
	program = d.place(s, program)
	written := strings.Join(elements(d.written("Arguments")), " ")
	line := strings.TrimSpace(extra + " " + d.fill(written))
	if _, needsShell, _ := shellWords(extra + " " + strings.NewReplacer("%(", "", ")s", "").Replace(written)); needsShell {
		d.refuseSyntax("Arguments", written)
		s.Args = []string{"/bin/sh", "-c", source.ShellQuote(program) + " " + line}
		return
	}
	// The line's own quotes group words. A value's characters are text, except that spaces outside quotes divide.
	words, _, closed := shellWords(extra + " " + d.fillShielded(written))
	if !closed {
		d.fail(d.at("Arguments"), "Arguments: a quote is never closed")
	}
	s.Args = []string{program}
	for _, word := range words {
		s.Args = append(s.Args, unshield.Replace(word))
	}
}

func isSyntax(word string) bool {
	return word != "" && !source.ShellInert(strings.ReplaceAll(word, "=", "-"))
}

// While a line is split, private-use characters stand in for the quotes and backslashes of a parameter's value.
var (
	shield   = strings.NewReplacer(`"`, "\ue003", `'`, "\ue004", `\`, "\ue005")
	unshield = strings.NewReplacer("\ue003", `"`, "\ue004", `'`, "\ue005", `\`)
)

func (d *description) fillShielded(text string) string {
	marks := d.marks
	d.marks = slices.Clone(marks)
	for i := 1; i < len(marks); i += 2 {
		d.marks[i] = shield.Replace(marks[i])
	}
	text = d.fill(text)
	d.marks = marks
	return text
}

// shellWords splits a line as sh does, and says whether sh would do more than that.
func shellWords(line string) (words []string, needsShell, closed bool) {
	var word []byte
	var quote byte
	started := false
	for i := 0; i < len(line); i++ {
		c := line[i]
		// Inside double quotes, a backslash escapes only a few characters.
		escapable := i+1 < len(line) && (quote == 0 || strings.IndexByte("$`\"\\", line[i+1]) >= 0)
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == '\'':
			word = append(word, c)
		case c == '\\' && escapable:
			i++
			word = append(word, line[i])
			started = true
		case quote == 0 && (c == '"' || c == '\''):
			quote = c
			started = true
		case quote == 0 && strings.IndexByte(" \t\n", c) >= 0:
			if started {
				words = append(words, string(word))
				word = word[:0]
				started = false
			}
		default:
			expands := c == '$' || c == '`'
			operator := quote == 0 && strings.IndexByte("<>|&;*", c) >= 0
			if expands || operator {
				needsShell = true
			}
			word = append(word, c)
			started = true
		}
	}
	if started {
		words = append(words, string(word))
	}
	return words, needsShell, quote == 0
}

// outputs are optional, as on a grid. A name that is the same in every job of a
// parametric description goes into a folder for each.
func (d *description) outputs(s *api.Step) {
	folder := func(written string) string {
		for i := 0; i < len(d.marks); i += 2 {
			if strings.Contains(written, d.marks[i]) {
				return "."
			}
		}
		if !d.parametric {
			return "."
		}
		return "main/" + strconv.Itoa(d.index)
	}
	destination := func(attribute, written string) (name, as string) {
		name = path.Clean(d.fill(strings.TrimSpace(written)))
		if !filepath.IsLocal(name) || name == "." {
			d.fail(d.at(attribute), "%s: %.80q is not a name inside the job's working folder", attribute, name)
		}
		if graph.IsGlob(name) {
			return name, folder(written)
		}
		return name, path.Join(folder(written), path.Base(name))
	}
	var listed []string
	stream := func(attribute, fallback string) string {
		written := strings.Join(elements(d.written(attribute)), " ")
		if written == "" && slices.Contains(d.list("OutputSandbox"), fallback) {
			written = fallback // DIRAC's default
		}
		if written == "" || written == "/dev/null" {
			return ""
		}
		name, _ := destination(attribute, written)
		listed = append(listed, name)
		return path.Join(folder(written), path.Base(name))
	}
	s.Stdout = stream("StdOutput", "std.out")
	s.Stderr = stream("StdError", "std.err")
	for _, attribute := range []string{"OutputSandbox", "OutputData"} {
		for _, item := range elements(d.written(attribute)) {
			if strings.HasPrefix(item, "[") {
				d.fail(d.at(attribute), "%s with records is not supported: list the files in OutputSandbox", attribute)
			}
			for written := range strings.SplitSeq(item, ",") {
				if strings.TrimSpace(written) == "" {
					continue
				}
				if attribute == "OutputData" {
					d.session.Warnf(d.at(attribute), "OutputData comes to the job's output folder, not to a storage element or a catalogue")
					if strings.HasPrefix(strings.ToUpper(written), "LFN:") {
						written = path.Base(written[len("LFN:"):])
					}
				}
				if name, as := destination(attribute, written); !slices.Contains(listed[:min(len(listed), 100)], name) {
					listed = append(listed, name)
					s.Outputs = append(s.Outputs, api.Output{Name: name, As: as, Optional: true})
				}
			}
		}
	}
	if s.Outputs == nil {
		s.Outputs = []api.Output{graph.NoOutputs}
	}
}

var inDoubleQuotes = strings.NewReplacer(`"`, `\"`, `\`, `\\`, "`", "\\`")

// environment sets variables. One whose value refers to others, as in
// PATH=$PATH:/opt/bin, is set by a shell on the node.
func (d *description) environment(s *api.Step) {
	exports := ""
	for _, attribute := range []string{"Environment", "ExecutionEnvironment"} {
		for _, entry := range elements(d.written(attribute)) {
			if entry == "" {
				continue
			}
			name, value, ok := strings.Cut(entry, "=")
			name = d.fill(strings.TrimSpace(name))
			switch {
			case !ok || !graph.IsIdentifier(name):
				d.fail(d.at(attribute), "%s: %.40q is not NAME=VALUE", attribute, entry)
			case strings.Contains(value, "$"):
				d.refuseSyntax(attribute, value)
				exports += "export " + name + `="` + inDoubleQuotes.Replace(d.fill(value)) + "\"\n"
			case s.Env == nil:
				s.Env = map[string]string{name: d.fill(value)}
			default:
				s.Env[name] = d.fill(value)
			}
		}
	}
	if exports != "" {
		s.Args = append([]string{"/bin/sh", "-c", exports + `exec "$@"`, "sh"}, s.Args...)
	}
}

// refuseSyntax stops a parameter from reaching a shell as anything but plain words.
func (d *description) refuseSyntax(attribute, written string) {
	for i := 0; i < len(d.marks); i += 2 {
		if value := d.marks[i+1]; strings.Contains(written, d.marks[i]) && slices.ContainsFunc(strings.Split(value, " "), isSyntax) {
			d.fail(d.at(attribute), "%s needs a shell, which would read the parameter %.40q as syntax: move the shell's part into a script", attribute, value)
		}
	}
}
