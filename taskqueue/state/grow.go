package state

import (
	"iter"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A step with Each or Split grows. Each of its tasks in the graph is a parent,
// which never runs and which users never see. It stands for its children in
// every dependency, and is done when they all are and no more can come.

// child is a task that was made while the job ran.
type child struct {
	Parent int32 `cbor:"1,keyasint"`
	Index  int32 `cbor:"2,keyasint"` // in its step
	// File, made by the task Producer, is what a child of Each works on.
	File     string `cbor:"3,keyasint,omitempty"`
	Producer int32  `cbor:"4,keyasint,omitempty"`
	// First and Last are the items of a chunk.
	First int64 `cbor:"5,keyasint,omitempty"`
	Last  int64 `cbor:"6,keyasint,omitempty"`
}

func (c *child) items() int64 { return c.Last - c.First + 1 }

// family is a parent's children. It is derived.
type family struct {
	children []int32
	// byProducer holds the children of Each by their Producer and File.
	byProducer map[int32]map[string]int32
	undone     int
	// source is the gate of the files that Each watches, for which a child does
	// not wait. It is noGate if there is none, or if a child reads them all.
	source int32
}

const noGate = -1

// The files that may wait between two steps of a pipeline.
const (
	backlogPerCore = 4
	minBacklog     = 64
)

func (st *step) addFamilies() {
	j := st.job
	for parent := st.first; st.spec.Grows() && parent < st.first+st.count; parent++ {
		f := &family{source: j.graph.Source(int(parent)), byProducer: map[int32]map[string]int32{}}
		j.families[parent] = f
		if f.source != noGate {
			j.watchers[f.source] = append(j.watchers[f.source], parent)
		}
		if j.graph.ReadsSource(int(parent)) {
			f.source = noGate
		}
	}
}

func (j *job) isParent(task int32) bool { return j.families[task] != nil }

// child returns nil for a task of the graph.
func (j *job) child(task int32) *child {
	if n := int(task) - j.graph.Size(); n >= 0 {
		return &j.children[n]
	}
	return nil
}

// node returns the task that stands for this one in the graph.
func (j *job) node(task int32) int32 {
	if c := j.child(task); c != nil {
		return c.Parent
	}
	return task
}

// register enters a child, which is in j.children already, in its step and its family.
func (j *job) register(task int32) {
	c := j.child(task)
	st := j.stepOf(task)
	if missing := int(c.Index) + 1 - len(st.children); missing > 0 {
		st.children = append(st.children, make([]int32, missing)...)
	}
	f := j.families[c.Parent]
	st.children[c.Index], f.children = task, append(f.children, task)
	if c.File != "" {
		if f.byProducer[c.Producer] == nil {
			f.byProducer[c.Producer] = map[string]int32{}
		}
		f.byProducer[c.Producer][c.File] = task
	}
}

// addChild adds a task that waits.
func (s *State) addChild(j *job, c child) int32 {
	task := int32(len(j.phases))
	s.digest.noteChild(j.ID, task, &c)
	j.children = append(j.children, c)
	j.phases = append(j.phases, waiting)
	j.records = append(j.records, nil)
	if j.buckets != nil {
		j.buckets = append(j.buckets, nil)
	}
	j.register(task)
	j.tally(task, +1)
	return task
}

// spawn gives the steps that watch for a committed task's files a task for each.
func (s *State) spawn(j *job, producer int32) {
	if len(j.watchers) == 0 || j.records[producer] == nil {
		return
	}
	for _, gate := range j.graph.Feeds(int(j.node(producer))) {
		for _, parent := range j.watchers[gate] {
			earlier := maps.Clone(j.families[parent].byProducer[producer])
			for _, file := range j.graph.Watched(int(parent), j.records[producer].Outputs) {
				if task, known := earlier[file]; known {
					delete(earlier, file)
					s.wake(j, task)
				} else {
					s.addChildTask(j, child{Parent: parent, File: file, Producer: producer})
				}
			}
			for _, task := range slices.Sorted(maps.Values(earlier)) {
				s.retire(j, task)
			}
		}
	}
}

// retire ends a child whose producer has run again and no longer made its file.
func (s *State) retire(j *job, task int32) {
	if p := j.phases[task]; p == waiting || p == ready {
		r := j.edit(task)
		r.Outputs = nil
		r.Checkpoint = nil
		s.complete(j, task)
	}
}

// needs says whether a step with Each has yet to work on any of a task's files.
func (j *job) needs(parent, producer int32) bool {
	f := j.families[parent]
	for _, task := range f.byProducer[producer] {
		if j.phases[task] != done {
			return true
		}
	}
	return f.source == noGate
}

// congested says whether a step should wait, because one that works on each of
// its files is under way and has too many before it.
func (s *State) congested(st *step, now time.Time) bool {
	j := st.job
	if len(j.watchers) == 0 {
		return false
	}
	for _, gate := range j.graph.Feeds(int(st.first)) {
		for parents := j.watchers[gate]; len(parents) > 0; {
			next := j.stepOf(parents[0])
			underWay := next.counts[running]+next.counts[leased] > 0 || now.Sub(time.Unix(0, next.Pace.Latest)) < paceWindow
			if underWay && next.counts[ready] > max(minBacklog, backlogPerCore*s.cpus) {
				return true
			}
			skip, _ := slices.BinarySearch(parents, next.first+next.count)
			parents = parents[skip:]
		}
	}
	return false
}

// addChildTask adds a child, as held or not at all if that is the user's word on its parent.
func (s *State) addChildTask(j *job, c child) {
	switch j.phases[c.Parent] {
	case cancelled, failed:
		return
	}
	if len(j.phases) >= s.settings().MaxTasks {
		j.edit(c.Parent).Reason = "the job would have more than " + strconv.Itoa(s.settings().MaxTasks) + " tasks"
		s.fail(j, c.Parent)
		return
	}
	s.undo(j, c.Parent)
	c.Index = j.stepOf(c.Parent).size()
	task := s.addChild(j, c)
	j.setHold(task, j.onHold(c.Parent))
	if j.phases[c.Parent] == held && !j.hopeless(task) {
		s.setPhase(j, task, held) // a parent has that phase only at level 1
	} else {
		s.requeue(j, task)
	}
}

// grow adds the children that are due and missing: all of them in a new job.
func (s *State) grow(j *job) {
	if len(j.families) == 0 {
		return
	}
	for _, st := range j.steps {
		for parent := st.first; st.spec.Split != nil && parent < st.first+st.count; parent++ {
			if len(j.families[parent].children) == 0 {
				s.addChildTask(j, child{Parent: parent, First: st.spec.Split.Over.First, Last: st.spec.Split.Over.Last})
			}
		}
	}
	for task := int32(0); int(task) < len(j.phases); task++ {
		if j.phases[task] == done {
			s.spawn(j, task)
		}
	}
}

// wakeChildren passes on the news that something a parent waits for is done.
func (s *State) wakeChildren(j *job, parent int32) {
	f := j.families[parent]
	if j.stepOf(parent).counts[waiting] > 0 && j.shut(parent, f.source) == 0 {
		for _, task := range f.children {
			s.wake(j, task)
		}
	}
	s.closeFamily(j, parent)
}

func (s *State) closeFamily(j *job, parent int32) {
	if p := j.phases[parent]; (p == waiting || p == held) && j.families[parent].undone == 0 && j.shut(parent, noGate) == 0 {
		s.complete(j, parent)
	}
}

// cut returns a ready chunk of at most so many items, taken from the front of another.
// The rest keeps the task's number, so that one command can cut it many times.
func (s *State) cut(j *job, task int32, items int64) int32 {
	whole := *j.child(task)
	if items <= 0 || items >= whole.items() || !j.divisible(task) || len(j.phases) >= s.settings().MaxTasks {
		return task
	}
	st := j.stepOf(task)
	piece := s.addChild(j, child{Parent: whole.Parent, Index: st.size(), First: whole.First, Last: whole.First + items - 1})
	// The piece takes over the index and the past, so that indexes run with the items.
	front := j.child(piece)
	rest := j.child(task)
	front.Index, rest.Index, rest.First = rest.Index, front.Index, whole.First+items
	st.children[front.Index], st.children[rest.Index] = piece, task
	j.records[piece], j.records[task] = j.records[task], nil
	s.setPhase(j, task, waiting) // which ends any dormant lease on the whole
	s.setPhase(j, task, ready)
	s.setPhase(j, piece, ready)
	return piece
}

// divisible says whether a chunk may be cut. One that has failed, saved its work or been done stays whole.
func (j *job) divisible(task int32) bool {
	r := j.records[task]
	return r == nil || (r.Failures == 0 && len(r.Checkpoint) == 0 && !r.everSucceeded() && len(r.Outputs) == 0)
}

// makers yields the tasks that run and whose files a task may read.
func (j *job) makers(task int32) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		source := int32(noGate)
		if c := j.child(task); c != nil && c.File != "" {
			source = j.families[c.Parent].source
			if !yield(c.Producer) {
				return
			}
		}
		for _, gate := range j.graph.Needs(int(j.node(task))) {
			for i := 0; gate != source && i < len(j.graph.Producers(gate)); i++ {
				producers := j.graph.Producers(gate)[i : i+1]
				if f := j.families[producers[0]]; f != nil {
					producers = f.children
				}
				if slices.ContainsFunc(producers, func(producer int32) bool { return !yield(producer) }) {
					return
				}
			}
		}
	}
}

