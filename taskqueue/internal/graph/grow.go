package graph

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A step with Each or Split gets its tasks while the job runs. The graph holds an
// outline of it: one task for each combination of For, which declares a glob for
// each output of the tasks to come and, with Each, reads the watched glob. A task
// to come is expanded as a job of its own. Its late variables are those whose values
// are known only then: the file of Each, or the first and last item of a chunk.

// The variables of a chunk.
const (
	firstItem = "first"
	lastItem  = "last"
)

// lateVariables returns a growing step's, each with the glob that all its values match.
func lateVariables(s *api.Step) map[string]string {
	if s.Each != nil {
		return map[string]string{s.Each.Var: s.Each.Glob}
	}
	return map[string]string{firstItem: "*", lastItem: "*"}
}

// generalise replaces the late variables in a template, and says whether it had any.
func generalise(text string, late map[string]string) (string, bool) {
	var out strings.Builder
	found := false
	for i := 0; i < len(text); i++ {
		if text[i] == '$' {
			if name, length := Reference(text[i:]); late[name] != "" {
				out.WriteString(late[name])
				found = true
				i += length - 1
				continue
			}
		}
		out.WriteByte(text[i])
	}
	return out.String(), found
}

// outline returns the job with each growing step replaced by its outline.
func (c *compiler) outline(job *api.Job) (*api.Job, *Error) {
	outlined := *job
	outlined.Steps = slices.Clone(job.Steps)
	for i := range job.Steps {
		s := &step{Step: &outlined.Steps[i], number: i}
		if c.mode.checksRules() {
			if err := cmp.Or(s.checkAdapt(), s.checkGrowing()); err != nil {
				return nil, err
			}
		}
		if s.Grows() {
			if err := s.outline(); err != nil {
				return nil, err
			}
		}
	}
	return &outlined, nil
}

func (s *step) checkGrowing() *Error {
	switch {
	case s.Split != nil && s.Each != nil:
		return s.errorf("split", -1, "a step cannot have both split and each")
	case s.Split != nil:
		return s.checkSplit()
	case s.Each != nil:
		if !IsIdentifier(s.Each.Var) || s.Each.Glob == "" || IsURL(s.Each.Glob) {
			return s.errorf("for", -1, "each needs a variable and a glob of files that earlier steps make")
		}
	}
	return nil
}

func (s *step) checkSplit() *Error {
	over := s.Split.Over
	countsUp := 0 <= over.First && over.First <= over.Last && over.Last < 1<<53
	if !countsUp || over.Width < 0 || over.Width > maxRangeWidth {
		return s.errorf("split", -1, "over must count up, from 0 or more to less than 2^53")
	}
	if s.Split.Target <= 0 {
		return s.errorf("split", -1, "target must say how long a chunk should take, such as 5m")
	}
	return nil
}

func (s *step) outline() *Error {
	late := lateVariables(s.Step)
	inputs := slices.DeleteFunc(slices.Clone(s.Inputs), func(in api.Input) bool { return isLate(in, late) })
	s.Inputs = inputs
	if s.Each != nil {
		s.Inputs = append(inputs, api.Input{From: s.Each.Glob})
	}
	outputs := slices.Clone(s.Outputs)
	for _, stream := range slices.Compact([]string{s.Stdout, s.Stderr}) {
		if stream != "" {
			outputs = append(outputs, api.Output{Name: stream})
		}
	}
	for item, out := range outputs {
		name, lateName := generalise(out.Name, late)
		as, lateAs := generalise(out.As, late)
		if out == NoOutputs {
			continue
		}
		switch {
		case lateAs:
			outputs[item] = api.Output{Name: as, Temp: out.Temp}
		case IsGlob(out.Name) || (lateName && as == ""):
			outputs[item].Name = name
		default:
			example := firstItem
			if s.Each != nil {
				example = s.Each.Var
			}
			return s.errorf("outputs", item, "every task of the step would make %.200q: put $%s in its name", cmp.Or(out.As, out.Name), example)
		}
	}
	s.Outputs = outputs
	s.Stdout = ""
	s.Stderr = ""
	return nil
}

func isLate(in api.Input, late map[string]string) bool {
	_, lateFrom := generalise(in.From, late)
	_, lateAs := generalise(in.As, late)
	return lateFrom || lateAs
}

