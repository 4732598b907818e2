package state

import (
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/depend"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// job holds the tasks of one job. A task is a number: those of the graph come
// first, and then the children that the job gets while it runs (see growth).
type job struct {
	jobHeader
	state *State
	spec  *api.Job
	graph *graph.Graph
	steps []*step

	phases runs.Map[phase]
	// recorded holds the tasks that have a record. A task has none until a lease of it has ended.
	recorded runs.Set
	records  recordTable
	// causes holds, for each failed task, one more than its group's position in its step's failures.
	causes runs.Map[uint8]
	// holds has the tasks that their user holds.
	holds  runs.Set
	growth growth

	// The rest follows from the above and from the pool's leases, so a snapshot does not hold it.
	depends *depend.Counters
	// counts is the number of tasks in each phase, without parents.
	counts [phases]int
	// archivable says that it is in the archive's candidates.
	archivable bool
	// buckets holds the bucket of each ready task, and nil for any other.
	buckets runs.Map[*bucket]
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
	// Suspects and Flaky serve to find broken pilots at level 1.
	Suspects []level1Suspect `cbor:"Suspects"`
	Flaky    bool            `cbor:"Flaky"`
	// ExtraLastChances lets that many more than one of its tasks run at once on their last chance
	// (see record.onLastChance). Each such run that succeeds adds one, and each that is lost halves it.
	ExtraLastChances int `cbor:"Cleared"`
	// InDoubt keeps it from ending, while one of its failures may yet be put down to a pilot.
	InDoubt bool `cbor:"InDoubt,omitempty" level:"2"`
	// Shape is the hash of its graph, by which a later build sees that it reads the job the same way.
	Shape uint64 `cbor:"Shape,omitempty" level:"2"`
	// MaxTasks is that of its Submit.
	MaxTasks int `cbor:"MaxTasks,omitempty" level:"2"`
	// HasStoredTemp is set from its first stored temp file until those are dropped.
	HasStoredTemp bool `cbor:"HasStoredTemp,omitempty" level:"2"`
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

	// needsGates and feedsGates say that some of its tasks wait for others' files, or make files that others wait for.
	needsGates, feedsGates bool

	// These follow from the tasks' phases. Unlike counts, lost includes parents.
	counts      [phases]int
	parentsDone int
	lost        int
	// failures does not end with a free group.
	failures []failureGroup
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
	if earlier, ok := s.jobByKey[jobKey{c.Owner, c.Key}]; ok {
		return Result{Job: earlier, Repeat: true}
	}
	if s.Paused.Intake {
		return refuse(Conflict, "the queue takes no new jobs for now: an operator has paused its intake")
	}
	if err := c.Check(); err != nil {
		return refuse(Invalid, "%v", err)
	}
	s.LastJob++
	j := s.addJob(jobHeader{ID: s.LastJob, Owner: c.Owner, Key: c.Key, Submitted: s.now.UnixNano(), MaxTasks: c.MaxTasks}, &c.Job, c.graph)
	if s.Level > 1 {
		j.Shape = c.graph.Shape()
	}
	if c.Review {
		j.Review = api.ReviewPending
	}
	j.tallyAll()
	j.rebuild()
	return Result{Job: j.ID}
}

// addJob makes a job whose tasks all wait. The caller must tally and rebuild it.
func (s *State) addJob(h jobHeader, spec *api.Job, g *graph.Graph) *job {
	j := &job{
		jobHeader: h, state: s, spec: spec, graph: g,
		depends: depend.New(g, len(spec.Steps)),
		leases:  map[int32]*lease{}, backups: map[int32]*lease{}, stopping: map[int32]int{},
	}
	j.growth = newGrowth(j)
	groups := map[string]*limit{}
	for i := range spec.Steps {
		first, count := g.Span(i)
		st := &step{spec: &spec.Steps[i], job: j, index: i, first: int32(first), count: int32(count)}
		for task := first; g.Gates() > 0 && task < first+count; task++ {
			st.needsGates = st.needsGates || len(g.Needs(task)) > 0
			st.feedsGates = st.feedsGates || len(g.Feeds(task)) > 0
		}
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
	if j.InDoubt {
		s.jobsInDoubt.Insert(j.ID)
	}
	if j.Key != "" {
		s.jobByKey[jobKey{j.Owner, j.Key}] = j.ID
	}
	return j
}

// removeJob takes a job that has ended out of the jobs and their indexes. Its key and its counts stay.
func (s *State) removeJob(j *job) {
	for _, st := range j.steps {
		s.classes.removeStep(st)
	}
	s.jobs.Delete(j.ID)
	s.jobsInDoubt.Delete(j.ID)
	s.archive.candidates.Delete(j.ID)
}

// findJob returns a job for reading. For an archived job that is a copy, so a command must call unarchive first.
func (s *State) findJob(id int64) (*job, *Refusal) {
	if j, ok := s.jobs.Get(id); ok {
		return j, nil
	}
	if a, ok := s.archive.jobs.Get(id); ok {
		return s.readArchived(a), nil
	}
	return nil, s.noSuchJob(id)
}

func (s *State) noSuchJob(id int64) *Refusal {
	if s.Purged(id) {
		return refusal(NotFound, "job %d was purged", id)
	}
	return refusal(NotFound, "there is no job %d", id)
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

func (j *job) active() bool { return j.hasOpenTasks() || j.awaitsReview() }

// awaitsReview says whether the job would have ended, but for a failure that may be a pilot's.
func (j *job) awaitsReview() bool { return j.InDoubt && j.counts[failed] > 0 && !j.hasOpenTasks() }

func (j *job) hasOpenTasks() bool {
	return j.counts[waiting]+j.counts[ready]+j.counts[leased]+j.counts[running]+j.counts[held] > 0
}

func (j *job) priority(task int32) int {
	priority, _ := j.priorityRun(task)
	return priority
}

// priorityRun returns a task's priority, and for how many indexes from the task's on no other can hold.
func (j *job) priorityRun(task int32) (priority, length int) {
	st := j.stepOf(task)
	length = math.MaxInt32
	for _, r := range slices.Backward(st.Priorities) {
		switch index := j.indexOf(task); {
		case index < r.First:
			length = min(length, int(r.First-index))
		case index <= r.Last:
			return r.Priority, min(length, int(r.Last-index)+1)
		}
	}
	return st.spec.Priority, length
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

func (j *job) hasTask(task int32) bool { return task >= 0 && task < j.size() }

// size counts the job's tasks, with the parents.
func (j *job) size() int32 { return int32(j.graph.Size() + len(j.growth.children)) }

func (j *job) all() runs.Range { return runs.Range{End: j.size()} }
