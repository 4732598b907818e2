package site_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

var storyBegins = time.Unix(1_800_000_000, 0)

// world connects real pilot cores to a real queue. Messages and commits take no time, and keep their order.
type world struct {
	t      *testing.T
	now    time.Time
	pilots []*pilot
	// inFlight holds the deliveries that are yet to be made, the oldest first.
	inFlight []func()
	toLose   []string // the kind, sender and receiver of the next message to vanish

	state      *state.State
	leader     *state.Leader
	lastTicket state.Ticket
	onReply    map[state.Ticket]func(state.Reply)
	jobs       []int64

	// starts lists, for each task, the pilots that have begun to run it.
	starts         map[api.TaskID][]api.PilotID
	events         []string // since the last command began
	showHeartbeats bool
	// batchJob, if set, is that of every pilot, and they leave after an idle minute.
	batchJob string
}

// pilot stands in for the shell around a core.
type pilot struct {
	id        api.PilotID
	core      *site.Pilot
	wake      time.Time
	runs      []site.Run
	ended     bool
	splitOff  bool
	lastWants string // as last printed
}

func newWorld(t *testing.T) *world {
	s := state.New(nil)
	return &world{
		t:       t,
		now:     storyBegins,
		state:   s,
		leader:  state.NewLeader(s, storyBegins),
		onReply: map[state.Ticket]func(state.Reply){},
		starts:  map[api.TaskID][]api.PilotID{},
	}
}

func (w *world) print(format string, args ...any) {
	w.events = append(w.events, fmt.Sprintf("%5.2fs  ", w.now.Sub(storyBegins).Seconds())+fmt.Sprintf(format, args...))
}

func (w *world) pilot(name string) *pilot {
	i := slices.IndexFunc(w.pilots, func(p *pilot) bool { return string(p.id) == name })
	if i < 0 {
		w.t.Fatalf("there is no pilot %q", name)
	}
	return w.pilots[i]
}

// start asks the queue for the site's masters, and gives them to a new core.
func (w *world) start(id api.PilotID, siteName string) {
	p := &pilot{id: id}
	ticket := w.newTicket(p, func(reply state.Reply) {
		config := site.Config{Pilot: api.Pilot{ID: id, Site: siteName, Host: string(id), Cpus: 1}, Ad: new(classad.Ad)}
		config.Ad.Set(version.LevelAttribute, classad.Int(version.Level))
		config.Pilot.Attributes = map[string]string{version.LevelAttribute: strconv.Itoa(version.Level)}
		if w.batchJob != "" {
			config.Pilot.Attributes[api.BatchJobAttribute] = w.batchJob
			config.IdleExit = time.Minute
		}
		p.core = site.New(config, w.now, reply.Join.Masters)
		w.pilots = append(w.pilots, p)
	})
	w.leader.Join(ticket, &api.JoinRequest{Site: siteName})
}

func (w *world) submit(tasks, nodes int) {
	axis := api.Axis{Vars: []string{"i"}, Range: &api.Range{Last: int64(tasks - 1)}}
	job := api.Job{Steps: []api.Step{{Name: "work", Shell: "true", For: []api.Axis{axis}, Needs: api.Needs{Nodes: nodes}}}}
	command := &state.Command{Time: w.now.UnixNano(), Submit: &state.Submit{Owner: "ada", Job: job}}
	if err := w.state.Prepare(command); err != nil {
		w.t.Fatal(err)
	}
	result := w.state.Apply(command)
	if result.Refusal != nil {
		w.t.Fatal(result.Refusal)
	}
	w.jobs = append(w.jobs, result.Job)
}

func (w *world) finish(p *pilot, end api.End) {
	if len(p.runs) == 0 {
		w.t.Fatalf("%s has no task to finish:\n%s", p.id, strings.Join(w.status(), "\n"))
	}
	for _, run := range p.runs {
		p.core.Finished(w.now, api.Outcome{Lease: run.Lease, End: end})
	}
	p.runs = nil
	w.flush(p)
}

// end ends a pilot's process. The others see its connections break, after what it has sent.
func (w *world) end(p *pilot) {
	p.ended = true
	p.runs = nil
	for _, other := range w.pilots {
		w.later(other, func() { other.core.Down(w.now, p.id) })
	}
}

// wait moves the clock from one wake-up or tick of the queue to the next.
func (w *world) wait(duration time.Duration) {
	end := w.now.Add(duration)
	for w.now.Before(end) {
		next := w.now.Truncate(state.TickEvery).Add(state.TickEvery)
		if end.Before(next) {
			next = end
		}
		for _, p := range w.pilots {
			if !p.ended && p.wake.Before(next) {
				next = p.wake
			}
		}
		w.now = next
		for _, p := range w.pilots {
			if !p.ended && !p.wake.After(w.now) {
				w.flush(p)
			}
		}
		w.settle()
	}
}

// settle goes on until neither the pilots nor the queue have more to do at this moment.
func (w *world) settle() {
	for range 10_000 {
		if len(w.inFlight) > 0 {
			deliver := w.inFlight[0]
			w.inFlight = w.inFlight[1:]
			deliver()
			continue
		}
		replies, command := w.leader.Next(w.now)
		if len(replies) == 0 && command == nil {
			return
		}
		for _, reply := range replies {
			w.onReply[reply.Ticket](reply)
			delete(w.onReply, reply.Ticket)
		}
		if command != nil {
			w.state.Apply(command)
		}
	}
	w.t.Fatalf("the site never settles; the last events were:\n%s", strings.Join(w.events[max(0, len(w.events)-20):], "\n"))
}

