package state

import (
	"maps"
	"slices"
	"time"
)

// A straggler has run stragglerFactor times as long as its step's tasks usually do, and at least minStraggle.
const (
	stragglerFactor = 1.5
	minStraggle     = time.Second
	stragglersEvery = 500 * time.Millisecond
)

// backUp gives idle pilots second attempts of the tasks that delay the end of a step.
func (p *planner) backUp(d demand) {
	for _, id := range d.Classes {
		c, ok := p.state.classes.byID.Get(id)
		if !ok {
			continue
		}
		for _, st := range c.backupSteps {
			if d.Idle > 0 && st.isFinishing() {
				p.backUpStep(d, st, c)
			}
		}
	}
}

// isFinishing says whether only running tasks are left to wait for, in a step whose run time is known.
func (st *step) isFinishing() bool {
	return st.counts[running] > 0 && st.counts[ready]+st.counts[leased] == 0 && st.MeanRunTime > 0
}

func (p *planner) backUpStep(d demand, st *step, c *class) {
	j := st.job
	for _, task := range slices.Sorted(maps.Keys(j.leases)) {
		if d.Idle <= 0 {
			return
		}
		l := j.leases[task]
		if l.class != c || j.stepOf(task) != st {
			continue
		}
		if p.isStraggler(l) && p.canBackUp(l, d.tenure) {
			p.add(d, st, grant{Task: task, Backup: true})
			d.Idle--
		}
	}
}

func (p *planner) isStraggler(l *lease) bool {
	if l.job.phase(l.Task) != running {
		return false
	}
	usual := l.job.stepOf(l.Task).MeanRunTime
	return p.now.Sub(time.Unix(0, l.Started)) > max(minStraggle, time.Duration(stragglerFactor*float64(usual)))
}

// canBackUp says whether a tenure may run a second attempt beside a lease. A task gets one backup in its life.
func (p *planner) canBackUp(l *lease, t *tenure) bool {
	j := l.job
	if j.backups[l.Task] != nil || p.granted[taskRef{j, l.Task}] {
		return false
	}
	if r := j.record(l.Task); r != nil && r.BackedUp {
		return false
	}
	if j.onHold(l.Task) || !l.mayMoveTo(t.Site) {
		return false
	}
	if p.state.lacking(l.Uses, p.limits.taken) != "" {
		return false
	}
	hasOtherPilot := l.tenure != t || t.members.Len() > 1
	return hasOtherPilot
}
