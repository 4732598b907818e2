package site

import (
	"fmt"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file keeps a worker up to date with what changes while it waits: for a task's inputs, or to be resumed.

const (
	// shortageTime is how long a pilot that had too little disk space for a task declines those that need as much.
	shortageTime = 30 * time.Second
	// suspendedAfter is how late a wake-up must be to show a suspension, and not a busy node.
	suspendedAfter = 5 * time.Second
)

// shortage says that a pilot had only so much disk space for a task. It is over when until is zero.
type shortage struct {
	diskBytes int64
	until     time.Time
}

func (s shortage) excludes(needs api.Needs) bool {
	return !s.until.IsZero() && needs.DiskBytes > s.diskBytes
}

// Recheck comes once a task's inputs are in place, and diskBytes is the most that it could have. It returns
// what has changed so that the pilot would no longer accept the task, or "" if that may start.
func (p *Pilot) Recheck(now time.Time, lease api.LeaseID, diskBytes int64) string {
	p.advance(now)
	w := &p.worker
	r := w.run(lease)
	if r == nil {
		return ""
	}
	if diskBytes < r.needs.DiskBytes {
		w.shortage = shortage{diskBytes: diskBytes, until: now.Add(shortageTime)}
		w.bidsStale = true
		return fmt.Sprintf("before it could start, its pilot's free disk space fell to %s", humanize.IBytes(uint64(diskBytes)))
	}
	bidder := w.bidderFor(r.class)
	if bidder.Bid(r.class.Class, now, r.localBytes).Verdict == matcher.Accepts {
		return ""
	}
	w.bidsStale = true
	if bidder.Lacks(r.class.Class, now) == "time" {
		return "once its inputs had come, its pilot had too little time left for it"
	}
	return "once its inputs had come, its requirements or those of its node's owner no longer held"
}

// resumed takes a span in which the pilot was suspended out of the times that it keeps.
func (p *Pilot) resumed(after time.Duration) {
	p.note(fmt.Sprintf("was suspended for about %v", after.Round(time.Second)))
	// The queue learns of this with the pilot's next session, which it needs if it has been given up.
	p.config.Pilot.Suspension = max(p.config.Pilot.Suspension, after)
	w := &p.worker
	for _, r := range w.runs {
		r.assigned = r.assigned.Add(after)
	}
	for _, at := range []*time.Time{&w.idleSince, &p.departure.since, &p.departure.idleSince} {
		if !at.IsZero() {
			*at = at.Add(after)
		}
	}
	if p.master == nil {
		return
	}
	for _, l := range p.master.leases.byID {
		if l.stage == running && l.member.peer.ID == p.id() {
			l.assignedAt = l.assignedAt.Add(after)
		}
	}
}
