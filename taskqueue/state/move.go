package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A lease can wait for hours at a site whose tasks are long, while another site
// gives slot after slot to less urgent work, and so never idles. If that site has
// room for it, the lease moves there.
const (
	// stuckAfter is how long a lease waits at a site that frees no slot before its first move.
	stuckAfter = time.Second
	maxMoves   = 1024
)

// move remembers where a task is to go once its lease has come back.
type move struct {
	taskRef
	to api.Epoch
	// waited is how long it was stuck. It must be stuck twice as long to move again,
	// or it could follow the free slots from site to site and always come too late.
	waited time.Duration
}

// finishMoves grants the tasks that have come back, before their old site can take them again.
func (p *planner) finishMoves(demands []demand) {
	p.moves = slices.DeleteFunc(p.moves, func(m move) bool { return m.job.phase(m.task) != ready && m.job.phase(m.task) != leased })
	for _, m := range p.moves {
		if m.job.phase(m.task) != ready {
			continue
		}
		b := m.job.buckets.Get(m.task)
		i := slices.IndexFunc(demands, func(d demand) bool { return d.tenure.Epoch == m.to && slices.Contains(d.Classes, b.class.ID) })
		if i < 0 || !b.eligible(demands[i].tenure.Site, p.now) {
			continue
		}
		if p.mayGrantStep(b.step) && p.mayGrantTask(m.job, m.task) {
			p.add(demands[i], b.step, grant{Task: m.task})
			demands[i].countGrant(b.priority, false)
		}
	}
}

// stuckLease is one that has waited at a site that started nothing meanwhile.
type stuckLease struct {
	*lease
	waited   time.Duration
	priority int
}

// stuckIn lists a class's stuck leases, most urgent first. Those that wait where
// their inputs are, or were cut for a pilot, stay. One pass serves all the sites.
func (p *planner) stuckIn(id api.ClassID) []stuckLease {
	if stuck, known := p.stuck[id]; known {
		return stuck
	}
	var stuck []stuckLease
	if c, ok := p.state.classes.byID.Get(id); ok && c.Split == "" {
		c.unstarted.Scan(func(_ api.LeaseID, l *lease) bool {
			if l.Recalled || l.Backup || l.Place.Home != "" {
				return true
			}
			leaseMaster, _ := p.masters.Get(l.Epoch)
			if waited := min(p.now.Sub(leaseMaster.lastTaskActivity), p.now.Sub(time.Unix(0, l.Granted))); waited >= stuckAfter {
				stuck = append(stuck, stuckLease{l, waited, l.job.priority(l.Task)})
			}
			return len(stuck) < maxMoves
		})
	}
	slices.SortStableFunc(stuck, func(a, b stuckLease) int { return cmp.Compare(b.priority, a.priority) })
	p.stuck[id] = stuck
	return stuck
}

// startMoves recalls stuck leases for a master whose slots are coming free.
func (p *planner) startMoves(d demand) {
	if p.now.Sub(d.lastTaskActivity) > 2*stuckAfter {
		return
	}
	moved := 0
	for _, id := range d.Classes {
		for _, l := range p.stuckIn(id) {
			if d.shortfall(l.priority) <= moved {
				break
			}
			startedTaskMeanwhile := p.now.Sub(d.lastTaskActivity) < l.waited
			if !startedTaskMeanwhile || p.recalled[l.ID] || !l.mayMoveTo(d.tenure.Site) {
				continue
			}
			added := p.addMove(move{taskRef{l.job, l.Task}, d.tenure.Epoch, l.waited})
			if added {
				moved++
				p.recalled[l.ID] = true
				p.schedule.Recalls = append(p.schedule.Recalls, l.ID)
			}
		}
	}
}

// addMove notes a move, unless there are too many or the task's last one was too recent.
func (p *planner) addMove(next move) (added bool) {
	i := slices.IndexFunc(p.moves, func(m move) bool { return m.taskRef == next.taskRef })
	if i >= 0 && next.waited >= 2*p.moves[i].waited {
		p.moves[i] = next
		return true
	}
	if i < 0 && len(p.moves) < maxMoves {
		p.moves = append(p.moves, next)
		return true
	}
	return false
}
