// Package jdl reads the Job Description Language of DIRAC and gLite.
package jdl

import (
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// description is a JDL file being read. It keeps the first error, so that
// callers need not check at every attribute.
type description struct {
	session    *source.Session
	start      source.Pos
	attributes []*attribute
	byName     map[string]*attribute
	parametric bool
	err        error

	// What follows belongs to the job being made.
	index int
	marks []string // placeholders and their values, in pairs
}

// Parse reads a JDL file.
func Parse(s *source.Session, file source.File) (*source.Draft, error) {
	attributes, err := parse(file)
	if err != nil {
		return nil, err
	}
	d := &description{session: s, start: file.At(1), byName: map[string]*attribute{}}
	const maxAttributes = 1000
	for _, a := range attributes {
		if old := d.byName[strings.ToLower(a.name)]; old != nil {
			s.Warnf(old.at, "%s has no effect, as line %d gives it again", old.name, a.at.Line)
			d.attributes = slices.DeleteFunc(d.attributes, func(a *attribute) bool { return a == old })
		}
		d.byName[strings.ToLower(a.name)] = a
		d.attributes = append(d.attributes, a)
		if len(d.attributes) > maxAttributes {
			return nil, a.at.Errorf("the description has more than %d attributes", maxAttributes)
		}
	}
	d.refuse()
	parameters := d.parameters()
	var tasks []fold.Task
	for ; d.err == nil && d.index < len(parameters[0].values); d.index++ {
		var vars []fold.Var
		d.marks = d.marks[:0]
		for _, p := range parameters {
			vars = append(vars, fold.Var{Name: p.name, Value: p.values[d.index]})
			for _, mark := range p.marks {
				d.marks = append(d.marks, mark, p.values[d.index])
			}
		}
		t := d.task()
		t.Vars = append(vars, fold.Var{Name: "Index", Value: strconv.Itoa(d.index)})
		if d.index == 0 {
			t.Places = d.places()
		} else {
			t.Places = tasks[0].Places
		}
		tasks = append(tasks, t)
	}
	d.marks = nil
	name := d.text("JobName")
	d.warnOfUnused()
	if d.err != nil {
		return nil, d.err
	}
	draft, err := fold.Job(s, d.start, []fold.Node{{Name: "main", Tasks: tasks}})
	if err != nil {
		return nil, err
	}
	// JDL does not say where results go, so they go to the usual folder.
	draft.Job.Name = name
	draft.Job.OutputDir = ""
	draft.Top.Add("name", d.at("JobName"))
	return draft, nil
}

func (d *description) keep(err error) {
	if d.err == nil {
		d.err = err
	}
}

func (d *description) fail(at source.Pos, format string, args ...any) {
	d.keep(at.Errorf(format, args...))
}

func (d *description) find(name string) *attribute { return d.byName[strings.ToLower(name)] }

func (d *description) at(name string) source.Pos {
	if a := d.find(name); a != nil {
		return a.at
	}
	return d.start
}

// written returns an attribute's value as it was written.
func (d *description) written(name string) string {
	a := d.find(name)
	if a == nil {
		return ""
	}
	a.used = true
	d.keep(d.session.Spend(a.at, 16+len(a.text)))
	return a.text
}

// fill replaces the placeholders. A value is never searched for more of them.
func (d *description) fill(text string) string {
	if !strings.Contains(text, "%") && !strings.Contains(text, "_PARAM_") {
		return text
	}
	var out strings.Builder
	for text != "" && d.err == nil {
		value := text[:1]
		length := 1
		if i := d.markAtStart(text); i >= 0 {
			value = d.marks[i+1]
			length = len(d.marks[i])
		}
		d.keep(d.session.Spend(d.start, len(value)))
		out.WriteString(value)
		text = text[length:]
	}
	return out.String()
}

// markAtStart returns the index in marks of the placeholder that text starts with, or -1.
func (d *description) markAtStart(text string) int {
	if text[0] != '%' && text[0] != '_' {
		return -1
	}
	for i := 0; i < len(d.marks); i += 2 {
		if strings.HasPrefix(text, d.marks[i]) {
			return i
		}
	}
	return -1
}

func (d *description) text(name string) string {
	return d.fill(strings.TrimSpace(strings.Join(elements(d.written(name)), " ")))
}

// list returns the names in a list. DIRAC also separates them with commas in one string.
func (d *description) list(name string) []string {
	var list []string
	for _, item := range elements(d.written(name)) {
		for part := range strings.SplitSeq(d.fill(item), ",") {
			part = strings.TrimSpace(part)
			if part != "" {
				list = append(list, part)
			}
		}
	}
	return list
}

func (d *description) integer(name string, fallback int) int {
	text := d.text(name)
	if text == "" {
		return fallback
	}
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil {
		d.fail(d.at(name), "%s takes a whole number, not %.40q", name, text)
	}
	return int(n)
}

var keys = map[string]string{
	"run": "Executable", "inputs": "InputSandbox", "outputs": "OutputSandbox", "env": "Environment", "stdin": "StdInput",
	"stdout": "StdOutput", "stderr": "StdError", "cpus": "NumberOfProcessors", "time": "CPUTime", "requirements": "Requirements",
	"rank": "Rank", "retries": "RetryCount", "sites": "Site", "gpus": "GPUNumber",
}

func (d *description) places() *source.Places {
	places := &source.Places{Start: d.at("Executable")}
	for key, name := range keys {
		if a := d.find(name); a != nil {
			places.Add(key, a.at)
		}
	}
	return places
}

var honoured = strings.Fields(`Executable Arguments StdInput StdOutput StdError InputSandbox OutputSandbox OutputData Environment
	ExecutionEnvironment JobName JobType Type Parameters ParameterStart ParameterStep ParameterFactor Site BannedSites Tags CPUTime
	MaxCPUTime NumberOfProcessors MinNumberOfProcessors CpuNumber SMPGranularity GPUNumber MinRAM Priority RetryCount Requirements Rank`)

// harmless attributes steer parts of a grid whose absence changes nothing here.
var harmless = strings.Fields(`virtualorganisation virtualorganization jobgroup loglevel owner ownerdn ownergroup ownername diracsetup origin
	myproxyserver shallowretrycount lbaddress hlrlocation usertags fuzzyrank allowzippedisb jobprovenance submitpool submitpools
	maxnumberofprocessors significantattributes perusaltimeinterval inputdatapolicy inputdatamodule dataaccessprotocol`)

// notes says what happens instead of an attribute that is not honoured.
var notes = map[string]string{
	"outputse": "outputs come to the job's output folder", "outputpath": "outputs come to the job's output folder",
	"outputsandboxbasedesturi": "outputs come to the job's output folder", "outputsandboxdesturi": "outputs come to the job's output folder",
	"gridce": "name a site in Site", "submitto": "name a site in Site", "platform": "any pilot is taken", "systemconfig": "any pilot is taken",
	"perusalfileenable": "gaggle logs -f follows a task", "wholenodes": "write NumberOfProcessors",
}

func (d *description) warnOfUnused() {
	for _, a := range d.attributes {
		key := strings.ToLower(a.name)
		if a.used || slices.Contains(harmless, key) || strings.EqualFold(plain(a.text), "false") {
			continue
		}
		note := notes[key]
		if nearest, edits := spelling.Nearest(key, honoured); note == "" && edits > 0 && edits <= 2 {
			note = "did you mean " + nearest + "?"
		} else if note == "" {
			note = "it has no effect"
		}
		d.session.Warnf(a.at, "%s is not honoured: %s", a.name, note)
	}
}

// refuse stops at what the result would be wrong without.
func (d *description) refuse() {
	const catalogue = "gaggle has no file catalogue: list the files in InputSandbox, as local paths or https:// URLs"
	for _, r := range [][2]string{
		{"Nodes", "submit each node's description by itself, or write a gaggle job file with a step for each"},
		{"InputData", catalogue}, {"DataRequirements", catalogue}, {"ParametricInputData", catalogue},
		{"ParametricInputSandbox", "write Parameters, and %s in InputSandbox"},
		{"InputSandboxBaseURI", "write each file's whole path or https:// URL in InputSandbox"},
		{"Prologue", "call it from the script in Executable"}, {"Epilogue", "call it from the script in Executable"},
	} {
		if len(d.list(r[0])) > 0 {
			d.fail(d.at(r[0]), "%s is not supported: %s", r[0], r[1])
		}
	}
	if kind := d.text("Type"); kind != "" && !strings.EqualFold(kind, "job") {
		d.fail(d.at("Type"), "Type = %.40q is not supported: submit each job's description by itself", kind)
	}
	for _, kind := range d.list("JobType") {
		if slices.Contains([]string{"mpich", "mpi", "interactive", "partitionable"}, strings.ToLower(kind)) {
			d.fail(d.at("JobType"), `JobType = %q is not supported, as a task runs unattended on one node: write "Normal" and NumberOfProcessors`, kind)
		}
	}
}
