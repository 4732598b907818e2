package site

import (
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/matcher/classad"
)

// OwnerPolicy lets a node's owner say when tasks may use it. Its expressions are
// evaluated with the pilot's ad as MY. A nil Accept is true, a nil Resume is the
// opposite of Suspend, and the others are false.
type OwnerPolicy struct {
	// Accept has the task as TARGET.
	Accept, Suspend, Resume, Evict *classad.Expr
	// MaxSuspension is how long tasks stay suspended before they move elsewhere.
	MaxSuspension time.Duration
}

type ownerState struct {
	changed             bool // the attributes, since the policy was last evaluated
	suspended, evicting bool
	since               time.Time // when it suspended
}

// Bounds on the attributes that tasks publish on one pilot.
const (
	maxPublishers = 256
	maxPublished  = 64
)

type publishedAd struct {
	ad    *classad.Ad
	names map[string]bool // in lower case
}

// SetAttribute changes one of the pilot's own attributes.
func (p *Pilot) SetAttribute(now time.Time, name string, value classad.Value) {
	p.advance(now)
	w := &p.worker
	w.bidder.Ad.Set(name, value)
	for _, own := range w.published {
		own.ad.Set(name, value)
	}
	w.stale = true
	w.owner.changed = true
}

// Publish sets an attribute that only one user's tasks see. It returns false if
// the name is one of the pilot's own, or if a limit is reached.
func (p *Pilot) Publish(now time.Time, user, name string, value classad.Value) bool {
	p.advance(now)
	w := &p.worker
	lower := strings.ToLower(name)
	reference, err := classad.Parse("MY." + name)
	if err != nil || lower == "localbytes" || reference.Eval(w.bidder.Ad, nil).Kind() != classad.KindUndefined {
		return false
	}
	own := w.published[user]
	if own == nil {
		if len(w.published) == maxPublishers {
			return false
		}
		if w.published == nil {
			w.published = map[string]*publishedAd{}
		}
		own = &publishedAd{ad: w.bidder.Ad.Clone(), names: map[string]bool{}}
		w.published[user] = own
	}
	if !own.names[lower] && len(own.names) == maxPublished {
		return false
	}
	own.ad.Set(name, value)
	own.names[lower] = true
	w.stale = true
	return true
}

func (p *Pilot) flushOwner() {
	policy := &p.config.Owner
	w := &p.worker
	o := &w.owner
	if o.changed {
		o.changed = false
		holds := func(e *classad.Expr) bool { return e != nil && e.Eval(w.bidder.Ad, nil).IsTrue() }
		o.evicting = holds(policy.Evict)
		// While both hold, Suspend wins, or tasks would stop and start at every look.
		suspend := holds(policy.Suspend) || (o.suspended && policy.Resume != nil && !holds(policy.Resume))
		if suspend != o.suspended {
			o.suspended = suspend
			o.since = p.now
			p.out.Suspend = &suspend
			p.note(map[bool]string{true: "suspending tasks for the node's owner", false: "resuming tasks"}[suspend])
		}
	}
	reason := ""
	switch {
	case len(w.runs) == 0:
	case o.evicting:
		reason = "its node's owner wanted the node back"
	case o.suspended && p.due(o.since.Add(policy.MaxSuspension)):
		reason = "it was suspended for " + policy.MaxSuspension.String()
	}
	for i := 0; reason != "" && i < len(w.runs); i++ {
		if !w.runs[i].exited {
			p.stop(w.runs[i], Stop{Move: true, Reason: reason})
		}
	}
}
