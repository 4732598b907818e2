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
	if a.Count != 0 || b.Count != 0 || shapeOf(a) != shapeOf(b) {
		return false
	}
	if !a.NotBefore.Equal(b.NotBefore) || !slices.Equal(a.Sites, b.Sites) || !maps.Equal(a.Attributes, b.Attributes) {
		return false
	}
	sameVariables := maps.EqualFunc(a.Env, b.Env, func(string, string) bool { return true })
	return sameVariables && slices.EqualFunc(a.Inputs, b.Inputs, sameInputShape) && slices.EqualFunc(a.Outputs, b.Outputs, sameOutputShape)
}

// shape is the part of a task that no template can vary and that == can compare.
type shape struct {
	needs                                         api.Needs
	container, requirements, rank, group          string
	requireGPUs                                   string
	priority, retries, maxRunning, checkpointExit int
	// A template can vary the text of these, but not how many there are or whether there is one.
	args, checkpoints                   int
	collect, stdin, stdout, stderr, dir bool
}

func shapeOf(t *Task) shape {
	return shape{
		needs: t.Needs, container: t.Container, requirements: t.Requirements, rank: t.Rank, group: t.Group, requireGPUs: t.RequireGPUs,
		priority: t.Priority, retries: t.Retries, maxRunning: t.MaxRunning, checkpointExit: t.Adapt.CheckpointExit,
		args: len(t.Args), checkpoints: len(t.Adapt.Checkpoint),
		collect: t.Collect != "", stdin: t.Stdin != "", stdout: t.Stdout != "", stderr: t.Stderr != "", dir: t.Dir != "",
	}
}

func sameInputShape(a, b api.Input) bool {
	return (a.As == "") == (b.As == "") && slices.Equal(a.Steps, b.Steps) && sameGlob(a.From, b.From)
}

func sameOutputShape(a, b api.Output) bool {
	sameFieldsSet := (a.As == "") == (b.As == "") && (a.Name == "") == (b.Name == "")
	return sameFieldsSet && a.Optional == b.Optional && sameGlob(a.Name, b.Name)
}

// sameGlob keeps wildcards out of variables, where they would be plain text.
func sameGlob(a, b string) bool {
	if a == b || !graph.IsGlob(a) && !graph.IsGlob(b) {
		return true
	}
	const meta = `*?[]{}\`
	i := strings.IndexAny(a, meta)
	j := strings.IndexAny(b, meta)
	if i < 0 || j < 0 {
		return false
	}
	return a[i:] == b[j:] && graph.IsGlob(a) == graph.IsGlob(b)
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

// templater finds one template for each field of tasks that have the same shape.
type templater struct {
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
	t := templater{taken: map[string]bool{}}
	all := fields(&step)
	for _, field := range all {
		for i := range tasks {
			t.reserve(field.get(&tasks[i].Step))
		}
	}
	if count := tasks[0].Count; count > 0 {
		name := t.name("Process")
		for _, field := range all {
			field.set(&step, strings.ReplaceAll(field.get(&step), Counter, "${"+name+"}"))
		}
		step.For = []api.Axis{{Vars: []string{name}, Range: &api.Range{Last: int64(count - 1)}}}
		return step
	}
	t.adopt(tasks)
	texts := make([]string, len(tasks))
	for _, field := range all {
		for i := range tasks {
			texts[i] = field.get(&tasks[i].Step)
		}
		if varies(texts) {
			field.set(&step, t.template(texts))
		}
	}
	step.For = []api.Axis{t.axis(len(tasks))}
	return step
}

func varies(texts []string) bool {
	return slices.ContainsFunc(texts, func(text string) bool { return text != texts[0] })
}

func (t *templater) reserve(text string) {
	for i := strings.IndexByte(text, '$'); i >= 0; i = strings.IndexByte(text, '$') {
		name, _ := graph.Reference(text[i:])
		t.taken[name] = true
		text = text[i+1:]
	}
}

// name returns an unused name. Variables also reach a task's environment, where
// names in capitals, such as PATH, have a meaning.
func (t *templater) name(wanted string) string {
	if wanted == strings.ToUpper(wanted) {
		wanted = strings.ToLower(wanted)
	}
	if !graph.IsIdentifier(wanted) {
		wanted = "item"
	}
	name := wanted
	for n := 2; t.taken[name]; n++ {
		name = wanted + strconv.Itoa(n)
	}
	t.taken[name] = true
	return name
}

// adopt makes a column of each of the tasks' own variables that varies.
func (t *templater) adopt(tasks []Task) {
	const most = 64
	for at, v := range tasks[0].Vars[:min(len(tasks[0].Vars), most)] {
		values := make([]string, len(tasks))
		for i := range tasks {
			if at < len(tasks[i].Vars) {
				values[i] = tasks[i].Vars[at].Value
			}
		}
		if varies(values) {
			t.columns = append(t.columns, &column{name: t.name(v.Name), values: values})
		}
	}
}

// piece is text, and then a variable unless that is nil.
type piece struct {
	text string
	then *column
}

func (t *templater) template(texts []string) string {
	pieces := t.guess(texts[len(texts)-1], len(texts)-1)
	if !reproduces(pieces, texts) {
		pieces = t.middle(texts)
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
func (t *templater) guess(text string, row int) []piece {
	var pieces []piece
	start := 0
	for i := 0; i < len(text); i++ {
		var best *column
		longest := 0
		for _, c := range t.columns[:min(len(t.columns), 64)] {
			if value := c.values[row]; len(value) > longest && strings.HasPrefix(text[i:], value) {
				best = c
				longest = len(value)
			}
		}
		if best != nil {
			pieces = append(pieces, piece{text[start:i], best})
			start = i + longest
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
func (t *templater) middle(texts []string) []piece {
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
	at := slices.IndexFunc(t.columns, func(c *column) bool { return slices.Equal(c.values, values) })
	if at < 0 {
		at = len(t.columns)
		t.columns = append(t.columns, &column{name: t.name("value"), values: values})
	}
	return []piece{{head, t.columns[at]}, {text: tail}}
}

// axis lists the columns in use. One that counts up by itself becomes a range.
func (t *templater) axis(rows int) api.Axis {
	used := slices.DeleteFunc(t.columns, func(c *column) bool { return !c.used })
	if len(used) == 0 {
		return api.Axis{Vars: []string{t.name("Process")}, Range: &api.Range{Last: int64(rows - 1)}}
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
