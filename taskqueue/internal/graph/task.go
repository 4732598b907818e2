package graph

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"path"
	"slices"
	"strconv"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Task expands a task, leaving ID.Job zero. made returns the committed files of
// a producer, under their names in the job's tree, and its pilot.
//
// Inputs are resolved to single files under their names in the sandbox. An error
// concerns this task only. If made is nil, inputs that other tasks produce
// appear under their expanded names, without a CID.
func (g *Graph) Task(task int, made func(task int) ([]api.File, api.PilotID)) (api.Task, error) {
	if task < 0 || task >= g.size {
		return api.Task{}, fmt.Errorf("the job has no task number %d", task)
	}
	s := &g.steps[g.StepOf(task)]
	index := task - s.first
	t := api.Task{ID: api.TaskID{Step: s.Name, Index: index}, Container: s.Container, Dir: s.dir.expand(index)}
	t.Here = s.Here
	t.Setup = s.Setup
	t.Environment = g.environmentOf(s)
	if s.Shell != "" {
		t.Argv = []string{"/bin/sh", "-c", s.Shell}
	}
	for i := range s.args {
		t.Argv = append(t.Argv, s.args[i].expand(index))
	}
	for _, v := range s.vars {
		t.Env = append(t.Env, string(v.appendValue([]byte(v.name+"="), index)))
	}
	for i := range s.env {
		t.Env = append(t.Env, s.env[i].name+"="+s.env[i].value.expand(index))
	}
	t.Adapt = s.Adapt
	t.Adapt.Checkpoint = nil
	for i := range s.checkpoint {
		t.Adapt.Checkpoint = append(t.Adapt.Checkpoint, s.checkpoint[i].expand(index))
	}
	if s.Stdin != "" {
		t.Stdin = path.Clean(s.stdin.expand(index))
	}
	if s.Collect != "" {
		t.Collect = path.Clean(s.collect.expand(index))
	} else if collects(s.Step) {
		t.Collect = s.Name + "/" + strconv.Itoa(index)
	}
	box := sandbox{Graph: g, index: index, made: made, work: maxTaskWork}
	if err := s.expandOutputs(&t, &box.work); err != nil {
		return t, err
	}
	for i := range s.inputs {
		err := box.add(&s.inputs[i])
		if box.work.spent() {
			err = errTooMuchWork
		}
		if err != nil {
			return t, err
		}
	}
	t.Inputs = box.inputs
	return t, box.checkFolders()
}

// environmentOf returns the submitter's environment if a step runs with it. A container brings its own.
func (g *Graph) environmentOf(s *step) *api.File {
	if !s.Here || s.Container != "" {
		return nil
	}
	return g.environment
}

// Reads says whether a task, or any that a growing step's task stands for, may read one of these files of other tasks.
func (g *Graph) Reads(task int, names []string) bool {
	s := &g.steps[g.StepOf(task)]
	index := task - s.first
	if s.Each != nil && readsBesideItsFile(&g.given[s.number]) {
		return true
	}
	work := budget(math.MaxInt64)
	for i := range s.inputs {
		in := &s.inputs[i]
		if in.gate(index) == noGate && len(in.steps) == 0 {
			continue
		}
		sel, err := in.selector(in.name.expand(index), index, &work)
		if err != nil {
			return true
		}
		for _, name := range names {
			if _, matches := sel.root(name, &work); matches {
				return true
			}
		}
	}
	return false
}

// collects says whether a step returns undeclared files by default: if it declares none to return.
func collects(s *api.Step) bool {
	return !slices.ContainsFunc(s.Outputs, func(out api.Output) bool { return !out.Temp })
}

func (s *step) expandOutputs(t *api.Task, work *budget) error {
	index := t.ID.Index
	for i := range s.outputs {
		out := &s.outputs[i]
		sel, err := out.selector(out.name.expand(index), index, work)
		if err != nil {
			return err
		}
		as, err := out.expandAs(index, work)
		if err != nil {
			return err
		}
		switch out.key {
		case "stdout":
			t.Stdout = sel.name
		case "stderr":
			t.Stderr = sel.name
		default:
			t.Outputs = append(t.Outputs, api.TaskOutput{
				Output: api.Output{Name: cmp.Or(sel.glob, sel.name), As: as, Optional: s.Outputs[out.item].Optional, Temp: s.Outputs[out.item].Temp},
				Glob:   sel.glob != "",
			})
			if sel.alsoPlain() {
				plain := api.Output{Name: sel.name, Optional: true, Temp: s.Outputs[out.item].Temp}
				if as != "" {
					plain.As = sel.place(sel.name, sel.name, as)
				}
				t.Outputs = append(t.Outputs, api.TaskOutput{Output: plain})
			}
		}
	}
	return nil
}

// match is a file that an input selects, and the file or folder that it was selected by.
type match struct {
	api.TaskInput
	root string
}

