package graph

import (
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxRangeWidth = 32
	// maxTaskText is what Linux allows a process for arguments and environment.
	maxTaskText = 2 << 20
)

// NoOutputs is the one output of a step that returns nothing, for an empty list
// would mean every new file.
var NoOutputs = api.Output{Optional: true}

// step is an api.Step whose templates are parsed.
type step struct {
	*api.Step
	number, first, count int
	after                []int

	vars                []*variable
	args, checkpoint    []template
	env                 []setting
	inputs              []input
	outputs             []output // then the standard streams
	collect, stdin, dir template
}

type setting struct {
	name  string
	value template
}

type input struct {
	transfer
	inPlace bool
	steps   []int
	gates   []int32 // none if no task has one, else one for all tasks or one for each
}

func (in *input) gate(index int) int32 {
	if len(in.gates) == 0 {
		return noGate
	}
	return in.gates[min(index, len(in.gates)-1)]
}

type output struct {
	transfer
	key  string
	item int
}

func (out *output) stream() bool { return out.key != "outputs" }

func (s *step) holds(task int32) bool { return int(task) >= s.first && int(task) < s.first+s.count }

func (s *step) holdsAny(sorted []int32) bool {
	at, _ := slices.BinarySearch(sorted, int32(s.first))
	return at < len(sorted) && s.holds(sorted[at])
}

func (s *step) errorf(key string, item int, format string, args ...any) *Error {
	where := fmt.Sprintf("step %.200s: ", s.Name)
	if key != "" {
		where += key + ": "
	}
	return &Error{Step: s.number, Key: key, Item: item, Message: where + fmt.Sprintf(format, args...)}
}

// parseAxes counts the step's tasks and returns its variables by name.
func (s *step) parseAxes(maxTasks int) (map[string]*variable, *Error) {
	vars := map[string]*variable{}
	s.count = 1
	for item := range s.For {
		axis := &s.For[item]
		count, err := axisLength(axis, maxTasks)
		if err != nil {
			return nil, s.errorf("for", item, "%v", err)
		}
		s.count *= count
		if s.first+s.count > maxTasks {
			return nil, s.errorf("for", item, "the job has more than %d tasks: split it", maxTasks)
		}
		for column, name := range axis.Vars {
			if !IsIdentifier(name) {
				return nil, s.errorf("for", item, "%.80q cannot name a variable: use letters, digits and _, and start with a letter", name)
			}
			if vars[name] != nil {
				return nil, s.errorf("for", item, "variable %.80s is given twice", name)
			}
			v := &variable{name: name, axis: axis, column: column, count: count, stride: s.count}
			if r := axis.Range; r != nil {
				v.longest = max(r.Width+1, len(fmt.Sprint(r.First)), len(fmt.Sprint(r.Last)))
			}
			for _, row := range axis.Rows {
				v.longest = max(v.longest, len(row[column]))
			}
			vars[name] = v
			s.vars = append(s.vars, v)
		}
	}
	for _, v := range s.vars {
		v.stride = s.count / v.stride
	}
	return vars, nil
}

func axisLength(axis *api.Axis, maxTasks int) (int, error) {
	if r := axis.Range; r != nil {
		switch {
		case len(axis.Vars) != 1 || len(axis.Rows) > 0:
			return 0, fmt.Errorf("a range takes one variable and no rows")
		case r.Last < r.First:
			return 0, fmt.Errorf("%d..%d counts down: write the lower end first", r.First, r.Last)
		case r.Width < 0 || r.Width > maxRangeWidth:
			return 0, fmt.Errorf("a range is padded to between 0 and %d digits, not %d", maxRangeWidth, r.Width)
		}
		return int(min(uint64(r.Last)-uint64(r.First), uint64(maxTasks))) + 1, nil
	}
	if len(axis.Vars) == 0 || len(axis.Rows) == 0 {
		return 0, fmt.Errorf("a variable and at least one value are needed")
	}
	for i, row := range axis.Rows {
		if len(row) != len(axis.Vars) {
			return 0, fmt.Errorf("row %d has %d values for %d variables", i+1, len(row), len(axis.Vars))
		}
	}
	return len(axis.Rows), nil
}

// parseTemplates returns the most that a task's command and environment can take.
func (s *step) parseTemplates(vars map[string]*variable) (textBytes int) {
	size := len(s.Shell) + len(s.Setup)
	parse := func(text string) template {
		t := parseTemplate(text, vars)
		size += 1 + t.longest
		return t
	}
	for _, v := range s.vars {
		size += len(v.name) + 2 + v.longest
	}
	for _, arg := range s.Args {
		s.args = append(s.args, parse(arg))
	}
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		size += len(name)
		s.env = append(s.env, setting{name, parse(s.Env[name])})
	}
	s.collect = parse(s.Collect)
	s.stdin = parse(s.Stdin)
	s.dir = parse(s.Dir)
	for _, name := range s.Adapt.Checkpoint {
		s.checkpoint = append(s.checkpoint, parse(name))
	}
	for _, in := range s.Inputs {
		s.inputs = append(s.inputs, input{transfer: parseTransfer(in.From, in.As, vars), inPlace: in.InPlace})
	}
	for item, out := range s.Outputs {
		if out != NoOutputs {
			s.outputs = append(s.outputs, output{parseTransfer(out.Name, out.As, vars), "outputs", item})
		}
	}
	for _, stream := range [][2]string{{"stdout", s.Stdout}, {"stderr", s.Stderr}} {
		if stream[1] != "" {
			s.outputs = append(s.outputs, output{transfer{name: parseTemplate(stream[1], vars), file: true}, stream[0], -1})
		}
	}
	return size
}

// checkSizes keeps a short template with long values from making a huge task.
func (s *step) checkSizes(textBytes int) *Error {
	if textBytes > maxTaskText {
		return s.errorf("run", -1, "a task's command and environment can exceed %d MiB: pass long text in a file", maxTaskText>>20)
	}
	const maxTaskNames = 32 << 20
	size := 0
	for _, in := range s.inputs {
		size += in.name.longest + in.as.longest
		if size > maxTaskNames {
			return s.errorf("inputs", -1, "a task's file names can exceed %d MiB", maxTaskNames>>20)
		}
	}
	for _, out := range s.outputs {
		size += out.name.longest + out.as.longest
		if size > maxTaskNames {
			return s.errorf(out.key, -1, "a task's file names can exceed %d MiB", maxTaskNames>>20)
		}
	}
	return nil
}

// checkPlaces checks every expansion of the names that are neither inputs nor outputs.
func (s *step) checkPlaces(work *budget) *Error {
	for _, place := range []struct {
		key   string
		name  *template
		clean func(string) (string, error)
	}{{"collect", &s.collect, cleanName}, {"stdin", &s.stdin, cleanStdin}, {"dir", &s.dir, cleanDir}} {
		if place.name.absent() {
			continue
		}
		expansions := 1
		if place.name.varies() {
			expansions = s.count
		}
		for index := range expansions {
			_, err := place.clean(place.name.expand(index))
			work.spend(place.name.cost())
			if work.spent() {
				err = errTooMuchWork
			}
			if err != nil {
				return s.errorf(place.key, -1, "%v", err)
			}
		}
	}
	return nil
}

func cleanStdin(name string) (string, error) {
	if path.IsAbs(name) {
		return name, nil
	}
	return cleanName(name)
}

func cleanDir(name string) (string, error) {
	if !path.IsAbs(name) {
		return "", fmt.Errorf("%.200q is not an absolute path", name)
	}
	return name, nil
}
