package graph

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxLinks bounds the entries of all gates together.
const maxLinks = 50_000_000

// noGate marks an input that waits for no declared output.
const noGate int32 = -1

// UploadOnly starts the names in a job's tree that never match a declared
// output, so that not even a glob such as * hides the uploaded files there.
const UploadOnly = ".gaggle-local"

// linkInputs finds the gate of every input of a step's tasks.
func (c *compiler) linkInputs(s *step) *Error {
	private := map[string]int32{} // gates of inputs that the step's own outputs match too
	var fixed []int32
	var varying []*input
	for item := range s.inputs {
		in := &s.inputs[item]
		count := 1
		if in.varies() {
			count = s.count
		}
		for index := range count {
			gate, err := c.link(s, item, index, private)
			if c.work.spent() {
				err = errTooMuchWork
			}
			if err != nil {
				return s.errorf("inputs", item, "%v", err)
			}
			if gate != noGate {
				if in.gates == nil {
					if !c.allocate(4 * count) {
						return s.errorf("inputs", item, "%v", ErrTooLarge)
					}
					in.gates = slices.Repeat([]int32{noGate}, count)
					c.work.spend(count)
				}
				in.gates[index] = gate
			}
		}
		if len(in.gates) == 1 {
			fixed = append(fixed, in.gates[0])
		} else if in.gates != nil {
			varying = append(varying, in)
		}
	}
	links := s.count * (len(fixed) + len(varying))
	if links == 0 {
		return nil
	}
	if links+len(c.needs.values)+len(c.producers.values) > c.limit(maxLinks) {
		return s.errorf("inputs", -1, "%v", errTooManyLinks)
	}
	if !c.allocate((links + s.first + s.count - c.needs.rows()) * bytesPerLink) {
		return s.errorf("inputs", -1, "%v", ErrTooLarge)
	}
	var row []int32
	for index := range s.count {
		row = append(row[:0], fixed...)
		for _, in := range varying {
			if gate := in.gates[index]; gate != noGate {
				row = append(row, gate)
			}
		}
		slices.Sort(row)
		c.needs.set(s.first+index, slices.Compact(row))
	}
	return nil
}

var errTooManyLinks = fmt.Errorf("the job has more than %d links between tasks: split it, or pass folders instead of files", maxLinks)

func (c *compiler) link(s *step, item, index int, private map[string]int32) (int32, error) {
	in := &s.inputs[item]
	as, err := in.expandAs(index, &c.work)
	if err != nil {
		return noGate, err
	}
	text := in.name.expand(index)
	if IsURL(text) {
		c.work.spend(2 * in.name.cost())
		_, err := urlName(text, as)
		return noGate, err
	}
	sel, err := in.selector(text, index, &c.work)
	if err != nil {
		return noGate, err
	}
	if len(in.steps) > 0 {
		if !c.promised(in, &sel) {
			c.ask(s, item, &sel, true)
		}
		return noGate, nil
	}
	key := in.key(&sel)
	if gate, ok := private[key]; ok {
		return gate, nil
	}
	if gate, ok := c.shared[key]; ok && !s.holdsAny(c.producers.row(int(gate))) {
		return gate, nil
	}
	producers, how, own := c.findProducers(s, &sel)
	if !c.allocate(bytesPerEntry + len(key) + (1+len(producers))*bytesPerLink) {
		return noGate, ErrTooLarge
	}
	gate := noGate
	if how != likely {
		c.ask(s, item, &sel, how == guessed)
	}
	switch {
	case how != likely && c.uploaded(&sel):
		// The uploaded file serves, so the input waits for no task.
	case how != never:
		if len(producers)+len(c.needs.values)+len(c.producers.values) > c.limit(maxLinks) {
			return noGate, errTooManyLinks
		}
		gate = int32(c.producers.rows())
		c.producers.set(int(gate), producers)
	case c.mode.needsFiles() && !in.inPlace:
		return noGate, fmt.Errorf("%q is not an output of another step, an uploaded file or a URL", sel.name)
	}
	if own {
		private[key] = gate
	} else {
		c.shared[key] = gate
	}
	return gate, nil
}

// promised says whether one of the steps that an input names declares that very name.
func (c *compiler) promised(in *input, sel *selector) bool {
	at, ok := c.outputs.byName[sel.name]
	c.work.spend(len(in.steps) / 8)
	return ok && slices.Contains(in.steps, c.StepOf(int(c.outputs.plain[at].task)))
}

// key is the same for selectors that match the same outputs.
func (s *selector) key() string {
	key := s.name
	if s.glob != "" {
		key += "\x00" + s.glob
	}
	if !s.file {
		key += "/"
	}
	return key
}

// key is the same for inputs that match the same outputs and need the same uploads.
func (in *input) key(sel *selector) string {
	if in.inPlace {
		return "\x00" + sel.key()
	}
	return sel.key()
}

// findProducers lists the tasks of other steps that can make what sel matches,
// and says whether tasks of s can as well.
func (c *compiler) findProducers(s *step, sel *selector) (tasks []int32, best certainty, own bool) {
	if strings.HasPrefix(sel.name, UploadOnly) {
		return nil, never, false
	}
	tasks = c.scratch[:0]
	c.outputs.find(sel, &c.work, func(first, last int32, how certainty) {
		if s.holds(first) {
			own = true
			return
		}
		c.work.spend(16 * int(last-first+1))
		if !c.work.spent() {
			best = max(best, how)
			for task := first; task <= last; task++ {
				tasks = append(tasks, task)
			}
		}
	})
	c.scratch = tasks
	slices.Sort(tasks)
	return slices.Compact(tasks), best, own
}

func (c *compiler) uploaded(sel *selector) bool {
	for range c.matchUploads(sel, &c.work) {
		return true
	}
	return false
}

// ask notes, for Uploads, that an input should be looked for among the user's files.
func (c *compiler) ask(s *step, item int, sel *selector, optional bool) {
	if c.mode != survey {
		return
	}
	in := &s.inputs[item]
	upload := Upload{Step: s.number, Item: item, Name: sel.name, Glob: sel.glob, Optional: optional, InPlace: in.inPlace && !optional}
	if at, ok := c.asked[in.key(sel)]; !ok {
		c.asked[in.key(sel)] = len(c.uploads)
		c.uploads = append(c.uploads, upload)
	} else if c.uploads[at].Optional && !optional {
		c.uploads[at] = upload
	}
}

func (g *Graph) taskName(task int32) string {
	s := &g.steps[g.StepOf(int(task))]
	return s.Name + "/" + strconv.Itoa(int(task)-s.first)
}