// matchUploads yields the uploaded files that sel matches. A file may come twice.
func (g *Graph) matchUploads(sel *selector, work *budget) iter.Seq[match] {
	return func(yield func(match) bool) {
		if len(g.files) == 0 {
			return
		}
		starting := func(prefix string) []api.File {
			work.spend(30)
			return withPrefix(g.files, prefix, func(f api.File) string { return f.Name })
		}
		var runs [][]api.File
		// A real file or folder of the very name wins over what it means as a glob.
		if run := starting(sel.name); len(run) > 0 && run[0].Name == sel.name {
			runs = append(runs, run[:1])
		}
		if run := starting(sel.name + "/"); len(run) > 0 {
			runs = append(runs, run)
		}
		matcher := &selector{name: sel.name}
		if runs == nil {
			matcher = sel
			for _, pat := range sel.patterns {
				prefix, _ := pat.prefix()
				runs = append(runs, starting(prefix))
			}
		}
		for _, run := range runs {
			for _, f := range run {
				root, ok := matcher.root(f.Name, work)
				if work.spent() {
					return
				}
				if ok && !yield(match{api.TaskInput{File: f}, root}) {
					return
				}
			}
		}
	}
}

// sandbox gathers the inputs of one task.
type sandbox struct {
	*Graph
	index  int
	made   func(task int) ([]api.File, api.PilotID)
	work   budget
	inputs []api.TaskInput
	byName map[string]int
}

func (b *sandbox) add(in *input) error {
	as, err := in.expandAs(b.index, &b.work)
	if err != nil {
		return err
	}
	text := in.name.expand(b.index)
	if IsURL(text) {
		name, err := urlName(text, as)
		if err != nil {
			return err
		}
		return b.put(api.TaskInput{File: api.File{Name: name}, URL: text})
	}
	sel, err := in.selector(text, b.index, &b.work)
	if err != nil {
		return err
	}
	gate := in.gate(b.index)
	fromTasks := gate != noGate || len(in.steps) > 0
	if in.inPlace && !fromTasks && !b.isLate {
		return nil
	}
	found := false
	for m := range b.matches(in, &sel, gate) {
		found = true
		m.Name = sel.place(m.Name, m.root, as)
		if m.Name == "." {
			if m.Folder {
				continue
			}
			m.Name = path.Base(m.root)
		}
		if err := b.put(m.TaskInput); err != nil {
			return err
		}
	}
	switch {
	case found:
		return nil
	case b.made == nil:
		if as == "." && sel.glob == "" {
			as = path.Base(sel.name)
		}
		return b.put(api.TaskInput{File: api.File{Name: sel.place(sel.name, sel.name, as)}})
	case sel.glob != "", in.inPlace && gate == noGate:
		return nil
	case gate != noGate:
		return fmt.Errorf("input %q was not made by task %s", sel.name, b.taskName(b.Producers(gate)[0]))
	}
	return fmt.Errorf("input %q was neither made by the steps before this one nor uploaded", sel.name)
}

// matches yields the files that an input selects.
func (b *sandbox) matches(in *input, sel *selector, gate int32) iter.Seq[match] {
	return func(yield func(match) bool) {
		if gate != noGate {
			for _, task := range b.Producers(gate) {
				if b.made == nil || !b.matchMade(int(task), sel, yield) {
					return
				}
			}
			return
		}
		taken := map[string]bool{}
		once := func(m match) bool {
			if taken[m.Name] {
				return true
			}
			taken[m.Name] = true
			return yield(m)
		}
		for _, step := range slices.Backward(in.steps) {
			s := &b.steps[step]
			for task := s.first + s.count - 1; b.made != nil && task >= s.first; task-- {
				if !b.matchMade(task, sel, once) {
					return
				}
			}
		}
		b.matchUploads(sel, &b.work)(once)
	}
}

// matchMade yields what sel matches among a producer's files, and says whether to go on.
func (b *sandbox) matchMade(task int, sel *selector, yield func(match) bool) bool {
	b.work.spend(5)
	files, pilot := b.made(task)
	for _, f := range files {
		root, ok := sel.root(f.Name, &b.work)
		if b.work.spent() {
			return false
		}
		if ok && !yield(match{api.TaskInput{File: f, Producer: pilot}, root}) {
			return false
		}
	}
	return !b.work.spent()
}

func (b *sandbox) put(in api.TaskInput) error {
	b.work.spend(20 + len(in.Name))
	if at, ok := b.byName[in.Name]; ok {
		if old := b.inputs[at]; old.CID != in.CID || old.URL != in.URL || old.Folder != in.Folder {
			return fmt.Errorf("two different inputs would both be named %q in the sandbox", in.Name)
		}
		b.inputs[at].Executable = b.inputs[at].Executable || in.Executable
		return nil
	}
	if len(b.inputs) == api.MaxFilesPerTask {
		return fmt.Errorf("the task has more than %d input files: merge them in stages, or pack them in an archive", api.MaxFilesPerTask)
	}
	if b.byName == nil {
		b.byName = map[string]int{}
	}
	b.byName[in.Name] = len(b.inputs)
	b.inputs = append(b.inputs, in)
	return nil
}

// checkFolders refuses a file that stands where another needs a folder.
func (b *sandbox) checkFolders() error {
	for _, in := range b.inputs {
		for folder := parent(in.Name); folder != ""; folder = parent(folder) {
			b.work.spend(5 + len(folder)/16)
			if b.work.spent() {
				return errTooMuchWork
			}
			if at, ok := b.byName[folder]; ok && (b.inputs[at].CID != "" || b.inputs[at].URL != "") {
				return fmt.Errorf("input %q is a file, and also the folder of input %q", folder, in.Name)
			}
		}
	}
	return nil
}
