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
	// MaxSuspension is how long tasks stay suspended before they migrate.
	MaxSuspension time.Duration
}

// ownerState is what the owner's policy last came to.
type ownerState struct {
	adChanged           bool // since the policy was last evaluated
	suspended, evicting bool
	suspendedAt         time.Time
}

// Bounds on the attributes that tasks publish on one pilot.
const (
	maxPublishers = 256
	maxPublished  = 64
)

// publishedAd is the pilot's ad together with the attributes that one user's tasks have published.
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
	w.bidsStale = true
	w.owner.adChanged = true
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
	w.bidsStale = true
	return true
}

// flushOwnerPolicy suspends, resumes or evicts the tasks as the node's owner wants.
func (w *worker) flushOwnerPolicy() {
	p := w.pilot
	o := &w.owner
	if o.adChanged {
		o.adChanged = false
		w.evaluateOwnerPolicy()
	}
	if len(w.runs) == 0 {
		return
	}
	limit := p.config.Owner.MaxSuspension
	if o.evicting {
		w.evictAll(Stop{Move: true, Reason: "its node's owner wanted the node back"})
	} else if o.suspended && p.due(o.suspendedAt.Add(limit)) {
		w.evictAll(Stop{Move: true, Reason: "it was suspended for " + limit.String()})
	}
}

func (w *worker) evaluateOwnerPolicy() {
	p := w.pilot
	policy := &p.config.Owner
	o := &w.owner
	isTrue := func(e *classad.Expr) bool { return e != nil && e.Eval(w.bidder.Ad, nil).IsTrue() }
	o.evicting = isTrue(policy.Evict)
	// While both Suspend and Resume are true, Suspend wins, or tasks would stop and start at every look.
	awaitsResume := o.suspended && policy.Resume != nil && !isTrue(policy.Resume)
	suspend := isTrue(policy.Suspend) || awaitsResume
	if suspend == o.suspended {
		return
	}
	o.suspended = suspend
	p.out.Suspend = &suspend
	if suspend {
		o.suspendedAt = p.now
		p.note("suspending tasks for the node's owner")
	} else {
		p.note("resuming tasks")
	}
}
