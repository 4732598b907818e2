package graph

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"strings"
)

// maxDeclared bounds the memory that a job's expanded outputs take.
const maxDeclared = 20_000_000

// plainOutput is a name in the job's tree that one task declares.
type plainOutput struct {
	name string
	task int32
	file bool
}

// globOutput is a pattern in the job's tree that a run of tasks declare.
type globOutput struct {
	prefix      string
	pattern     pathPattern
	first, last int32
	file        bool
}

// outputIndex finds the tasks whose declared outputs an input can match.
type outputIndex struct {
	plain   []plainOutput
	byName  map[string]int32    // positions in plain
	folders map[string][2]int32 // two outputs under each folder, of different tasks if there are such
	sorted  []int32             // plain by name; made on first use, as most large jobs need none

	globs         []globOutput // by prefix
	byPrefix      map[string][]globOutput
	prefixLengths []int
}

func (c *compiler) declareOutputs() *Error {
	total := 0
	for i := range c.steps {
		s := &c.steps[i]
		for _, out := range s.outputs {
			if out.varies() {
				total += s.count
			}
		}
		if total > c.limit(maxDeclared) {
			return s.errorf("outputs", -1, "the job declares more than %d outputs: declare folders, or split the job", maxDeclared)
		}
	}
	if !c.allocate(total * bytesPerEntry) {
		return jobError("outputs", -1, "%v", ErrTooLarge)
	}
	x := &c.outputs
	x.plain = make([]plainOutput, 0, total)
	x.byName = make(map[string]int32, total)
	x.folders = map[string][2]int32{}
	for i := range c.steps {
		s := &c.steps[i]
		for j := range s.outputs {
			if err := c.declare(s, &s.outputs[j]); err != nil {
				return err
			}
		}
	}
	slices.SortStableFunc(x.globs, func(a, b globOutput) int { return cmp.Compare(a.prefix, b.prefix) })
	x.byPrefix = map[string][]globOutput{}
	lengths := map[int]bool{}
	start := 0 // of the run of globs that have the same prefix
	for i, glob := range x.globs {
		if i+1 == len(x.globs) || x.globs[i+1].prefix != glob.prefix {
			x.byPrefix[glob.prefix] = x.globs[start : i+1]
			lengths[len(glob.prefix)] = true
			start = i + 1
		}
	}
	x.prefixLengths = slices.Sorted(maps.Keys(lengths))
	return nil
}

func (c *compiler) declare(s *step, out *output) *Error {
	for index := range s.count {
		sel, err := out.selector(out.name.expand(index), index, &c.work)
		if err != nil {
			return s.errorf(out.key, out.item, "%v", err)
		}
		as, err := out.expandAs(index, &c.work)
		if err != nil {
			return s.errorf(out.key, out.item, "%v", err)
		}
		c.allocate(len(sel.name) + len(sel.glob) + len(as))
		if c.work.spent() {
			return s.errorf(out.key, out.item, "%v", errTooMuchWork)
		}
		task := int32(s.first + index)
		switch {
		case out.stream() && sel.glob != "" && c.mode.checksNames():
			return s.errorf(out.key, out.item, "needs the name of a file")
		case sel.glob == "" && as != ".":
			if err := c.declarePlain(s, out, plainOutput{cmp.Or(as, sel.name), task, out.file}); err != nil {
				return err
			}
		case out.varies():
			c.declareGlob(sel, as, task, task)
		default:
			c.declareGlob(sel, as, task, task+int32(s.count)-1)
			return nil
		}
	}
	return nil
}

func (c *compiler) declareGlob(sel selector, as string, first, last int32) {
	if sel.glob == "" { // a folder whose content goes to the top can hold anything
		sel = selector{patterns: []pathPattern{{{pattern: "*"}}}}
	}
	for _, pat := range sel.patterns {
		if as == "." {
			pat = pat[len(pat)-1:]
		} else if as != "" {
			c.work.spend(8 * len(as))
			pat = append(plainPattern(as), pat[len(pat)-1])
		}
		prefix, _ := pat.prefix()
		c.allocate((3+len(pat))*bytesPerEntry + len(prefix))
		c.outputs.globs = append(c.outputs.globs, globOutput{prefix, pat, first, last, sel.file})
	}
}

