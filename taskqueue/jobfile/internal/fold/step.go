package fold

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

// sameShape says whether two tasks differ only in fields that take templates.
func sameShape(a, b *Task) bool {
	set := func(s *api.Step) [5]bool {
		return [5]bool{s.Collect != "", s.Stdin != "", s.Stdout != "", s.Stderr != "", s.Dir != ""}
	}
	return a.Count == 0 && b.Count == 0 && len(a.Args) == len(b.Args) && set(&a.Step) == set(&b.Step) &&
		a.Needs == b.Needs && a.Container == b.Container && a.Requirements == b.Requirements && a.Rank == b.Rank &&
		a.Priority == b.Priority && a.Retries == b.Retries && a.MaxRunning == b.MaxRunning && a.Group == b.Group &&
		a.Adapt.CheckpointExit == b.Adapt.CheckpointExit && len(a.Adapt.Checkpoint) == len(b.Adapt.Checkpoint) &&
		a.NotBefore.Equal(b.NotBefore) && slices.Equal(a.Sites, b.Sites) && maps.Equal(a.Attributes, b.Attributes) &&
		maps.EqualFunc(a.Env, b.Env, func(string, string) bool { return true }) &&
		slices.EqualFunc(a.Inputs, b.Inputs, func(x, y api.Input) bool {
			return (x.As == "") == (y.As == "") && slices.Equal(x.Steps, y.Steps) && sameGlob(x.From, y.From)
		}) &&
		slices.EqualFunc(a.Outputs, b.Outputs, func(x, y api.Output) bool {
			return (x.As == "") == (y.As == "") && (x.Name == "") == (y.Name == "") && x.Optional == y.Optional && sameGlob(x.Name, y.Name)
		})
}

