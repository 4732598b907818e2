package health

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// A pause is short at first, and twice as long each time that the pilot goes on to fail again.
// So a suspect can spoil only a few tasks, and one that has recovered soon gets to show that.
const (
	firstPause = time.Second
	maxPause   = 5 * time.Minute
	// testPause is the least for which a pilot is paused when a probe starts, so that it does not take that itself.
	testPause = time.Minute
	// sharedLossPause is the longest pause for tasks that other pilots have lost too.
	sharedLossPause = 8 * time.Second
)

// pauseWanted is what the streaks of one pilot ask for.
type pauseWanted struct {
	users       []string
	lastFailure int64
	least, most time.Duration
}

// pause asks that the streak's users' tasks be kept from its pilot.
func (r *review) pause(s *streak, least, most time.Duration) {
	wanted := r.pauses[s.pilot]
	if wanted == nil {
		wanted = new(pauseWanted)
		r.pauses[s.pilot] = wanted
	}
	for _, suspect := range s.suspects {
		wanted.users = append(wanted.users, suspect.Key.User)
	}
	wanted.lastFailure = max(wanted.lastFailure, s.last().At)
	wanted.least = max(wanted.least, least)
	wanted.most = max(wanted.most, most)
}

// pauseForLosses needs no witness, since the pilot has said itself that it could not
// run a task. But it is not believed if the losses follow one step from pilot to pilot.
func (r *review) pauseForLosses(s *streak) {
	last := s.last()
	if !last.Lost || last.Successes > 0 || !r.anyJobActive(s) {
		return
	}
	task, _ := r.pool.Task(last.Task)
	if !task.LostOnSeveral || r.countSteps(s) > 1 {
		r.pause(s, 0, maxPause)
	} else if !r.pilot(s.pilot).Succeeded {
		r.pause(s, 0, sharedLossPause)
	}
}

// changePauses decides on each pilot whose pause is not the one that is wanted.
func (r *review) changePauses() {
	for i := range r.pilots {
		p := &r.pilots[i]
		wanted := r.pauses[p.ID]
		if wanted == nil && p.Pause != nil {
			r.decision.Pauses = append(r.decision.Pauses, PauseChange{Pilot: p.ID})
		}
		if wanted == nil {
			continue
		}
		if next, changed := r.nextPause(p.Pause, wanted); changed {
			r.decision.Pauses = append(r.decision.Pauses, PauseChange{Pilot: p.ID, Pause: &next})
		}
	}
}

func (r *review) nextPause(present *Pause, wanted *pauseWanted) (next Pause, changed bool) {
	var old Pause
	if present != nil {
		old = *present
	}
	next = old
	next.Users = slices.Sorted(slices.Values(wanted.users))
	if old.Until <= min(r.now, wanted.lastFailure) {
		lengths := backoff.Doubling{First: firstPause, Max: wanted.most}
		next.Until = r.now + int64(lengths.Delay(old.Times))
		next.Times++
	}
	if wanted.least > 0 {
		next.Until = max(next.Until, r.now+int64(wanted.least))
	}
	next.Until = min(next.Until, r.now+int64(maxPause)) // an earlier leader's clock may have been ahead
	return next, next.Until != old.Until || !slices.Equal(next.Users, old.Users)
}