// later gives a pilot an event after those in flight, unless it has ended by then.
func (w *world) later(p *pilot, event func()) {
	w.inFlight = append(w.inFlight, func() {
		if !p.ended {
			event()
			w.flush(p)
		}
	})
}

func (w *world) newTicket(p *pilot, take func(state.Reply)) state.Ticket {
	w.lastTicket++
	w.onReply[w.lastTicket] = func(reply state.Reply) { w.later(p, func() { take(reply) }) }
	return w.lastTicket
}

// flush carries out a core's actions.
func (w *world) flush(p *pilot) {
	actions := p.core.Flush(w.now)
	p.wake = actions.Wake
	if !p.wake.After(w.now) {
		w.t.Fatalf("%s wants to be woken in the past", p.id)
	}
	for _, note := range actions.Notes {
		w.print("%s logs %q", p.id, note)
	}
	for _, run := range actions.Runs {
		w.print("%s starts task %s", p.id, run.Task.ID)
		p.runs = append(p.runs, run)
		w.starts[run.Task.ID] = append(w.starts[run.Task.ID], p.id)
	}
	for _, stop := range actions.Stops {
		w.print("%s stops lease %d: %s", p.id, stop.Lease, stop.Reason)
		p.runs = slices.DeleteFunc(p.runs, func(run site.Run) bool { return run.Lease == stop.Lease })
		w.later(p, func() { p.core.Finished(w.now, api.Outcome{Lease: stop.Lease, End: api.Evicted}) })
	}
	for _, send := range actions.Sends {
		w.send(p, w.pilot(string(send.To.ID)), send.Message)
	}
	if actions.Join != nil {
		w.join(p, actions.Join)
	}
	if actions.Sync != nil {
		w.sync(p, actions.Sync)
	}
	if actions.Done {
		w.print("%s exits", p.id)
		w.end(p)
	}
}

func (w *world) send(from, to *pilot, m *site.Message) {
	kind, text, isHeartbeat := describeMessage(m)
	fate := ""
	switch {
	case slices.Equal(w.toLose, []string{kind, string(from.id), string(to.id)}):
		w.toLose = nil
		fate = "  [lost]"
	case from.splitOff != to.splitOff:
		fate = "  [lost]"
	case to.ended:
		fate = "  [connection refused]"
		w.later(from, func() { from.core.Down(w.now, to.id) })
	default:
		w.later(to, func() { to.core.Receive(w.now, from.id, m) })
	}
	if w.showHeartbeats || !isHeartbeat {
		w.print("%s -> %s  %s%s", from.id, to.id, text, fate)
	}
}

func (w *world) join(p *pilot, request *api.JoinRequest) {
	w.print("%s -> queue  %s", p.id, describeJoin(request))
	ticket := w.newTicket(p, func(reply state.Reply) {
		w.print("queue -> %s  masters %s", p.id, describeMasters(reply.Join.Masters))
		p.core.Joined(w.now, reply.Join)
	})
	w.leader.Join(ticket, request)
}

func (w *world) sync(p *pilot, request *api.SyncRequest) {
	news := describeReport(&request.Report)
	if wants := describeWants(request.Wants); wants != p.lastWants {
		p.lastWants = wants
		if wants != "" {
			news = append(news, wants)
		}
	}
	if len(news) > 0 {
		w.print("%s -> queue  sync: %s", p.id, strings.Join(news, "; "))
	}
	ticket := w.newTicket(p, func(reply state.Reply) {
		if answer := describeAnswer(reply.Sync); len(answer) > 0 {
			w.print("queue -> %s  %s", p.id, strings.Join(answer, "; "))
		}
		p.core.Synced(w.now, request, reply.Sync)
	})
	w.leader.Sync(w.now, ticket, request)
}

// status says what the queue knows of the sites and the tasks, and what each pilot does.
func (w *world) status() (facts []string) {
	members := map[string][]api.PilotID{}
	for _, p := range w.state.Pilots() {
		members[p.Site] = append(members[p.Site], p.ID)
	}
	for _, s := range w.state.Sites() {
		facts = append(facts, fmt.Sprintf("site %s: masters %v, pilots %v", s.Name, s.Masters, members[s.Name]))
	}
	for _, p := range w.pilots {
		facts = append(facts, fmt.Sprintf("%s: %s", p.id, p.status()))
	}
	for _, job := range w.jobs {
		page, err := w.state.Tasks(api.TaskQuery{Selection: api.Selection{Job: job}, Limit: 100})
		if err != nil {
			w.t.Fatal(err)
		}
		for _, task := range page.Tasks {
			facts = append(facts, fmt.Sprintf("task %s: %s, started on %v", task.ID, task.State, w.starts[task.ID]))
		}
	}
	return facts
}

func (p *pilot) status() string {
	if p.ended {
		return "gone"
	}
	master, attached := p.core.Master()
	role := fmt.Sprintf("follows %s in epoch %d", master.ID, master.Epoch)
	if !attached {
		role = "has no master"
	} else if master.ID == p.id {
		role = fmt.Sprintf("leads epoch %d", master.Epoch)
	}
	if len(p.runs) == 0 {
		return role + ", idle"
	}
	return fmt.Sprintf("%s, runs %s", role, p.runs[0].Task.ID)
}