// sameGlob keeps wildcards out of variables, where they would be plain text.
func sameGlob(a, b string) bool {
	if a == b || !graph.IsGlob(a) && !graph.IsGlob(b) {
		return true
	}
	const meta = `*?[]{}\`
	i := strings.IndexAny(a, meta)
	j := strings.IndexAny(b, meta)
	return i >= 0 && j >= 0 && a[i:] == b[j:] && graph.IsGlob(a) == graph.IsGlob(b)
}

// field is one text of a step that takes a template.
type field struct {
	get func(*api.Step) string
	set func(*api.Step, string)
}

func fields(s *api.Step) []field {
	var out []field
	add := func(at func(*api.Step) *string) {
		out = append(out, field{func(s *api.Step) string { return *at(s) }, func(s *api.Step, text string) { *at(s) = text }})
	}
	for i := range s.Args {
		add(func(s *api.Step) *string { return &s.Args[i] })
	}
	for i := range s.Inputs {
		add(func(s *api.Step) *string { return &s.Inputs[i].From })
		add(func(s *api.Step) *string { return &s.Inputs[i].As })
	}
	for i := range s.Outputs {
		add(func(s *api.Step) *string { return &s.Outputs[i].Name })
		add(func(s *api.Step) *string { return &s.Outputs[i].As })
	}
	for i := range s.Adapt.Checkpoint {
		add(func(s *api.Step) *string { return &s.Adapt.Checkpoint[i] })
	}
	add(func(s *api.Step) *string { return &s.Collect })
	add(func(s *api.Step) *string { return &s.Stdin })
	add(func(s *api.Step) *string { return &s.Stdout })
	add(func(s *api.Step) *string { return &s.Stderr })
	add(func(s *api.Step) *string { return &s.Dir })
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		out = append(out, field{func(s *api.Step) string { return s.Env[name] }, func(s *api.Step, text string) { s.Env[name] = text }})
	}
	return out
}

// column is a variable of a folded step, with its value in each task.
type column struct {
	name   string
	values []string
	used   bool
}

// folder finds one template for each field of tasks that have the same shape.
type folder struct {
	columns []*column
	// taken holds every $name in the tasks' own text, which a variable would capture.
	taken map[string]bool
}

func foldTasks(tasks []Task) api.Step {
	step := tasks[0].Step
	if len(tasks) == 1 && tasks[0].Count == 0 {
		return step
	}
	step.Args = slices.Clone(step.Args)
	step.Inputs = slices.Clone(step.Inputs)
	step.Outputs = slices.Clone(step.Outputs)
	step.Env = maps.Clone(step.Env)
	step.Adapt.Checkpoint = slices.Clone(step.Adapt.Checkpoint)
	f := folder{taken: map[string]bool{}}
	all := fields(&step)
	for _, field := range all {
		for i := range tasks {
			f.reserve(field.get(&tasks[i].Step))
		}
	}
	if count := tasks[0].Count; count > 0 {
		name := f.name("Process")
		for _, field := range all {
			field.set(&step, strings.ReplaceAll(field.get(&step), Counter, "${"+name+"}"))
		}
		step.For = []api.Axis{{Vars: []string{name}, Range: &api.Range{Last: int64(count - 1)}}}
		return step
	}
	f.adopt(tasks)
	texts := make([]string, len(tasks))
	for _, field := range all {
		for i := range tasks {
			texts[i] = field.get(&tasks[i].Step)
		}
		if varies(texts) {
			field.set(&step, f.template(texts))
		}
	}
	step.For = []api.Axis{f.axis(len(tasks))}
	return step
}

func varies(texts []string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return text != texts[0] })
}

func (f *folder) reserve(text string) {
	for i := strings.IndexByte(text, '$'); i >= 0; i = strings.IndexByte(text, '$') {
		name, _ := graph.Reference(text[i:])
		f.taken[name] = true
		text = text[i+1:]
	}
}

// name returns an unused name. Variables also reach a task's environment, where
// names in capitals, such as PATH, have a meaning.
func (f *folder) name(wanted string) string {
	if wanted == strings.ToUpper(wanted) {
		wanted = strings.ToLower(wanted)
	}
	if !graph.IsIdentifier(wanted) {
		wanted = "item"
	}
	name := wanted
	for n := 2; f.taken[name]; n++ {
		name = wanted + strconv.Itoa(n)
	}
	f.taken[name] = true
	return name
}

// adopt makes a column of each of the tasks' own variables that varies.
func (f *folder) adopt(tasks []Task) {
	const most = 64
	for at, v := range tasks[0].Vars[:min(len(tasks[0].Vars), most)] {
		values := make([]string, len(tasks))
		for i := range tasks {
			if at < len(tasks[i].Vars) {
				values[i] = tasks[i].Vars[at].Value
			}
		}
		if varies(values) {
			f.columns = append(f.columns, &column{name: f.name(v.Name), values: values})
		}
	}
}

// piece is text, and then a variable unless that is nil.
type piece struct {
	text string
	then *column
}

func (f *folder) template(texts []string) string {
	pieces := f.guess(texts[len(texts)-1], len(texts)-1)
	if !reproduces(pieces, texts) {
		pieces = f.middle(texts)
	}
	var out strings.Builder
	for _, p := range pieces {
		out.WriteString(p.text)
		if p.then != nil {
			p.then.used = true
			out.WriteString("${" + p.then.name + "}")
		}
	}
	return out.String()
}

// guess reads each value that a row has in text as its variable, the longest first.
func (f *folder) guess(text string, row int) []piece {
	var pieces []piece
	start := 0
	for i := 0; i < len(text); i++ {
		var best *column
		for _, c := range f.columns[:min(len(f.columns), 64)] {
			if v := c.values[row]; v != "" && strings.HasPrefix(text[i:], v) && (best == nil || len(v) > len(best.values[row])) {
				best = c
			}
		}
		if best != nil {
			pieces = append(pieces, piece{text[start:i], best})
			start = i + len(best.values[row])
			i = start - 1
		}
	}
	return append(pieces, piece{text: text[start:]})
}

func reproduces(pieces []piece, texts []string) bool {
	for row, text := range texts {
		for _, p := range pieces {
			var ok bool
			if text, ok = strings.CutPrefix(text, p.text); ok && p.then != nil {
				text, ok = strings.CutPrefix(text, p.then.values[row])
			}
			if !ok {
				return false
			}
		}
		if text != "" {
			return false
		}
	}
	return true
}

// middle makes a variable of what lies between the start and the end that all texts share.
func (f *folder) middle(texts []string) []piece {
	head := texts[0]
	tail := texts[0]
	inWord := func(c byte) bool { return c >= 0x80 || c != '_' && graph.IsIdentifier("_"+string(c)) }
	for _, text := range texts {
		for head != "" && (!strings.HasPrefix(text, head) || inWord(head[len(head)-1])) {
			head = head[:len(head)-1]
		}
	}
	tail = tail[len(head):]
	for _, text := range texts {
		for tail != "" && (!strings.HasSuffix(text[len(head):], tail) || inWord(tail[0])) {
			tail = tail[1:]
		}
	}
	values := make([]string, len(texts))
	for i, text := range texts {
		values[i] = text[len(head) : len(text)-len(tail)]
	}
	at := slices.IndexFunc(f.columns, func(c *column) bool { return slices.Equal(c.values, values) })
	if at < 0 {
		at = len(f.columns)
		f.columns = append(f.columns, &column{name: f.name("value"), values: values})
	}
	return []piece{{head, f.columns[at]}, {text: tail}}
}

// axis lists the columns in use. One that counts up by itself becomes a range.
func (f *folder) axis(rows int) api.Axis {
	used := slices.DeleteFunc(f.columns, func(c *column) bool { return !c.used })
	if len(used) == 0 {
		return api.Axis{Vars: []string{f.name("Process")}, Range: &api.Range{Last: int64(rows - 1)}}
	}
	first, err := strconv.ParseInt(used[0].values[0], 10, 32)
	counts := err == nil && len(used) == 1
	axis := api.Axis{Rows: make([][]string, rows)}
	for _, c := range used {
		axis.Vars = append(axis.Vars, c.name)
		for row, value := range c.values {
			axis.Rows[row] = append(axis.Rows[row], value)
			counts = counts && value == strconv.FormatInt(first+int64(row), 10)
		}
	}
	if counts {
		axis.Rows = nil
		axis.Range = &api.Range{First: first, Last: first + int64(rows-1)}
	}
	return axis
}
