package state

import (
	"fmt"
	"iter"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file counts the pool's limits, such as licences. A lease holds what its task uses from
// its grant until its master has confirmed its end, or until the queue has given that master up.

// maxLimits bounds the pool's limits.
const maxLimits = 10_000

// limitChange is an api.LimitChange in the log.
type limitChange struct {
	Name   string `cbor:"1,keyasint"`
	Limit  int    `cbor:"2,keyasint"`
	Remove bool   `cbor:"3,keyasint,omitempty"`
}

// LimitCommand checks a change of a limit, and returns the command that makes it.
func (s *State) LimitCommand(change api.LimitChange) (Command, error) {
	if err := change.Normalize(); err != nil {
		return Command{}, refusal(Invalid, "%v", err)
	}
	if _, known := s.PoolLimits[change.Name]; !known && len(s.PoolLimits) >= maxLimits {
		return Command{}, refusal(Conflict, "the pool has %d limits already: remove some", maxLimits)
	}
	return Command{Limit: new(limitChange(change))}, nil
}

func (s *State) setLimit(c *limitChange) Result {
	_, known := s.PoolLimits[c.Name]
	if c.Remove && !known {
		return refuse(NotFound, "the pool has no limit %s", c.Name)
	}
	limits := map[string]int{}
	maps.Copy(limits, s.PoolLimits)
	limits[c.Name] = c.Limit
	if c.Remove {
		delete(limits, c.Name)
	}
	s.PoolLimits = limits
	if c.Remove || !known {
		for _, j := range s.jobs.Values() {
			j.reclassify(c.Name)
		}
	}
	return Result{Count: 1}
}

// limitsAmong returns those of the names that are limits of the pool.
func (s *State) limitsAmong(uses api.Amounts) (names []string) {
	for name := range s.limited(uses) {
		names = append(names, name)
	}
	return names
}

// limited yields the part of what a task uses that the pool counts.
func (s *State) limited(uses api.Amounts) iter.Seq2[string, int] {
	return func(yield func(string, int) bool) {
		for name, amount := range uses.All() {
			if _, isLimit := s.PoolLimits[name]; isLimit && !yield(name, amount) {
				return
			}
		}
	}
}

// isLimited says whether the pool counts anything that the step's tasks use.
func (st *step) isLimited() bool { return len(st.class.Limits) > 0 }

// reclassify gives new classes to the steps that use a name which has become a limit, or has ceased to be one.
func (j *job) reclassify(name string) {
	s := j.state
	steps := slices.DeleteFunc(slices.Clone(j.steps), func(st *step) bool {
		_, uses := st.spec.Needs.Uses.Of(name)
		return !uses
	})
	if len(steps) == 0 {
		return
	}
	for _, st := range steps {
		for run, p := range st.wholeSpan().runs() {
			if p == ready {
				s.classes.removeReady(j, run)
			}
		}
		s.classes.removeStep(st)
		st.variants = nil
		st.class = s.classes.acquire(st, st.spec.Needs)
		if st.spec.Adapt.Backup {
			st.class.backupSteps = append(st.class.backupSteps, st)
		}
		for run, p := range st.wholeSpan().runs() {
			if p == ready {
				s.classes.addReady(j, run)
			}
		}
	}
	for _, leases := range []map[int32]*lease{j.leases, j.backups} {
		for task, l := range leases {
			if l.isLive() {
				l.class.unstarted.Delete(l.ID)
				l.class = s.classes.classOf(j, task)
			}
			if l.isLive() && l.Pilot == "" {
				l.class.unstarted.Set(l.ID, l)
			}
		}
	}
}

// countUses counts what a lease holds in (+1) or out (-1). It counts every name, since any may become a limit.
func (x *leaseTable) countUses(l *lease, sign int) {
	for name, amount := range l.Uses.All() {
		if x.used == nil {
			x.used = map[string]int{}
		}
		x.used[name] += sign * amount
		if x.used[name] == 0 {
			delete(x.used, name)
		}
	}
}

// lacking returns the first limit of which too little is left for a task, or "". Taken is what the state does not show yet.
func (s *State) lacking(uses api.Amounts, taken map[string]int) string {
	for name, amount := range s.limited(uses) {
		if s.leases.used[name]+taken[name]+amount > s.PoolLimits[name] {
			return name
		}
	}
	return ""
}

// beyondLimit returns the first limit that is too low for a task even when none of it is in use, or "".
func (s *State) beyondLimit(uses api.Amounts) string {
	for name, amount := range s.limited(uses) {
		if amount > s.PoolLimits[name] {
			return name
		}
	}
	return ""
}

// withinLimits returns how many of some tasks of a class the limits have room for.
func (s *State) withinLimits(c *class, tasks int) int {
	for name, amount := range s.limited(c.Needs.Uses) {
		tasks = min(tasks, max(0, s.PoolLimits[name]-s.leases.used[name])/amount)
	}
	return tasks
}

// Limits lists the pool's limits by name.
func (s *State) Limits() []api.Limit {
	waiting := map[string]int{}
	for _, c := range s.classes.byID.Values() {
		for _, name := range c.Limits {
			for b := range c.allBuckets() {
				waiting[name] += b.tasks.Len()
			}
		}
	}
	list := []api.Limit{}
	for _, name := range slices.Sorted(maps.Keys(s.PoolLimits)) {
		list = append(list, api.Limit{Name: name, Limit: s.PoolLimits[name], Used: s.leases.used[name], Waiting: waiting[name]})
	}
	return list
}

// lacksLimit says whether a limit has too little left for a task of the step.
func (st *step) lacksLimit() bool { return st.job.state.lacking(st.spec.Needs.Uses, nil) != "" }

func (s *State) whyLimited(uses api.Amounts) api.Wait {
	if name := s.beyondLimit(uses); name != "" {
		amount, _ := uses.Of(name)
		return because(api.CauseResources, "it uses %s: %d, and the pool's limit is %d: an admin can raise that with `gaggle limit %[1]s N`", name, amount, s.PoolLimits[name])
	}
	name := s.lacking(uses, nil)
	amount, _ := uses.Of(name)
	return because(api.CauseLimit, "it uses %s: %d, and tasks that run or are about to hold %d of the pool's %d", name, amount, s.leases.used[name], s.PoolLimits[name])
}

// behindForLimit names a step for which the rest of one of a step's limits may be saved, if there is one.
func (s *State) behindForLimit(st *step) *api.Behind {
	if !st.isLimited() {
		return nil
	}
	for _, c := range s.classes.byID.Values() {
		uses := c.Needs.Uses
		if s.lacking(uses, nil) == "" || s.beyondLimit(uses) != "" {
			continue
		}
		for name, amount := range s.limited(st.spec.Needs.Uses) {
			saved, _ := uses.Of(name)
			if s.leases.used[name]+saved+amount <= s.PoolLimits[name] {
				continue
			}
			for b := range c.allBuckets() {
				detail := fmt.Sprintf("what is left of the limit %s is saved for %d/%s, which uses %s", name, b.step.job.ID, b.step.spec.Name, uses)
				return &api.Behind{Cause: api.CauseLimit, Detail: detail}
			}
		}
	}
	return nil
}
