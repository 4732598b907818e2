package state

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
)

// class indexes the ready tasks and unstarted leases of the steps that share an api.Class.
type class struct {
	api.Class
	steps int
	// level is the lowest that knows all the keys of its steps.
	level int
	// buckets are by home.
	buckets   btree.Map[string, *btree.BTreeG[*bucket]]
	unstarted btree.Map[api.LeaseID, *lease]
	backedUp  []*step // those that allow backup attempts
}

// bucket holds the ready tasks of one step that have the same class, priority and place.
type bucket struct {
	bucketKey
	tasks btree.Set[int32]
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
	if order := cmp.Or(cmp.Compare(b.priority, a.priority), cmp.Compare(a.step.job.ID, b.step.job.ID),
		cmp.Compare(b.step.depth, a.step.depth), cmp.Compare(a.step.index, b.step.index), cmp.Compare(a.Only, b.Only)); order != 0 || a.Firm == b.Firm {
		return order
	} else if a.Firm {
		return -1
	}
	return +1
}

// stepLevel is a variable so that a test can have a key of a level to come.
var stepLevel = version.LevelNeeded[api.Step]

func (s *State) classOf(st *step, needs api.Needs) *class {
	spec := st.spec
	c := spec.Class(st.job.Owner)
	c.Needs = needs
	level := stepLevel(spec)
	c.Requirements = requireLevel(c.Requirements, level)
	c.Needs.Cpus = max(c.Needs.Cpus, 1)
	if spec.Split != nil {
		c.Split = fmt.Sprint(st.job.ID, "/", spec.Name)
	}
	encoded, _ := codec.Marshal(&c) // plain values always encode
	sum := sha256.Sum256(encoded)
	c.ID = api.ClassID(binary.BigEndian.Uint64(sum[:]))
	known, ok := s.classes.Get(c.ID)
	if !ok {
		known = &class{Class: c, level: level}
		s.classes.Set(c.ID, known)
	}
	known.steps++
	return known
}

// taskClass is the step's class, unless the task's needs have changed.
func (s *State) taskClass(j *job, task int32) *class {
	st := j.stepOf(task)
	r := j.records[task]
	if r == nil || r.Needs == nil {
		return st.class
	}
	if st.variants == nil {
		st.variants = map[api.Needs]*class{}
	}
	if st.variants[*r.Needs] == nil {
		st.variants[*r.Needs] = s.classOf(st, *r.Needs)
	}
	return st.variants[*r.Needs]
}

func (s *State) releaseClass(c *class) {
	c.steps--
	if c.steps == 0 {
		s.classes.Delete(c.ID)
	}
}

func (s *State) enterBucket(j *job, task int32) {
	if j.buckets == nil {
		j.buckets = make([]*bucket, len(j.phases))
	}
	key := bucketKey{step: j.stepOf(task), class: s.taskClass(j, task), priority: j.priority(task), place: s.placeOf(j, task)}
	l := j.buckets[max(task, 1)-1] // tasks mostly become ready in runs
	if l == nil || l.bucketKey != key {
		l = key.class.bucket(&bucket{bucketKey: key})
	}
	l.tasks.Load(task)
	j.buckets[task] = l
	s.readyCount++
}

// bucket returns the bucket that equals want, which it adds if there is none.
func (c *class) bucket(want *bucket) *bucket {
	buckets, ok := c.buckets.Get(want.Home)
	if !ok {
		buckets = btree.NewBTreeGOptions(func(a, b *bucket) bool { return compareBuckets(a, b) < 0 }, btree.Options{NoLocks: true})
		c.buckets.Set(want.Home, buckets)
	}
	if l, ok := buckets.Get(want); ok {
		return l
	}
	buckets.Set(want)
	return want
}

// eachBucket visits a class's buckets until visit returns false.
func (c *class) eachBucket(visit func(*bucket) bool) {
	more := true
	c.buckets.Scan(func(_ string, buckets *btree.BTreeG[*bucket]) bool {
		buckets.Scan(func(l *bucket) bool { more = visit(l); return more })
		return more
	})
}

func (s *State) leaveBucket(j *job, task int32) {
	l := j.buckets[task]
	j.buckets[task] = nil
	s.readyCount--
	l.tasks.Delete(task)
	if l.tasks.Len() > 0 {
		return
	}
	buckets, _ := l.class.buckets.Get(l.Home)
	buckets.Delete(l)
	if buckets.Len() == 0 {
		l.class.buckets.Delete(l.Home)
	}
}
