// Package submit reads HTCondor submit files.
package submit

import (
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

const maxIncludeDepth = 16

// Parse reads a submit file as a whole job.
func Parse(s *source.Session, file source.File) (*source.Draft, error) {
	result, err := Expand(s, file, Setting{Dir: ".", Totals: &Totals{}})
	if err != nil {
		return nil, err
	}
	d, err := fold.Job(s, result.Queue, []fold.Node{{Name: "main", Tasks: result.Tasks}})
	if err == nil {
		d.Job.Name = result.Name
	}
	return d, err
}

// Setting is where and for whom a submit file is read.
type Setting struct {
	Dir    string // where condor_submit would run, relative to the job file's folder
	Totals *Totals
	// Node says that the file describes a node of a DAG.
	Node bool
	// Inline, if not zero, is the line of File before the first of the text. Such a
	// description needs no queue statement.
	Inline int
	// Before is defined ahead of the file, and After ahead of each queue statement.
	Before, After []Macro
}

// Macro is a definition from outside the file. One without a place may go unused.
type Macro struct {
	Name, Value string
	At          source.Pos
	Caveat      string // a warning for when it is used
}

// Totals counts across all the submit files of a job.
type Totals struct {
	Clusters, Tasks int
	warnedOfCluster bool
}

// Result is what a submit file describes.
type Result struct {
	Tasks []fold.Task
	Name  string
	Queue source.Pos // the last queue statement
	Local bool       // HTCondor would run it on the submitting machine
}

// parser reads statements in order. It keeps the first error, so that callers
// need not check at every command.
type parser struct {
	Setting
	session *source.Session
	result  Result
	err     error

	macros  map[string]*macro
	defined []*macro // in order
	depth   int      // of the expansion under way
	quiet   bool     // an undefined macro gets no warning
	noted   map[note]bool

	// What follows belongs to the current queue statement or task.
	program      string // the cluster's executable, as written
	process      int
	itemNames    []string
	attributes   []string          // keys of macros
	live         map[string]string // the task's own variables
	needs        api.Needs
	mustSpellOut bool // fold.Counter was used as more than text
	last         reuse
}

// Expand returns the tasks of a submit file.
func Expand(s *source.Session, file source.File, setting Setting) (Result, error) {
	p := &parser{Setting: setting, session: s, macros: map[string]*macro{}}
	p.predefine(file)
	p.defineAll(setting.Before)
	in := &lines{file: file, rest: file.Text, line: setting.Inline}
	p.statements(in, 0)
	if p.result.Queue.Line == 0 && p.err == nil {
		if setting.Inline == 0 {
			return Result{}, file.At(max(in.line, 1)).Errorf("the submit file has no queue statement: end it with a line that says queue")
		}
		p.queue(file.At(setting.Inline), "", in)
	}
	p.warnOfUnused()
	return p.result, p.err
}

func (p *parser) keep(err error) {
	if p.err == nil {
		p.err = err
	}
}

func (p *parser) fail(at source.Pos, format string, args ...any) { p.keep(at.Errorf(format, args...)) }

// lines yields a file's lines.
type lines struct {
	file source.File
	rest string
	line int
}

func (in *lines) raw() (string, bool) {
	if in.rest == "" {
		return "", false
	}
	var text string
	text, in.rest, _ = strings.Cut(in.rest, "\n")
	in.line++
	return strings.TrimSpace(text), true
}

// next returns the next statement, joining lines that end in a backslash.
func (in *lines) next() (string, source.Pos, bool) {
	var joined strings.Builder
	var at source.Pos
	for {
		text, ok := in.raw()
		blankBeforeStart := text == "" && at.Line == 0
		if ok && (strings.HasPrefix(text, "#") || blankBeforeStart) {
			continue
		}
		if ok && at.Line == 0 {
			at = in.file.At(in.line)
		}
		text, continues := strings.CutSuffix(text, `\`)
		joined.WriteString(text)
		if !continues {
			return strings.TrimSpace(joined.String()), at, at.Line > 0
		}
	}
}

var (
	assignment = regexp.MustCompile(`^(\+?[\w.]+)\s*(@?=)`)
	directive  = regexp.MustCompile(`^([A-Za-z]+)([A-Za-z ]*):(.*)$`)
)

func (p *parser) statements(in *lines, depth int) {
	p.keep(p.session.Spend(in.file.At(1), 1000+10*len(in.rest)))
	var open branches
	for p.err == nil {
		text, at, ok := in.next()
		if !ok {
			break
		}
		if m := assignment.FindStringSubmatch(text); m != nil {
			value := strings.TrimSpace(text[len(m[0]):])
			if m[2] == "@=" {
				value = p.block(in, at, "@"+value)
			}
			if open.active() {
				p.define(m[1], p.withoutComment(m[1], value, at), at)
			}
			continue
		}
		if text == "" {
			continue
		}
		word, rest := cutWord(text)
		word = strings.ToLower(word)
		switch {
		case slices.Contains([]string{"if", "elif", "else", "endif"}, word):
			p.branch(&open, word, cutComment(rest), at)
		case word == "queue" && open.active():
			p.queue(at, cutComment(rest), in)
		case word == "queue" && strings.Contains(rest, "(") && !strings.Contains(rest, ")"):
			p.block(in, at, ")")
		case open.active():
			p.directive(text, at, depth)
		}
	}
	if len(open) > 0 {
		p.fail(open[len(open)-1].at, "this if has no endif")
	}
}

func cutWord(text string) (word, rest string) {
	if i := strings.IndexAny(text, " \t"); i >= 0 {
		return text[:i], strings.TrimSpace(text[i:])
	}
	return text, ""
}

// block reads up to a line that starts with end.
func (p *parser) block(in *lines, at source.Pos, end string) string {
	var body []string
	for {
		text, ok := in.raw()
		if !ok {
			p.fail(at, "no line starts with %s to end what begins here", end)
		}
		if !ok || strings.HasPrefix(text, end) {
			return strings.Join(body, "\n")
		}
		body = append(body, text)
	}
}

func (p *parser) directive(text string, at source.Pos, depth int) {
	m := directive.FindStringSubmatch(text)
	if m == nil {
		p.fail(at, "%.60q is neither NAME = VALUE nor a statement such as queue", text)
		return
	}
	option := strings.ToLower(strings.TrimSpace(m[2]))
	value := p.expand(strings.TrimSpace(m[3]), at)
	switch strings.ToLower(m[1]) {
	case "error":
		p.fail(at, "%s", value)
	case "warning":
		p.session.Warnf(at, "%s", value)
	case "use":
		p.fail(at, "use needs a template from an HTCondor pool's configuration: write its commands here instead")
	case "include":
		p.include(option, cutComment(value), at, depth)
	default:
		p.fail(at, "%.60q is not a statement: write %s = VALUE", text, m[1])
	}
}

func (p *parser) include(option, name string, at source.Pos, depth int) {
	name = source.Join(p.Dir, unquote(name))
	switch {
	case strings.Contains(option, "command") || strings.HasSuffix(name, "|"):
		p.fail(at, "include would run a program: run it yourself, save what it prints, and include that file")
	case depth == maxIncludeDepth:
		p.fail(at, "includes nest more than %d deep: does a file include itself?", maxIncludeDepth)
	case option == "ifexist" && !p.exists(name):
		return
	default:
		file, found, err := p.session.Read(at, name)
		p.keep(err)
		if found {
			p.statements(&lines{file: file, rest: file.Text}, depth+1)
		}
	}
}

// cutComment drops a # that follows a space outside quotes, and what comes after it.
func cutComment(text string) string {
	quoted := false
	for i := range len(text) {
		escaped := i > 0 && text[i-1] == '\\'
		startsWord := i == 0 || text[i-1] == ' ' || text[i-1] == '\t'
		if text[i] == '"' && !escaped {
			quoted = !quoted
		} else if text[i] == '#' && !quoted && startsWord {
			return strings.TrimSpace(text[:i])
		}
	}
	return text
}

// withoutComment drops a trailing comment where it could only break the command.
// HTCondor knows none, so wherever it would reach the program it is kept.
func (p *parser) withoutComment(name, value string, at source.Pos) string {
	short := cutComment(value)
	if short == value || strings.Contains(value, "\n") {
		return value
	}
	switch key := canonical(name); {
	case key == "shell":
		return value
	case (aliases[key] == "arguments" || aliases[key] == "environment") && !strings.HasPrefix(value, `"`):
		p.session.Warnf(at, "the text from # on is part of %s, as in HTCondor: put a comment on a line of its own", name)
		return value
	case !isCommand(key):
		p.session.Warnf(at, "the text from # on is dropped as a comment, though HTCondor would keep it in $(%s)", name)
	}
	return short
}

func unquote(text string) string {
	if len(text) >= 2 && text[0] == '"' && strings.IndexByte(text[1:], '"') == len(text)-2 {
		return strings.TrimSpace(text[1 : len(text)-1])
	}
	return text
}

func (p *parser) predefine(file source.File) {
	now := p.session.Now
	for name, value := range map[string]string{
		"dollar": "$", "arch": "X86_64", "opsys": "LINUX", "islinux": "true", "iswindows": "false",
		"submit_file": path.Base(file.Name), "submit_time": strconv.FormatInt(now.Unix(), 10),
		"year": now.Format("2006"), "month": now.Format("01"), "day": now.Format("02"),
	} {
		p.macros[name] = &macro{name: name, value: value, literal: true}
	}
}
