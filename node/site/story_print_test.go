package site_test

import (
	"fmt"
	"strings"

	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file puts messages into words. It prints no class id and no turn, so that
// the transcripts do not depend on how the queue computes those.

// phrases gathers the parts of a message that are worth printing.
type phrases []string

func (p *phrases) add(format string, args ...any) { *p = append(*p, fmt.Sprintf(format, args...)) }

func (p *phrases) addIf(condition bool, format string, args ...any) {
	if condition {
		p.add(format, args...)
	}
}

func (p *phrases) addOutcomes(outcomes []api.Outcome) {
	for _, o := range outcomes {
		p.add("lease %d %s", o.Lease, o.End)
	}
}

// after returns a heading, followed by the phrases if there are any.
func (p phrases) after(format string, args ...any) string {
	heading := fmt.Sprintf(format, args...)
	if len(p) == 0 {
		return heading
	}
	return heading + ": " + strings.Join(p, "; ")
}

// signalNames is indexed by a signal's number on the wire.
var signalNames = []string{1: "start over", 2: "not master", 3: "probe", 4: "probe reply", 5: "connect"}

// describeMessage returns a message's kind and its text, and whether it only shows that its sender lives.
func describeMessage(m *site.Message) (kind, text string, isHeartbeat bool) {
	var p phrases
	switch {
	case m.Hello != nil:
		for _, run := range m.Hello.Runs {
			p.add("runs lease %d", run.Lease)
		}
		p.addOutcomes(m.Hello.Outcomes)
		return "hello", p.after("hello, epoch %d, session %d", m.Epoch, m.Session), false
	case m.Update != nil:
		p = describeUpdate(m.Update)
		isHeartbeat = len(p) == 0
		p.addIf(m.Update.Ping, "ping")
		return "update", p.after("update #%d", m.Seq), isHeartbeat
	case m.Orders != nil:
		p = describeOrders(m.Orders)
		return "orders", p.after("orders #%d", m.Seq), len(p) == 0
	case m.Cast != nil:
		return "cast", describeCast(m.Cast).after("cast %d, try %d", m.Cast.Round, m.Cast.Try), false
	case m.Call != nil:
		p.addIf(m.Call.Reserve != nil, "reserve")
		p.addIf(m.Call.Release, "release")
		return "call", p.after("call for lease %d", m.Call.Lease), len(p) == 0
	case m.Reply != nil:
		p.addIf(m.Reply.Node != nil, "reserved")
		p.addIf(m.Reply.Released, "released")
		p.addIf(m.Reply.Refusal != "", "%s", m.Reply.Refusal)
		return "reply", p.after("reply for lease %d", m.Reply.Lease), false
	case m.Echo != nil:
		for _, answer := range m.Echo.Ballots {
			p.add("from %s", answer.Pilot)
		}
		return "echo", p.after("echo %d, try %d", m.Echo.Round, m.Echo.Try), false
	}
	if m.Next != nil {
		p.add("go to %s in epoch %d", m.Next.ID, m.Next.Epoch)
	}
	return "signal", p.after("%s", signalNames[m.Signal]), false
}

func describeUpdate(u *site.Update) (p phrases) {
	for _, bid := range u.Bids {
		p.add("%s class %d", []string{"declines", "accepts", "accepts local tasks of"}[bid.Bid.Verdict], bid.Class)
	}
	p.addOutcomes(u.Outcomes)
	if u.Reserved != nil {
		p.add("reserved: %t", *u.Reserved)
	}
	p.addIf(len(u.Blocked) > 0, "blocked leases %v", u.Blocked)
	p.addIf(u.Leaving, "leaving")
	p.addIf(u.Bye, "bye")
	return p
}

func describeOrders(o *site.Orders) (p phrases) {
	p.addIf(o.Members > 0, "welcome")
	for _, c := range o.Classes {
		p.add("bid on class %d", c.Number)
	}
	if o.Parent != nil {
		p.add("your parent is %s", o.Parent.ID)
	}
	for _, a := range o.Run {
		p.add("run lease %d", a.Lease)
		for _, partner := range a.Partners {
			p.add("with %s", partner.ID)
		}
	}
	p.addIf(len(o.Stop) > 0, "stop leases %v", o.Stop)
	p.addIf(len(o.GiveUp) > 0, "give up leases %v", o.GiveUp)
	p.addIf(len(o.Forget) > 0, "forget leases %v", o.Forget)
	p.addIf(o.Dismiss, "dismissed")
	return p
}

func describeCast(c *site.Cast) (p phrases) {
	if c.Master != nil {
		p.add("%s leads epoch %d in place of %v", c.Master.ID, c.Master.Epoch, c.Replaces)
	}
	for _, class := range c.Classes {
		p.add("bid on class %d", class.Number)
	}
	p.addIf(len(c.Retired) > 0, "forget classes %v", c.Retired)
	for _, peer := range c.Region {
		p.add("pass it to %s", peer.ID)
	}
	return p
}

func describeJoin(request *api.JoinRequest) string {
	var p phrases
	p.addIf(len(request.Unreachable) > 0, "cannot reach epochs %v", request.Unreachable)
	p.addIf(request.Alone, "would lead alone")
	return p.after("stands for master")
}

func describeMasters(masters []api.Contact) string {
	var p phrases
	for _, master := range masters {
		p.add("%s in epoch %d", master.ID, master.Epoch)
	}
	return "[" + strings.Join(p, ", ") + "]"
}

func describeReport(r *api.Report) (p phrases) {
	for _, pilot := range r.Joined {
		p.add("%s joined", pilot.ID)
	}
	for _, start := range r.Started {
		p.add("lease %d started on %s", start.Lease, start.Pilot)
	}
	p.addOutcomes(r.Outcomes)
	for _, id := range r.Left {
		p.add("%s left", id)
	}
	if resign := r.Resign; resign != nil {
		p.addIf(resign.Into != 0, "resigns into epoch %d", resign.Into)
		p.addIf(resign.Into == 0, "resigns in favour of %s", resign.Successor)
	}
	return p
}

func describeWants(wants []api.Want) string {
	var p phrases
	for _, want := range wants {
		p.addIf(want.Idle > 0, "wants %d to start now", want.Idle)
	}
	return strings.Join(p, "; ")
}

func describeAnswer(r *api.SyncResponse) (p phrases) {
	p.addIf(r.Deposed, "deposed; masters %s", describeMasters(r.Masters))
	var inherited []api.PilotID
	for _, member := range r.Members {
		inherited = append(inherited, member.ID)
	}
	p.addIf(len(inherited) > 0, "inherit pilots %v from epochs %v", inherited, r.Replaces)
	p.addIf(len(r.Classes) > 0, "new class")
	for _, l := range r.Leases {
		switch {
		case l.Revoked:
			p.add("revoke lease %d", l.ID)
		case l.Recalled:
			p.add("recall lease %d", l.ID)
		case l.Pilot != "":
			p.add("inherit lease %d on %s", l.ID, l.Pilot)
		case l.Inherited:
			p.add("inherit lease %d", l.ID)
		default:
			p.add("lease %d is task %s", l.ID, l.Task.ID)
		}
	}
	p.addIf(len(r.Refused) > 0, "refuse leases %v", r.Refused)
	return p
}
