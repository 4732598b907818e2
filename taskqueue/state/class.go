package state

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// classIndex holds every ready task, in a bucket of its class. A snapshot does not hold it.
type classIndex struct {
	byID btree.Map[api.ClassID, *class]
	// readyCount is the number of tasks in all buckets.
	readyCount int
}

// class indexes the ready tasks and unstarted leases of the steps that share an api.Class.
type class struct {
	api.Class
	// refs counts the steps that refer to it. At zero it leaves the index.
	refs int
	// level is the lowest that knows all the keys of its steps.
	level int
	// buckets are by home, and then most urgent first. None is empty.
	buckets   btree.Map[string, *btree.BTreeG[*bucket]]
	unstarted btree.Map[api.LeaseID, *lease]
	// backupSteps are those of its steps that allow backup attempts.
	backupSteps []*step
}

// bucket holds the ready tasks of one step that have the same class, priority and place.
type bucket struct {
	bucketKey
	tasks runs.Set
}

type bucketKey struct {
	step     *step
	class    *class
	priority int
	place
}

// compareBuckets puts the most urgent first. Within a job that is the step furthest
// down its pipeline, so that files do not pile up between steps.
func compareBuckets(a, b *bucket) int {
	order := cmp.Or(
		cmp.Compare(b.priority, a.priority),
		cmp.Compare(a.step.job.ID, b.step.job.ID),
		cmp.Compare(b.step.depth, a.step.depth),
		cmp.Compare(a.step.index, b.step.index),
		cmp.Compare(a.Only, b.Only),
	)
	if order != 0 || a.Firm == b.Firm {
		return order
	}
	if a.Firm {
		return -1
	}
	return +1
}

// stepLevel is a variable so that a test can have a key of a level to come.
var stepLevel = version.LevelNeeded[api.Step]

// acquire returns the class of a step's tasks that have some needs, and counts the step in its refs.
func (x *classIndex) acquire(st *step, needs api.Needs) *class {
	spec := st.spec
	c := spec.Class(st.job.Owner)
	c.Needs = needs
	c.Needs.Uses = spec.Needs.Uses
	c.Limits = st.job.state.limitsAmong(spec.Needs.Uses)
	level := max(stepLevel(spec), version.LevelNeeded(&needs))
	c.Requirements = requireLevel(c.Requirements, level)
	c.Needs.Cpus = max(c.Needs.Cpus, 1)
	if spec.Split != nil {
		c.Split = fmt.Sprint(st.job.ID, "/", spec.Name)
	}
	encoded, _ := codec.Marshal(&c) // plain values always encode
	sum := sha256.Sum256(encoded)
	c.ID = api.ClassID(binary.BigEndian.Uint64(sum[:]))
	known, ok := x.byID.Get(c.ID)
	if !ok {
		known = &class{Class: c, level: level}
		x.byID.Set(c.ID, known)
	}
	known.refs++
	return known
}

// removeStep releases all classes of a step that is being purged.
func (x *classIndex) removeStep(st *step) {
	st.class.backupSteps = slices.DeleteFunc(st.class.backupSteps, func(other *step) bool { return other == st })
	x.release(st.class)
	for _, variant := range st.variants {
		x.release(variant)
	}
}

func (x *classIndex) release(c *class) {
	c.refs--
	if c.refs == 0 {
		x.byID.Delete(c.ID)
	}
}

// classOf returns the class of a task's step, unless the task's needs have changed.
func (x *classIndex) classOf(j *job, task int32) *class {
	st := j.stepOf(task)
	r := j.record(task)
	if r == nil || r.Needs == nil {
		return st.class
	}
	if st.variants == nil {
		st.variants = map[api.Needs]*class{}
	}
	if st.variants[*r.Needs] == nil {
		st.variants[*r.Needs] = x.acquire(st, *r.Needs)
	}
	return st.variants[*r.Needs]
}

// addReady enters a run in the index.
func (x *classIndex) addReady(j *job, run runs.Range) {
	st := j.stepOf(run.First)
	samePlace := !st.needsGates && !st.inputsLimitSites()
	for part := range j.byRecord(run) {
		for first := part.First; first < part.End; {
			priority, length := j.priorityRun(first)
			if !samePlace {
				length = 1
			}
			tasks := runs.Range{First: first, End: first + int32(min(length, int(part.End-first)))}
			x.addToBucket(j, tasks, bucketKey{step: st, class: x.classOf(j, first), priority: priority, place: j.placeOf(first)})
			first = tasks.End
		}
	}
}

func (x *classIndex) addToBucket(j *job, tasks runs.Range, key bucketKey) {
	// Tasks mostly become ready in runs, so the bucket of the one before often saves a search.
	b := j.buckets.Get(max(tasks.First-1, 0))
	if b == nil || b.bucketKey != key {
		b = key.class.findOrAddBucket(key)
	}
	b.tasks.Add(tasks)
	j.buckets.Set(tasks, b)
	x.readyCount += tasks.Len()
}

// removeReady takes a run out of the index. The tasks of a job that is being restored are not in it yet.
func (x *classIndex) removeReady(j *job, run runs.Range) {
	for tasks, b := range j.buckets.In(run) {
		if b == nil {
			continue
		}
		x.readyCount -= tasks.Len()
		b.tasks.Remove(tasks)
		if b.tasks.Len() > 0 {
			continue
		}
		buckets, _ := b.class.buckets.Get(b.Home)
		buckets.Delete(b)
		if buckets.Len() == 0 {
			b.class.buckets.Delete(b.Home)
		}
	}
	j.buckets.Set(run, nil)
}

func (c *class) findOrAddBucket(key bucketKey) *bucket {
	buckets, ok := c.buckets.Get(key.Home)
	if !ok {
		buckets = btree.NewBTreeGOptions(func(a, b *bucket) bool { return compareBuckets(a, b) < 0 }, btree.Options{NoLocks: true})
		c.buckets.Set(key.Home, buckets)
	}
	b := &bucket{bucketKey: key}
	if known, ok := buckets.Get(b); ok {
		return known
	}
	buckets.Set(b)
	return b
}

// allBuckets yields a class's buckets of every home.
func (c *class) allBuckets() iter.Seq[*bucket] {
	return func(yield func(*bucket) bool) {
		more := true
		c.buckets.Scan(func(_ string, buckets *btree.BTreeG[*bucket]) bool {
			buckets.Scan(func(b *bucket) bool {
				more = yield(b)
				return more
			})
			return more
		})
	}
}