func isOwnFile(in api.Input, each *api.Each) bool {
	return in.From == "$"+each.Var || in.From == "${"+each.Var+"}"
}

// readsBesideItsFile says whether a step with Each has an input such as $f.idx.
func readsBesideItsFile(s *api.Step) bool {
	late := lateVariables(s)
	return slices.ContainsFunc(s.Inputs, func(in api.Input) bool { return isLate(in, late) && !isOwnFile(in, s.Each) })
}

func (s *step) checkAdapt() *Error {
	a := &s.Adapt
	for item, name := range a.Checkpoint {
		if _, err := cleanName(name); err != nil {
			return s.errorf("checkpoint", item, "%v", err)
		}
	}
	lacksCheckpoint := a.CheckpointExit > 0 && len(a.Checkpoint) == 0
	noneNegative := a.MinProgress >= 0 && a.RankGain >= 0 && a.Per >= 0 // false for NaN too
	switch {
	case len(a.Checkpoint) > api.MaxFilesPerTask:
		return s.errorf("checkpoint", -1, "there are more than %d names", api.MaxFilesPerTask)
	case a.CheckpointExit < 0 || a.CheckpointExit > 255 || lacksCheckpoint:
		return s.errorf("checkpoint_exit_code", -1, "it lies between 1 and 255, and needs the key checkpoint")
	case !noneNegative || (a.MinProgress > 0) != (a.Per > 0):
		return s.errorf("migrate", -1, "min_progress and per go together, and no value is negative")
	case s.Needs.Nodes > 0 && s.Split != nil:
		return s.errorf("nodes", -1, "split sizes each chunk for one pilot's speed, so it does not go with nodes: use for")
	case s.Needs.Nodes > 0 && (a.Backup || a.RankGain > 0):
		return s.errorf("nodes", -1, "backup and rank_gain look for one idle pilot, so they do not go with nodes: leave them out")
	case a.Backup && s.MaxRunning > 0:
		return s.errorf("backup", -1, "a backup attempt would pass max_running: leave out one of the two")
	case a.MaxMemoryBytes != 0 && (s.Needs.MemoryBytes <= 0 || a.MaxMemoryBytes < s.Needs.MemoryBytes):
		return s.errorf("max_memory", -1, "it needs the key memory, and cannot be less than that")
	}
	return nil
}

// checkGrowth tries out a task of each growing step, so that its faults show now.
func (g *Graph) checkGrowth() *Error {
	for i := range g.steps {
		s := &g.steps[i]
		if !s.Grows() {
			continue
		}
		values := map[string]string{firstItem: "0", lastItem: "0"}
		if s.Each != nil {
			values = map[string]string{s.Each.Var: "file"}
			for task := s.first; task < s.first+s.count; task++ {
				if g.Source(task) == noGate {
					return s.errorf("for", -1, "no other step declares outputs that match %.200q: for files that are here already, write {files: GLOB}", s.Each.Glob)
				}
			}
		}
		if _, err := compile(g.lateJob(s.first, 0, values, nil), draft); err != nil {
			failure := *err.(*Error) //nolint:errorlint // compile returns no other kind
			failure.Step = i
			return &failure
		}
	}
	return nil
}

// Source returns the gate of the files that a task of a step with Each watches, or -1.
func (g *Graph) Source(task int) int32 {
	s := &g.steps[g.StepOf(task)]
	if s.Each == nil {
		return noGate
	}
	return s.inputs[len(s.inputs)-1].gate(task - s.first)
}

// ReadsSource says whether a task of a step with Each also has all the files that it watches as an input.
func (g *Graph) ReadsSource(task int) bool {
	s := &g.steps[g.StepOf(task)]
	source := g.Source(task)
	if source == noGate {
		return false
	}
	for i := range len(s.inputs) - 1 {
		if s.inputs[i].gate(task-s.first) == source {
			return true
		}
	}
	return false
}

// Watched returns the names of those files that a task of a step with Each watches for.
func (g *Graph) Watched(task int, files []api.File) (names []string) {
	s := &g.steps[g.StepOf(task)]
	in := &s.inputs[len(s.inputs)-1]
	index := task - s.first
	work := maxWatchWork
	sel, err := in.selector(in.name.expand(index), index, &work)
	if err != nil {
		return nil
	}
	for i := range files {
		if _, ok := sel.root(files[i].Name, &work); ok && !files[i].Folder {
			names = append(names, files[i].Name)
		}
	}
	return names
}

