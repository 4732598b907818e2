package state

import (
	"iter"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// phase is a task's state as stored. Snapshots hold these numbers.
type phase = uint8

const (
	waiting phase = iota
	ready
	leased // shown as ready
	running
	held
	done
	failed
	cancelled
	skipped // shown as cancelled: something that it waits for will never be done
	phases
)

// job holds a task as one byte until it has run. Tasks go by their number in the
// graph; children (see grow.go) come after those.
type job struct {
	jobHeader
	spec     *api.Job
	graph    *graph.Graph
	phases   []phase
	records  []*record // nil where no lease has ended
	children []child
	// holds has a 1 for each task that its user holds. It may be shorter than phases.
	holds []byte
	steps []*step

	// Derived.
	counted       bool // the sums have been made
	counts        [phases]int
	poolCounts    *[phases]int  // the sums of all jobs' counts
	stopping      map[int32]int // for each task, the revoked leases whose outcomes have yet to come
	leases        map[int32]*lease
	lastChances   int // leases of tasks that have only one
	backups       map[int32]*lease
	families      map[int32]*family // by parent
	watchers      map[int32][]int32 // for a gate, the parents that get a child for each of its files
	buckets       []*bucket         // of each ready task
	producersLeft []int32           // for each gate, its producers that are not done
	gatesLeft     []int32           // for each task, the gates it waits for that are shut
	lost          []bool            // for each gate, whether a producer will never be done
}

type jobHeader struct {
	ID        int64       `cbor:"ID"`
	Owner     string      `cbor:"Owner"`
	Key       string      `cbor:"Key"`
	Submitted int64       `cbor:"Submitted"`
	Finished  int64       `cbor:"Finished"`
	Reads     api.Reads   `cbor:"Reads"`
	Usage     []api.Usage `cbor:"Usage"` // by site
	Review    api.Review  `cbor:"Review"`
	// Suspects and Flaky serve to find broken pilots: see package health.
	Suspects []health.Suspect `cbor:"Suspects"`
	Flaky    bool             `cbor:"Flaky"`
	// Cleared is how many more than one of its tasks may have their last chance at once.
	Cleared int `cbor:"Cleared"`
	// Shape is that of its graph.
	Shape uint64 `cbor:"Shape,omitempty" level:"2"`
}

type jobKey struct{ owner, key string }

type step struct {
	stepHeader
	spec         *api.Step
	job          *job
	index        int
	first, count int32
	class        *class
	variants     map[api.Needs]*class // of tasks whose needs have changed
	depth        int                  // the longest chain of steps before it
	children     []int32              // by index, if it grows
	limit        *limit
	followers    []*step // those that wait for the whole of this one

	// Derived from the tasks' phases.
	counts   [phases]int
	closed   int // parents that are done
	unmet    int // steps that it waits for and that are not done
	lost     bool
	failures []api.Failure
}

type stepHeader struct {
	// Priorities override the step's own. Of those that cover a task, the last holds.
	Priorities []priorityRange `cbor:"Priorities"`
	// MeanRunTime is a moving mean over its successful attempts.
	MeanRunTime time.Duration `cbor:"MeanRunTime"`
	Pace        pace          `cbor:"Pace"`
	// Unreturned is replaced as a whole, so that a snapshot can share it.
	Unreturned []api.Unreturned `cbor:"Unreturned,omitempty" level:"2"`
}

type priorityRange struct {
	First    int32 `cbor:"First"` // indexes in the step
	Last     int32 `cbor:"Last"`  // indexes in the step
	Priority int   `cbor:"Priority"`
}

// limit is a bound on the leases of the steps that share it.
type limit struct{ most, leased int }

func (s *State) submit(c *Submit) Result {
	if earlier := s.jobByKey[jobKey{c.Owner, c.Key}]; earlier != nil {
		return Result{Job: earlier.ID, Repeat: true}
	}
	if s.Paused.Intake {
		return refuse(Conflict, "the queue takes no new jobs for now: an operator has paused its intake")
	}
	if err := c.Check(); err != nil {
		return refuse(Invalid, "%v", err)
	}
	s.LastJob++
	j := s.addJob(jobHeader{ID: s.LastJob, Owner: c.Owner, Key: c.Key, Submitted: s.now.UnixNano()}, &c.Job, c.graph)
	if s.Level > 1 {
		j.Shape = c.graph.Shape()
	}
	if c.Review {
		j.Review = api.ReviewPending
	}
	s.rebuild(j)
	return Result{Job: j.ID}
}

// addJob makes a job whose tasks all wait. The caller owes a rebuild.
func (s *State) addJob(h jobHeader, spec *api.Job, g *graph.Graph) *job {
	j := &job{
		jobHeader: h, spec: spec, graph: g,
		phases: make([]phase, g.Size()), records: make([]*record, g.Size()), leases: map[int32]*lease{},
		backups: map[int32]*lease{}, families: map[int32]*family{}, watchers: map[int32][]int32{},
		poolCounts: &s.counts, stopping: map[int32]int{},
	}
	groups := map[string]*limit{}
	for i := range spec.Steps {
		first, count := g.Span(i)
		st := &step{spec: &spec.Steps[i], job: j, index: i, first: int32(first), count: int32(count)}
		st.class = s.classOf(st, st.spec.Needs)
		st.addFamilies()
		if st.spec.Adapt.Backup {
			st.class.backedUp = append(st.class.backedUp, st)
		}
		if most := st.spec.MaxRunning; most > 0 {
			st.limit = groups[st.spec.Group]
			if st.limit == nil || st.spec.Group == "" {
				st.limit = &limit{most: most}
				groups[st.spec.Group] = st.limit
			}
			st.limit.most = min(st.limit.most, most)
		}
		j.steps = append(j.steps, st)
	}
	for i, st := range j.steps {
		for _, before := range g.After(i) {
			j.steps[before].followers = append(j.steps[before].followers, st)
		}
	}
	j.measureDepths()
	s.shareOf(j.Owner)
	s.jobs.Set(j.ID, j)
	if j.Key != "" {
		s.jobByKey[jobKey{j.Owner, j.Key}] = j
	}
	return j
}

func (s *State) purge(id int64) Result {
	j, refused := s.findJob(id)
	if refused != nil {
		return Result{Refusal: refused}
	}
	if j.active() {
		return refuse(Conflict, "job %d is still active: cancel it first, or wait for it", id)
	}
	if j.Review == api.ReviewPending && j.counts[done] > 0 {
		return refuse(Conflict, "the results of job %d are under review: accept or reject them first", id)
	}
	if refused := s.discardFiles(j); refused != nil {
		return Result{Refusal: refused}
	}
	for p, count := range j.counts {
		s.counts[p] -= count
	}
	for _, st := range j.steps {
		st.class.backedUp = slices.DeleteFunc(st.class.backedUp, func(other *step) bool { return other == st })
		s.releaseClass(st.class)
		for _, variant := range st.variants {
			s.releaseClass(variant)
		}
	}
	s.jobs.Delete(id)
	delete(s.jobByKey, jobKey{j.Owner, j.Key})
	s.shareOf(j.Owner).keepUsage(j.Usage)
	return Result{Count: len(j.phases)}
}

// Purged says whether a job was there once and is no more.
func (s *State) Purged(id int64) bool {
	_, ok := s.jobs.Get(id)
	return !ok && id > 0 && id <= s.LastJob
}

func (s *State) findJob(id int64) (*job, *Refusal) {
	j, ok := s.jobs.Get(id)
	switch {
	case ok:
		return j, nil
	case s.Purged(id):
		return nil, refusal(NotFound, "job %d was purged", id)
	}
	return nil, refusal(NotFound, "there is no job %d", id)
}

func (j *job) stepOf(task int32) *step { return j.steps[j.graph.StepOf(int(j.node(task)))] }

// indexOf returns a task's index in its step.
func (j *job) indexOf(task int32) int32 {
	if c := j.child(task); c != nil {
		return c.Index
	}
	return task - j.stepOf(task).first
}

// size is the number of tasks that users see in a step, and task returns the one at an index.
func (st *step) size() int32 {
	if st.spec.Grows() {
		return int32(len(st.children))
	}
	return st.count
}

func (st *step) task(index int32) int32 {
	if st.spec.Grows() {
		return st.children[index]
	}
	return st.first + index
}

// complete says whether the step is wholly done.
func (st *step) complete() bool {
	if st.spec.Grows() {
		return st.closed == int(st.count)
	}
	return st.counts[done] == int(st.count)
}

func (j *job) taskID(task int32) api.TaskID {
	return api.TaskID{Job: j.ID, Step: j.stepOf(task).spec.Name, Index: int(j.indexOf(task))}
}

func (j *job) active() bool {
	return j.counts[waiting]+j.counts[ready]+j.counts[leased]+j.counts[running]+j.counts[held] > 0
}

func (j *job) priority(task int32) int {
	st := j.stepOf(task)
	for _, r := range slices.Backward(st.Priorities) {
		if index := j.indexOf(task); r.First <= index && index <= r.Last {
			return r.Priority
		}
	}
	return st.spec.Priority
}

// stepsBefore returns the steps that st waits for wholly, and those whose files
// its first task reads, which stands for the others.
func (j *job) stepsBefore(st *step) []int {
	before := slices.Clone(j.graph.After(st.index))
	for _, gate := range j.graph.Needs(int(st.first)) {
		for producers := j.graph.Producers(gate); len(producers) > 0; {
			other := j.stepOf(producers[0])
			before = append(before, other.index)
			next, _ := slices.BinarySearch(producers, other.first+other.count)
			producers = producers[next:]
		}
	}
	slices.Sort(before)
	return slices.Compact(before)
}

func (j *job) measureDepths() {
	measured := make([]bool, len(j.steps))
	var measure func(*step) int
	measure = func(st *step) int {
		if firstTime(&measured[st.index]) {
			for _, before := range j.stepsBefore(st) {
				st.depth = max(st.depth, 1+measure(j.steps[before]))
			}
		}
		return st.depth
	}
	for _, st := range j.steps {
		measure(st)
	}
}

// span is the indexes [from, to) of a step. If whole, it takes in the tasks that the step has yet to get.
type span struct {
	*step
	from, to int32
	whole    bool
}

func (sp span) tasks() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for index := sp.from; index < sp.to && yield(sp.task(index)); index++ {
		}
	}
}

// find returns what a selection names.
func (s *State) find(sel api.Selection) (j *job, spans []span, refused *Refusal) {
	j, refused = s.findJob(sel.Job)
	if refused != nil {
		return nil, nil, refused
	}
	if sel.Step == "" {
		for _, st := range j.steps {
			spans = append(spans, span{st, 0, st.size(), true})
		}
		return j, spans, nil
	}
	index, ok := j.graph.Step(sel.Step)
	if !ok {
		return nil, nil, refusal(NotFound, "job %d has no step %q", j.ID, sel.Step)
	}
	st := j.steps[index]
	r := sel.Indexes
	if r == nil {
		return j, []span{{st, 0, st.size(), true}}, nil
	}
	if r.First < 0 || r.Last < r.First || r.First >= int64(st.size()) {
		return nil, nil, refusal(NotFound, "there is no task %s: the step has %d, counted from 0", sel, st.size())
	}
	return j, []span{{st, int32(r.First), int32(min(r.Last, int64(st.size())-1)) + 1, false}}, nil
}
