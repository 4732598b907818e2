package baseline

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
)

// workflow is the queue's tasks. Its zero value has none.
type workflow struct {
	shape scenario.Shape
	// fresh holds the groups that no site has begun.
	fresh []*group
	ready int
	// asking counts the pilots that wait to be matched.
	asking int
}

// group is the tasks that make some files, and those that read them.
type group struct {
	makers, users []*task
	unmade        int
	holders       [][]*pilot // of each maker's file
}

type task struct {
	group   *group
	user    bool
	runTime time.Duration
	ready   bool
	readyAt time.Duration
}

func (t *task) inputs() int {
	if t.user {
		return len(t.group.makers)
	}
	return 0
}

// newWorkflow gives each task the run time that it has under gaggle.
func newWorkflow(job *scenario.Job, shape scenario.Shape, seed uint64) workflow {
	w := workflow{shape: shape}
	add := func(number, step int, shape scenario.Shape) {
		g := &group{unmade: shape.Makers, holders: make([][]*pilot, shape.Makers)}
		for k := range shape.Makers {
			g.makers = append(g.makers, &task{group: g, ready: true, readyAt: job.At, runTime: job.Steps[0].Draw(seed, 0, step, number*shape.Makers+k)})
		}
		for k := range shape.Users {
			g.users = append(g.users, &task{group: g, user: true, runTime: job.Steps[0].Draw(seed, 0, step+1, number*shape.Users+k)})
		}
		w.fresh = append(w.fresh, g)
		w.ready += shape.Makers
	}
	groups, alone := shape.Groups(job.Tasks)
	for i := range groups {
		add(i, 0, shape)
	}
	for i := range alone {
		add(i, len(job.Steps)-1, scenario.Shape{Makers: 1})
	}
	return w
}

func (g *group) heldBy(p *pilot, file int) bool { return slices.Contains(g.holders[file], p) }

func (g *group) keep(p *pilot, file int) {
	g.holders[file] = append(g.holders[file], p)
	if !slices.Contains(p.holds, g) {
		p.holds = append(p.holds, g)
	}
}

func (w *workflow) take(t *task) *task {
	t.ready = false
	w.ready--
	return t
}

// takeLocal returns the ready task of which a pilot holds most inputs, if it holds at least so many.
func (w *workflow) takeLocal(p *pilot, least int) *task {
	var best *task
	p.holds = slices.DeleteFunc(p.holds, func(g *group) bool {
		i := slices.IndexFunc(g.users, func(t *task) bool { return t.ready })
		held := 0
		for file := range g.makers {
			if g.heldBy(p, file) {
				held++
			}
		}
		if i >= 0 && held >= least {
			best = g.users[i]
			least = held + 1
		}
		return i < 0 && g.unmade == 0
	})
	if best == nil {
		return nil
	}
	return w.take(best)
}

// takeOldest returns a task that makes a file if there is one, as those were ready first.
func (w *workflow) takeOldest(s *site) *task {
	if len(s.begun) == 0 && len(w.fresh) > 0 {
		s.begun = w.fresh[0].makers
		w.fresh = w.fresh[1:]
	}
	for _, list := range []*[]*task{&s.begun, &s.ready} {
		for len(*list) > 0 {
			t := (*list)[0]
			*list = (*list)[1:]
			if t.ready {
				return w.take(t)
			}
		}
	}
	return nil
}

func (w *workflow) commit(p *pilot, t *task, now time.Duration) {
	if t.user {
		return
	}
	g := t.group
	g.keep(p, slices.Index(g.makers, t))
	g.unmade--
	if g.unmade == 0 {
		for _, user := range g.users {
			user.ready = true
			user.readyAt = now
		}
		p.site.ready = append(p.site.ready, g.users...)
		w.ready += len(g.users)
	}
}