// FileTask expands the task at an index that works on a file, one of those that a pilot made.
func (g *Graph) FileTask(parent, index int, file string, files []api.File, pilot api.PilotID, made func(int) ([]api.File, api.PilotID)) (api.Task, error) {
	each := g.steps[g.StepOf(parent)].Each
	return g.lateTask(parent, index, map[string]string{each.Var: file}, files, pilot, made)
}

// ChunkTask expands the task at an index that works on the items from first to last.
func (g *Graph) ChunkTask(parent, index int, first, last int64, made func(int) ([]api.File, api.PilotID)) (api.Task, error) {
	width := g.steps[g.StepOf(parent)].Split.Over.Width
	return g.lateTask(parent, index, map[string]string{firstItem: fmt.Sprintf("%0*d", width, first), lastItem: fmt.Sprintf("%0*d", width, last)}, nil, "", made)
}

// lateJob is a job of one task, which reads only the inputs that name late variables.
func (g *Graph) lateJob(parent, index int, values map[string]string, files []api.File) *api.Job {
	outlined := &g.steps[g.StepOf(parent)]
	s := g.given[outlined.number]
	late := lateVariables(&s)
	axis := api.Axis{Rows: [][]string{nil}}
	for _, v := range outlined.vars {
		axis.Vars = append(axis.Vars, v.name)
		axis.Rows[0] = append(axis.Rows[0], string(v.appendValue(nil, parent-outlined.first)))
	}
	names := []string{firstItem, lastItem}
	s.Inputs = slices.DeleteFunc(slices.Clone(s.Inputs), func(in api.Input) bool { return !isLate(in, late) })
	job := &api.Job{}
	if s.Each != nil {
		names = []string{s.Each.Var}
		if !slices.ContainsFunc(s.Inputs, func(in api.Input) bool { return isOwnFile(in, s.Each) }) {
			s.Inputs = append(s.Inputs, api.Input{From: "${" + s.Each.Var + "}"})
		}
		if len(s.Inputs) == 1 {
			// The usual case, which must not cost as much as all that the producer made.
			if i := slices.IndexFunc(files, func(f api.File) bool { return f.Name == values[s.Each.Var] }); i >= 0 {
				files = files[i : i+1]
			}
		}
	}
	job.Files = files
	if s.Each == nil && len(s.Inputs) > 0 {
		job.Files = g.files
	}
	for _, name := range names {
		axis.Vars = append(axis.Vars, name)
		axis.Rows[0] = append(axis.Rows[0], values[name])
	}
	if s.Collect == "" && collects(&s) {
		s.Collect = s.Name + "/" + strconv.Itoa(index)
	}
	s.For = []api.Axis{axis}
	s.Each = nil
	s.Split = nil
	s.After = nil
	s.Requirements = ""
	s.Rank = ""
	s.Attributes = nil
	job.Steps = []api.Step{s}
	return job
}

func (g *Graph) lateTask(parent, index int, values map[string]string, files []api.File, pilot api.PilotID, made func(int) ([]api.File, api.PilotID)) (api.Task, error) {
	alone, err := compile(g.lateJob(parent, index, values, files), lateTask)
	if err != nil {
		return api.Task{}, err
	}
	t, err := alone.Task(0, made)
	if err != nil {
		return t, err
	}
	s := &g.steps[g.StepOf(parent)]
	box := sandbox{Graph: g, index: parent - s.first, made: made, work: maxTaskWork}
	for _, in := range t.Inputs {
		in.Producer = pilot
		err = cmp.Or(err, box.put(in))
	}
	inputs := s.inputs
	if s.Each != nil {
		inputs = inputs[:len(inputs)-1]
	}
	for i := 0; i < len(inputs) && err == nil; i++ {
		err = box.add(&inputs[i])
		if box.work.spent() {
			err = errTooMuchWork
		}
	}
	t.ID.Index = index
	t.Environment = g.environmentOf(s)
	t.Inputs = box.inputs
	return t, cmp.Or(err, box.checkFolders())
}
