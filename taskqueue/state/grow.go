package state

import (
	"maps"
	"slices"
	"strconv"

	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// growth holds the tasks that a job gets while it runs.
//
// A step with Each or Split grows. Each of its tasks in the graph is a parent,
// which never runs and which users never see. It stands for its children in
// every dependency, and is done when they all are and no more can come.
type growth struct {
	job *job
	// children are in the order of their task numbers, which follow those of the graph.
	children []child
	// families are by parent.
	families map[int32]*family
	// watchers lists, for a gate, the parents that get a child for each of its files.
	watchers map[int32][]int32
}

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

// family is a parent's children. A snapshot does not hold it.
type family struct {
	children []int32
	// byProducer holds the children of Each by their Producer and File.
	byProducer map[int32]map[string]int32
	// undone counts the children that are not done.
	undone int
	// source is the gate of the files that Each watches, for which a child does
	// not wait. It is noGate if there is none, or if a child reads them all.
	source int32
}

const noGate = -1

func newGrowth(j *job) growth {
	return growth{job: j, families: map[int32]*family{}, watchers: map[int32][]int32{}}
}

// addFamilies makes parents of a growing step's tasks in the graph.
func (g *growth) addFamilies(st *step) {
	for parent := st.first; parent < st.first+st.count; parent++ {
		f := &family{source: g.job.graph.Source(int(parent)), byProducer: map[int32]map[string]int32{}}
		g.families[parent] = f
		if f.source != noGate {
			g.watchers[f.source] = append(g.watchers[f.source], parent)
		}
		if g.job.graph.ReadsSource(int(parent)) {
			f.source = noGate
		}
	}
}

// childrenOf returns nil for a task that is no parent.
func (g *growth) childrenOf(task int32) []int32 {
	if f := g.families[task]; f != nil {
		return f.children
	}
	return nil
}

// withChildren returns tasks of the graph, each followed by the children that it stands for.
func (g *growth) withChildren(nodes []int32) (tasks []int32) {
	for _, node := range nodes {
		tasks = append(tasks, node)
		tasks = append(tasks, g.childrenOf(node)...)
	}
	return tasks
}

// register enters a child, which is in g.children already, in its step and its family.
func (g *growth) register(task int32) {
	c := g.job.child(task)
	st := g.job.stepOf(task)
	if missing := int(c.Index) + 1 - len(st.children); missing > 0 {
		st.children = append(st.children, make([]int32, missing)...)
	}
	st.children[c.Index] = task
	f := g.families[c.Parent]
	f.children = append(f.children, task)
	if c.File != "" {
		if f.byProducer[c.Producer] == nil {
			f.byProducer[c.Producer] = map[string]int32{}
		}
		f.byProducer[c.Producer][c.File] = task
	}
}

// appendTask gives a child the job's next task number, in the phase waiting.
func (g *growth) appendTask(c child) int32 {
	j := g.job
	task := j.size()
	j.state.digest.noteChild(j.ID, task, &c)
	g.children = append(g.children, c)
	g.register(task)
	j.tally(runs.One(task), waiting, +1)
	return task
}

func (g *growth) isFull() bool { return int(g.job.size()) >= g.job.maxTasks() }

// addChildTask adds a child and lets it run. A held parent's child is held, and a cancelled or failed parent gets none.
func (g *growth) addChildTask(c child) {
	j := g.job
	if p := j.phase(c.Parent); p == cancelled || p == failed {
		return
	}
	if g.isFull() {
		j.edit(c.Parent).Reason = "the job would have more than " + strconv.Itoa(j.maxTasks()) + " tasks"
		if j.MaxTasks != 0 {
			j.edit(c.Parent).Reason += ", which is all that the replicas' memory had room for: split it"
		}
		j.fail(c.Parent)
		return
	}
	j.undo(c.Parent)
	c.Index = j.stepOf(c.Parent).size()
	task := g.appendTask(c)
	if j.onHold(c.Parent) {
		j.holds.Add(runs.One(task))
	}
	if j.phase(c.Parent) == held && !j.dependsOnLost(task) {
		j.setPhase(task, held) // a parent has that phase only at level 1
	} else {
		j.requeue(task)
	}
}

// addChildrenFor gives the steps that watch for a committed task's files a task for each.
func (g *growth) addChildrenFor(producer int32) {
	j := g.job
	if len(g.watchers) == 0 || !j.recorded.Has(producer) {
		return
	}
	for _, gate := range j.graph.Feeds(int(j.node(producer))) {
		for _, parent := range g.watchers[gate] {
			earlier := maps.Clone(g.families[parent].byProducer[producer])
			for _, file := range j.graph.Watched(int(parent), j.record(producer).Outputs) {
				if task, known := earlier[file]; known {
					delete(earlier, file)
					j.readyIfUnblocked(runs.One(task))
				} else {
					g.addChildTask(child{Parent: parent, File: file, Producer: producer})
				}
			}
			for _, task := range slices.Sorted(maps.Values(earlier)) {
				g.completeWithoutFile(task)
			}
		}
	}
}

// completeWithoutFile ends a child whose producer has run again and no longer made its file.
func (g *growth) completeWithoutFile(task int32) {
	j := g.job
	if p := j.phase(task); p == waiting || p == ready {
		r := j.edit(task)
		r.Outputs = nil
		r.Checkpoint = nil
		j.complete(task)
	}
}

// addMissingChildren adds the children that are due: in a new job, one chunk with all items for each parent of Split.
func (g *growth) addMissingChildren() {
	j := g.job
	if len(g.families) == 0 {
		return
	}
	for _, st := range j.steps {
		if st.spec.Split == nil {
			continue
		}
		for parent := st.first; parent < st.first+st.count; parent++ {
			g.addFirstChunk(parent)
		}
	}
	// The loop goes on through the tasks that it adds.
	for task := int32(0); len(g.watchers) > 0 && task < j.size(); task++ {
		if j.phase(task) == done {
			g.addChildrenFor(task)
		}
	}
}

func (g *growth) addFirstChunk(parent int32) {
	if len(g.childrenOf(parent)) == 0 {
		over := g.job.stepOf(parent).spec.Split.Over
		g.addChildTask(child{Parent: parent, First: over.First, Last: over.Last})
	}
}

// addMissingChildrenOf is addMissingChildren for the parents and children among some tasks.
func (g *growth) addMissingChildrenOf(tasks runs.List) {
	j := g.job
	var producers runs.Set
	for run, p := range j.runs(tasks...) {
		task := run.First
		if !j.stepOf(task).spec.Grows() || p == cancelled || p == failed {
			continue
		}
		switch c := j.child(task); {
		case c != nil && c.File != "":
			producers.Add(runs.One(c.Producer))
		case c == nil && j.stepOf(task).spec.Split != nil:
			g.addFirstChunk(task)
		case c == nil && j.graph.Source(int(task)) != noGate:
			for _, producer := range g.withChildren(j.graph.Producers(j.graph.Source(int(task)))) {
				producers.Add(runs.One(producer))
			}
		}
	}
	for producer := range producers.From(0) {
		if j.phase(producer) == done {
			g.addChildrenFor(producer)
		}
	}
}

// readyChildren is called when something that a parent waits for is done.
func (g *growth) readyChildren(parent int32) {
	j := g.job
	f := g.families[parent]
	if j.stepOf(parent).counts[waiting] > 0 && !j.depends.Waits(parent, f.source) {
		for _, task := range f.children {
			j.readyIfUnblocked(runs.One(task))
		}
	}
	g.completeParentIfDone(parent)
}

// completeParentIfDone completes a parent whose children are all done and that can get no more.
func (g *growth) completeParentIfDone(parent int32) {
	j := g.job
	if p := j.phase(parent); p != waiting && p != held {
		return
	}
	if g.families[parent].undone == 0 && !j.depends.Waits(parent, noGate) {
		j.complete(parent)
	}
}

// stillReads says whether a parent of Each has yet to work on any of a task's files.
func (g *growth) stillReads(parent, producer int32) bool {
	f := g.families[parent]
	for _, task := range f.byProducer[producer] {
		if g.job.phase(task) != done {
			return true
		}
	}
	return f.source == noGate
}

// cut returns a ready chunk of at most so many items, taken from the front of another.
// The rest keeps the task's number, so that one command can cut it many times.
func (g *growth) cut(task int32, items int64) int32 {
	j := g.job
	whole := *j.child(task)
	if items <= 0 || items >= whole.items() {
		return task
	}
	if !j.record(task).divisible() || g.isFull() {
		return task
	}
	st := j.stepOf(task)
	piece := g.appendTask(child{Parent: whole.Parent, Index: st.size(), First: whole.First, Last: whole.First + items - 1})
	// The piece takes over the index and the record, so that indexes run with the items.
	front := j.child(piece)
	rest := j.child(task)
	rest.Index = front.Index
	rest.First = whole.First + items
	front.Index = whole.Index
	st.children[front.Index] = piece
	st.children[rest.Index] = task
	j.setRecord(runs.One(piece), j.record(task))
	j.setRecord(runs.One(task), nil)
	j.setPhase(task, waiting) // which ends any dormant lease on the whole
	j.setPhase(task, ready)
	j.setPhase(piece, ready)
	return piece
}
