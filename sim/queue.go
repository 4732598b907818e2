package sim

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// queue stands for the replicas: the real state and leader, on a log that is only a delay.
type queue struct {
	world  *world
	clock  clock
	state  *state.State
	leader *state.Leader // nil while there is none
	// follower, in a run with faults, applies each command from its encoding, and takes over at a failover.
	follower *state.State
	// saving is the follower's Save, which began sinceSave commands ago.
	saving    *state.Saving
	sinceSave int
	// term stands for Raft's. It grows at each failover, after which the old leader's pending command may be lost.
	term       int
	committing bool
	ticket     state.Ticket
	open       map[state.Ticket]func(*state.Reply)
	commands   int
}

func newQueue(w *world) *queue {
	q := &queue{world: w, state: state.New(nil), open: map[state.Ticket]func(*state.Reply){}}
	if w.options.Faults == allFaults {
		q.follower = state.New(nil)
	}
	q.leader = state.NewLeader(q.state, q.now())
	q.tick()
	return q
}

func (q *queue) now() time.Time { return q.clock.read(q.world.now) }

func (q *queue) tick() {
	q.pump()
	q.world.after(state.TickEvery, q.tick)
}

// serve hands the leader a pilot's request. The reply is nil if it fails.
func (q *queue) serve(hand func(*state.Leader, state.Ticket), reply func(*state.Reply)) {
	if q.leader == nil {
		reply(nil)
		return
	}
	q.world.tally.requests++
	q.ticket++
	q.open[q.ticket] = reply
	hand(q.leader, q.ticket)
	q.pump()
}

func (q *queue) pump() {
	if q.leader == nil || q.committing {
		return
	}
	w := q.world
	replies, command := q.leader.Next(q.now())
	for i := range replies {
		reply := q.open[replies[i].Ticket]
		delete(q.open, replies[i].Ticket)
		reply(&replies[i])
	}
	if command == nil {
		return
	}
	q.committing = true
	term := q.term
	w.after(w.Commit, func() {
		// A leader's last command may or may not outlive it.
		if term == q.term || (q.leader == nil && w.chance(0.5)) {
			q.apply(command)
		}
		if term == q.term {
			q.committing = false
			q.pump()
		}
	})
}

// command applies a client's command. Like a real client, it tries again while there is no leader.
func (q *queue) command(c *state.Command, done func(state.Result)) {
	w := q.world
	if c.Request == "" {
		q.commands++
		c.Request = fmt.Sprint("request ", q.commands)
	}
	if q.leader == nil {
		w.after(time.Second, func() { q.command(c, done) })
		return
	}
	c.Time = q.now().UnixNano()
	if err := q.state.Prepare(c); err != nil {
		w.refuse("%w", err)
		return
	}
	result := q.apply(c)
	if w.chance(w.faults.repeat) && result.Refusal == nil && q.apply(c) != result {
		w.checker.violate("once", "a repeated request took effect twice")
	}
	done(result)
	q.pump()
}

func (q *queue) apply(c *state.Command) state.Result {
	w := q.world
	if w.tamper.command != nil {
		w.tamper.command(c)
	}
	w.checker.beforeCommand(c)
	result := q.state.Apply(c)
	if q.follower != nil {
		data, err := c.Encode()
		var copied *state.Command
		if err == nil {
			copied, err = state.Decode(data)
		}
		if err != nil {
			w.checker.violate("durable", "a command does not survive the log: %v", err)
			return result
		}
		if w.tamper.replica != nil {
			w.tamper.replica(copied)
		}
		if err := q.follower.Verify(copied); err != nil {
			w.checker.violate("durable", "two replicas differ: %v", err)
		}
		q.follower.Apply(copied)
		q.saveFollower()
	}
	w.checker.afterCommand(c, result)
	if c.Schedule != nil {
		w.checker.applied(c.Schedule)
	}
	return result
}

// saveEvery is the number of commands for which a Save of the follower is under way.
const saveEvery = 16

// saveFollower keeps moving the follower's records into pages. A failover shows whether that has changed its state.
func (q *queue) saveFollower() {
	q.sinceSave++
	if q.sinceSave < saveEvery {
		return
	}
	if q.saving != nil {
		if _, err := q.saving.Write(io.Discard, nil); err != nil {
			q.world.checker.violate("durable", "a state cannot be saved: %v", err)
		}
		q.saving.Adopt()
	}
	q.saving = q.follower.Save()
	q.sinceSave = 0
}

// failOver ends the leader. After the outage, the follower leads from its snapshot.
func (q *queue) failOver(outage time.Duration) {
	w := q.world
	if q.leader == nil {
		return
	}
	q.term++
	q.leader = nil
	q.committing = false
	for _, ticket := range slices.Sorted(maps.Keys(q.open)) {
		q.open[ticket](nil)
	}
	clear(q.open)
	w.after(max(outage, 2*w.Commit), func() {
		var ours, theirs bytes.Buffer
		_ = q.state.Snapshot()(&ours)
		_ = q.follower.Snapshot()(&theirs) // a buffer takes everything
		if !bytes.Equal(ours.Bytes(), theirs.Bytes()) {
			w.checker.violate("durable", "two replicas differ after the same commands")
		}
		restored, err := state.Restore(&theirs)
		if err != nil {
			w.checker.violate("durable", "a snapshot cannot be restored: %v", err)
			return
		}
		if w.tamper.restored != nil {
			restored = w.tamper.restored(restored)
		}
		q.state = restored
		q.clock = w.drawClock()
		q.leader = state.NewLeader(q.state, q.now())
		w.checker.resultsStand()
	})
}
