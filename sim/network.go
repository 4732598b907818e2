package sim

import (
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// These are the real shells' timeouts.
const (
	dialTimeout   = 3 * time.Second
	queuePatience = time.Second
	queueTimeout  = 15 * time.Second
)

// transit calls deliver with the delay of each copy of a message that arrives.
func (w *world) transit(latency time.Duration, deliver func(time.Duration)) {
	f := &w.faults
	if !f.active {
		deliver(latency)
		return
	}
	if w.chance(f.loss) {
		return
	}
	if w.chance(f.delay) {
		deliver(latency + w.upTo(f.longestDelay))
	} else {
		deliver(latency)
	}
	if w.chance(f.repeat) {
		deliver(latency + w.upTo(f.longestDelay))
	}
}

func (p *pilot) send(to *pilot, message *site.Message) {
	w := p.world
	w.tally.messages++
	switch {
	case to.vanished || to.island != p.island:
		// A new connection times out. An old one swallows the message.
		if w.chance(0.5) {
			p.down(to, dialTimeout)
		}
	case to.dead:
		p.down(to, w.SiteRoundTrip)
	default:
		w.transit(w.SiteRoundTrip/2, func(delay time.Duration) {
			w.add(delay, event{pilot: to, from: p, message: message})
		})
	}
}

func (p *pilot) down(peer *pilot, after time.Duration) {
	p.later(after, func() { p.core.Down(p.now(), peer.info.ID) })
}

// ask sends a request to the queue. It calls done once, with an empty reply if the request failed.
func (p *pilot) ask(hand func(*state.Leader, state.Ticket), done func(state.Reply)) {
	w := p.world
	answered := false
	answer := func(after time.Duration, reply state.Reply) {
		p.later(after, func() {
			if !answered {
				answered = true
				done(reply)
			}
		})
	}
	if w.options.Faults == allFaults {
		answer(queueTimeout, state.Reply{})
	}
	if p.cutOff {
		answer(dialTimeout, state.Reply{})
		return
	}
	oneWay := w.QueueRoundTrip / 2
	w.transit(oneWay, func(delay time.Duration) {
		w.after(delay, func() {
			w.queue.serve(hand, func(reply *state.Reply) {
				if reply == nil {
					answer(queuePatience, state.Reply{})
				} else if !p.cutOff {
					w.transit(oneWay, func(delay time.Duration) { answer(delay, *reply) })
				}
			})
		})
	})
}
