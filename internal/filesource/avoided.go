package filesource

import (
	"maps"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	avoidFor   = 30 * time.Second
	maxAvoided = 1 << 10
)

// Avoided holds the peers that have lately died or stalled. They are not worth
// a visit for a file that storage has too. The zero value is empty.
type Avoided struct{ until map[api.PilotID]time.Time }

// Add notes that a peer has failed to answer.
func (a *Avoided) Add(now time.Time, peer api.PilotID) {
	if a.until == nil {
		a.until = map[api.PilotID]time.Time{}
	}
	maps.DeleteFunc(a.until, func(_ api.PilotID, until time.Time) bool { return now.After(until) })
	if len(a.until) < maxAvoided {
		a.until[peer] = now.Add(avoidFor)
	}
}

// Remove notes that a peer has answered.
func (a *Avoided) Remove(peer api.PilotID) { delete(a.until, peer) }

// Has says whether a peer is still to be avoided.
func (a *Avoided) Has(now time.Time, peer api.PilotID) bool { return now.Before(a.until[peer]) }
