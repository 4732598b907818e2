package state

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/depend"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// job holds the tasks of one job. A task is a number: those of the graph come
// first, and then the children that the job gets while it runs (see growth).
type job struct {
	jobHeader
	state *State
	spec  *api.Job
	graph *graph.Graph
	steps []*step

	// phases and records have an entry for each task. A record is nil until a lease of the task has ended.
	phases  []phase
	records []*record
	// holds has a 1 for each task that its user holds. It may be shorter than phases.
	holds  []byte
	growth growth

	// The rest follows from the above and from the pool's leases, so a snapshot does not hold it.
	depends *depend.Counters
	// counts is the number of tasks in each phase, without parents. It is right once counted is set.
	counts  [phases]int
	counted bool
	// buckets holds the bucket of each ready task, and nil for any other.
	buckets []*bucket
	// leases holds each task's live or dormant lease, and backups its second one.
	leases  map[int32]*lease
	backups map[int32]*lease
	// lastChances counts the live leases that have LastChance set.
	lastChances int
	// stopping counts, for each task, the revoked leases whose outcomes have yet to come.
	stopping map[int32]int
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
	// ExtraLastChances lets that many more than one of its tasks run at once on their last chance
	// (see record.onLastChance). Each such run that succeeds adds one, and each that is lost halves it.
	ExtraLastChances int `cbor:"Cleared"`
	// Shape is the hash of its graph, by which a later build sees that it reads the job the same way.
	Shape uint64 `cbor:"Shape,omitempty" level:"2"`
}

type jobKey struct{ owner, key string }

type step struct {
	stepHeader
	spec  *api.Step
	job   *job
	index int
	// Its tasks in the graph are numbered from first.
	first, count int32
	// children holds its tasks by index, if it grows.
	children []int32
	// depth is the length of the longest chain of steps before it.
	depth int
	class *class
	// variants holds the classes of tasks whose needs have changed.
	variants map[api.Needs]*class
	// limit is nil if it has no max_running.
	limit *limit

	// These follow from the tasks' phases.
	counts      [phases]int
	parentsDone int
	failures    []api.Failure
}

type stepHeader struct {
	// Priorities override the step's own. Of those that cover a task, the last holds.
	Priorities []priorityRange `cbor:"Priorities"`
	// MeanRunTime is a moving mean over its successful attempts.
	MeanRunTime time.Duration `cbor:"MeanRunTime"`
	Pace        pace          `cbor:"Pace"`
	// Unreturned is replaced as a whole, so that a snapshot can share it.
	Unreturned []api.Unreturned `cbor:"Unreturned,omitempty" level:"2"`
	Peak       peak             `cbor:"Peak,omitzero" level:"2"`
}

type priorityRange struct {
	First    int32 `cbor:"First"` // indexes in the step
	Last     int32 `cbor:"Last"`  // indexes in the step
	Priority int   `cbor:"Priority"`
}

// limit is a bound on the leases of the steps that share it.
type limit struct{ most, leased int }

// atLimit says whether the step has as many leases as max_running allows.
func (st *step) atLimit() bool { return st.limit != nil && st.limit.leased >= st.limit.most }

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
	j.rebuild()
	return Result{Job: j.ID}
}

// addJob makes a job whose tasks all wait. The caller must rebuild it.
func (s *State) addJob(h jobHeader, spec *api.Job, g *graph.Graph) *job {
	j := &job{
		jobHeader: h, state: s, spec: spec, graph: g,
		phases: make([]phase, g.Size()), records: make([]*record, g.Size()),
		depends: depend.New(g, len(spec.Steps)),
		leases:  map[int32]*lease{}, backups: map[int32]*lease{}, stopping: map[int32]int{},
	}
	j.growth = newGrowth(j)
	groups := map[string]*limit{}
	for i := range spec.Steps {
		first, count := g.Span(i)
		st := &step{spec: &spec.Steps[i], job: j, index: i, first: int32(first), count: int32(count)}
		st.class = s.classes.acquire(st, st.spec.Needs)
		if st.spec.Grows() {
			j.growth.addFamilies(st)
		}
		if st.spec.Adapt.Backup {
			st.class.backupSteps = append(st.class.backupSteps, st)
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
	j.measureDepths()
	s.shares.Account(j.Owner)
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
		s.classes.removeStep(st)
	}
	s.jobs.Delete(id)
	delete(s.jobByKey, jobKey{j.Owner, j.Key})
	s.shares.Account(j.Owner).KeepUsage(j.Usage)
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

func (j *job) isParent(task int32) bool { return j.growth.families[task] != nil }

// child returns nil for a task of the graph.
func (j *job) child(task int32) *child {
	if n := int(task) - j.graph.Size(); n >= 0 {
		return &j.growth.children[n]
	}
	return nil
}

// node returns the task that stands for this one in the graph: its parent, or else itself.
func (j *job) node(task int32) int32 {
	if c := j.child(task); c != nil {
		return c.Parent
	}
	return task
}

func (j *job) nodes(tasks []int32) []int32 {
	nodes := make([]int32, len(tasks))
	for i, task := range tasks {
		nodes[i] = j.node(task)
	}
	return nodes
}

func (j *job) stepOf(task int32) *step { return j.steps[j.graph.StepOf(int(j.node(task)))] }

// indexOf returns a task's index in its step.
func (j *job) indexOf(task int32) int32 {
	if c := j.child(task); c != nil {
		return c.Index
	}
	return task - j.stepOf(task).first
}

// size is the number of tasks that users see in a step.
func (st *step) size() int32 {
	if st.spec.Grows() {
		return int32(len(st.children))
	}
	return st.count
}

// task returns the one at an index.
func (st *step) task(index int32) int32 {
	if st.spec.Grows() {
		return st.children[index]
	}
	return st.first + index
}

// complete says whether the step is wholly done.
func (st *step) complete() bool {
	if st.spec.Grows() {
		return st.parentsDone == int(st.count)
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
func (st *step) stepsBefore() []int {
	j := st.job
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
		if measured[st.index] {
			return st.depth
		}
		measured[st.index] = true
		for _, before := range st.stepsBefore() {
			st.depth = max(st.depth, 1+measure(j.steps[before]))
		}
		return st.depth
	}
	for _, st := range j.steps {
		measure(st)
	}
}

func (j *job) hasTask(task int32) bool { return task >= 0 && int(task) < len(j.phases) }