func (c *compiler) declarePlain(s *step, out *output, p plainOutput) *Error {
	x := &c.outputs
	at := int32(len(x.plain))
	if other, ok := x.byName[p.name]; ok {
		if x.plain[other].task == p.task || !c.mode.checksNames() {
			return nil
		}
		return s.errorf(out.key, out.item, "tasks %s and %s both declare %q: give each its own name, such as one with a variable in it",
			c.taskName(x.plain[other].task), c.taskName(p.task), p.name)
	}
	nested := func(folder, inside plainOutput) *Error {
		return s.errorf(out.key, out.item, "task %s declares %q, and task %s declares %q inside it: give each its own name",
			c.taskName(folder.task), folder.name, c.taskName(inside.task), inside.name)
	}
	if inside, ok := x.folders[p.name]; ok && c.mode.checksNames() {
		for _, other := range inside {
			if x.plain[other].task != p.task {
				return nested(p, x.plain[other])
			}
		}
	}
	for folder := parent(p.name); folder != ""; folder = parent(folder) {
		c.work.spend(10 + len(folder)/16)
		if other, ok := x.byName[folder]; ok && x.plain[other].task != p.task && c.mode.checksNames() {
			return nested(x.plain[other], p)
		}
		if inside, ok := x.folders[folder]; !ok {
			c.allocate(bytesPerEntry)
			x.folders[folder] = [2]int32{at, at}
		} else if inside[0] == inside[1] && x.plain[inside[0]].task != p.task {
			x.folders[folder] = [2]int32{inside[0], at}
		}
	}
	x.byName[p.name] = at
	x.plain = append(x.plain, p)
	return nil
}

// find calls found for each run of tasks that can make what sel matches.
func (x *outputIndex) find(sel *selector, work *budget, found func(first, last int32, how certainty)) {
	if sel.glob != "" {
		for _, pat := range sel.patterns {
			x.findPlain(pat, sel.file, work, found)
			x.findGlobs(pat, sel.file, work, found)
		}
		return
	}
	for name := sel.name; name != ""; name = parent(name) {
		work.spend(10 + len(name)/16)
		if at, ok := x.byName[name]; ok {
			found(x.plain[at].task, x.plain[at].task, likely)
		}
	}
	if _, ok := x.folders[sel.name]; ok {
		for _, at := range x.startingWith(sel.name+"/", work) {
			found(x.plain[at].task, x.plain[at].task, likely)
		}
	}
	if len(x.globs) > 0 {
		work.spend(2 * len(sel.name))
		x.findGlobs(plainPattern(sel.name), sel.file, work, found)
	}
}

func (x *outputIndex) startingWith(prefix string, work *budget) []int32 {
	if x.sorted == nil {
		work.spend(30 * len(x.plain))
		if work.spent() {
			return nil
		}
		x.sorted = make([]int32, len(x.plain))
		for i := range x.sorted {
			x.sorted[i] = int32(i)
		}
		slices.SortFunc(x.sorted, func(a, b int32) int { return strings.Compare(x.plain[a].name, x.plain[b].name) })
	}
	run := withPrefix(x.sorted, prefix, func(at int32) string { return x.plain[at].name })
	work.spend(50 + 4*len(run)) // dearer than it is, so that a job that compares all pairs is refused early
	return run
}

// withPrefix returns the run of sorted items whose names start with prefix.
func withPrefix[T any](items []T, prefix string, name func(T) string) []T {
	items = items[sort.Search(len(items), func(i int) bool { return name(items[i]) >= prefix }):]
	return items[:sort.Search(len(items), func(i int) bool { return !strings.HasPrefix(name(items[i]), prefix) })]
}

func (x *outputIndex) findPlain(pat pathPattern, file bool, work *budget, found func(first, last int32, how certainty)) {
	prefix, hint := pat.prefix()
	for folder := parent(prefix); folder != ""; folder = parent(folder) {
		work.spend(10 + len(folder)/16)
		if at, ok := x.byName[folder]; ok {
			found(x.plain[at].task, x.plain[at].task, likely)
		}
	}
	var parts pathPattern
	for _, at := range x.startingWith(prefix, work) {
		p := &x.plain[at]
		work.spend(len(p.name) / 32)
		if work.spent() {
			return
		}
		if !strings.Contains(p.name, hint) {
			continue
		}
		work.spend(len(p.name) / 4)
		parts = appendPlain(parts[:0], p.name)
		if how := overlap(pat, parts, file, p.file, work); how != never {
			found(p.task, p.task, how)
		}
	}
}

func (x *outputIndex) findGlobs(pat pathPattern, file bool, work *budget, found func(first, last int32, how certainty)) {
	try := func(globs []globOutput) {
		for i := 0; i < len(globs) && !work.spent(); i++ {
			work.spend(1)
			if how := overlap(pat, globs[i].pattern, file, globs[i].file, work); how != never {
				found(globs[i].first, globs[i].last, how)
			}
		}
	}
	prefix, _ := pat.prefix()
	for _, length := range x.prefixLengths {
		if length >= len(prefix) {
			break
		}
		work.spend(5 + length/16)
		try(x.byPrefix[prefix[:length]])
	}
	byPrefix := func(g globOutput) string { return g.prefix }
	work.spend(50)
	if slices.ContainsFunc(pat, func(e element) bool { return e.pattern != "" }) {
		try(withPrefix(x.globs, prefix, byPrefix))
	} else {
		try(x.byPrefix[prefix])
		try(withPrefix(x.globs, prefix+"/", byPrefix))
	}
}