// made returns a task's files and its pilot; for a parent, its children's files.
func (j *job) made(task int) (files []api.File, pilot api.PilotID) {
	if f := j.families[int32(task)]; f != nil {
		for _, child := range f.children {
			if r := j.records[child]; r != nil {
				files = append(files, r.Outputs...)
			}
		}
	} else if r := j.records[task]; r != nil {
		files = r.Outputs
		pilot = r.last().Pilot
	}
	return files, pilot
}

// expand returns a task as a pilot is to run it.
func (j *job) expand(task int32) (t api.Task, err error) {
	switch c := j.child(task); {
	case c == nil:
		t, err = j.graph.Task(int(task), j.made)
	case c.File != "":
		files, pilot := j.made(int(c.Producer))
		t, err = j.graph.FileTask(int(c.Parent), int(c.Index), c.File, files, pilot, j.made)
	default:
		t, err = j.graph.ChunkTask(int(c.Parent), int(c.Index), c.First, c.Last, j.made)
	}
	t.ID = j.taskID(task)
	if r := j.records[task]; r != nil && len(r.Checkpoint) > 0 {
		given := map[string]int{}
		for i, input := range t.Inputs {
			given[input.Name] = i
		}
		for _, file := range r.Checkpoint {
			restored := api.TaskInput{File: file, Producer: r.last().Pilot, Restored: true}
			if i, ok := given[file.Name]; !ok {
				t.Inputs = append(t.Inputs, restored)
			} else if t.Inputs[i].CID != file.CID {
				t.Inputs[i] = restored
			}
		}
	}
	return t, err
}
