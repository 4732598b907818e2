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
	// lanes are by home.
	lanes     btree.Map[string, *btree.BTreeG[*lane]]
	unstarted btree.Map[api.LeaseID, *lease]
	backedUp  []*step // those that allow backup attempts
}

// lane holds the ready tasks of one step that have the same class, priority and place.
type lane struct {
	laneKey
	tasks btree.Set[int32]
}

type laneKey struct {
	step     *step
	class    *class
	priority int
	place
}

// compareLanes puts the most urgent first. Within a job that is the step furthest
// down its pipeline, so that files do not pile up between steps.
func compareLanes(a, b *lane) int {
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

func (s *State) enterLane(j *job, task int32) {
	if j.lanes == nil {
		j.lanes = make([]*lane, len(j.phases))
	}
	key := laneKey{step: j.stepOf(task), class: s.taskClass(j, task), priority: j.priority(task), place: s.placeOf(j, task)}
	l := j.lanes[max(task, 1)-1] // tasks mostly become ready in runs
	if l == nil || l.laneKey != key {
		l = key.class.lane(&lane{laneKey: key})
	}
	l.tasks.Load(task)
	j.lanes[task] = l
	s.readyCount++
}

// lane returns the lane that equals want, which it adds if there is none.
func (c *class) lane(want *lane) *lane {
	lanes, ok := c.lanes.Get(want.Home)
	if !ok {
		lanes = btree.NewBTreeGOptions(func(a, b *lane) bool { return compareLanes(a, b) < 0 }, btree.Options{NoLocks: true})
		c.lanes.Set(want.Home, lanes)
	}
	if l, ok := lanes.Get(want); ok {
		return l
	}
	lanes.Set(want)
	return want
}

// eachLane visits a class's lanes until visit returns false.
func (c *class) eachLane(visit func(*lane) bool) {
	more := true
	c.lanes.Scan(func(_ string, lanes *btree.BTreeG[*lane]) bool {
		lanes.Scan(func(l *lane) bool { more = visit(l); return more })
		return more
	})
}

func (s *State) leaveLane(j *job, task int32) {
	l := j.lanes[task]
	j.lanes[task] = nil
	s.readyCount--
	l.tasks.Delete(task)
	if l.tasks.Len() > 0 {
		return
	}
	lanes, _ := l.class.lanes.Get(l.Home)
	lanes.Delete(l)
	if lanes.Len() == 0 {
		l.class.lanes.Delete(l.Home)
	}
}
