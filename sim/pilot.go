package sim

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/cache"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// siteModel is a site's nodes and their network.
type siteModel struct {
	*scenario.Site
	pilots []*pilot // live, in order of starting
	// contacts is everybody's routing table, which the model takes to be perfect. It is sorted by Point.
	contacts []dht.Contact
	// storageFree is when the link to storage will have sent all that waits for it.
	storageFree time.Duration
	// longestAttempt is the most that has passed from an attempt's beginning to the end of one of its transfers.
	longestAttempt time.Duration
	// claims says who is reading a file from storage for the whole site.
	claims map[string]*pilot

	// firewalled says that its workers reach their master, and not one another.
	firewalled bool

	submissions, started, done int
}

// pilot is the virtual shell around a real site.Pilot.
type pilot struct {
	world  *world
	site   *siteModel
	serial uint64
	info   api.Pilot
	job    *batchJob
	core   *site.Pilot
	clock  clock
	speed  float64
	bornAt time.Duration
	// peer is whom it last heard from, which is mostly whom it writes to next.
	peer *pilot
	sync *api.SyncRequest // its latest

	// Its core wants to be woken at wakeAt. timerAt, unless zero, is its earliest timer event.
	wakeAt, timerAt time.Duration
	thawsAt         time.Duration
	dead            bool
	// vanished says that it died without its connections being closed.
	vanished bool
	// Pilots on different islands cannot reach each other. One that is cut off cannot reach the queue.
	island int
	cutOff bool

	runs []*execution
	// partnerOf is the latest execution that has had it as a partner.
	partnerOf *execution
	// temps are the executions whose temp files it keeps.
	temps []*execution
	// freed holds when its last tasks ended, until others take their cores.
	freed   []time.Duration
	storing attempt.Storing
	// broken says that every task fails on it at once.
	broken bool
	// toldToLeave says that it has had a SIGTERM.
	toldToLeave bool
	link        link

	cache     *cache.Policy
	sizes     map[string]int64
	downloads map[string]*download
	avoided   filesource.Avoided
	records   *dht.Table
	version   uint64 // of its statements in the records
}

func (w *world) startPilot(s *siteModel, job *batchJob) {
	w.tally.pilots++
	w.tally.alive++
	p := &pilot{
		world: w, site: s, job: job, serial: uint64(w.tally.pilots), clock: w.drawClock(), bornAt: w.now,
		speed: s.Slowest + w.random.Float64()*(s.Fastest-s.Slowest),
		info: api.Pilot{
			ID: api.PilotID(fmt.Sprintf("%016x", w.random.Uint64())), Site: s.Name, Tag: job.Tag, Containers: true,
			Cpus: s.Cpus, GPUs: s.GPUs, MemoryBytes: s.MemoryBytes, DiskBytes: s.DiskBytes, Resources: s.Resources,
		},
		cache: cache.NewPolicy(s.CacheBytes), sizes: map[string]int64{}, storing: attempt.NewStoring(s.Cpus),
	}
	// The broken pilots are spread evenly over those that a site starts.
	s.started++
	p.broken = int(float64(s.started)*s.BrokenShare) > int(float64(s.started-1)*s.BrokenShare)
	if s.Factory != nil { // only it reads these
		p.info.Host = string(p.info.ID)
		p.info.Attributes = map[string]string{"Speed": classad.Real(p.speed).String(), "Arch": `"X86_64"`, "OpSys": `"LINUX"`}
	}
	if gpus, ok := s.Attributes[api.GPUsAttribute]; ok { // the master chooses devices by it
		p.setAttribute(api.GPUsAttribute, gpus)
	}
	p.setAttribute(version.LevelAttribute, strconv.Itoa(version.Level))
	if s.Lifetime > 0 {
		p.info.Ends = p.now().Add(s.Lifetime)
		w.after(s.Lifetime, func() { p.die(false) })
	}
	p.joinBatchJob(job)
	w.pilots[p.info.ID] = p
	s.pilots = append(s.pilots, p)
	p.joinOverlay()
	p.register()
}

func (p *pilot) setAttribute(name, source string) {
	if p.info.Attributes == nil {
		p.info.Attributes = map[string]string{}
	}
	p.info.Attributes[name] = source
}

func (p *pilot) ad() *classad.Ad { return p.site.Ad(string(p.info.ID), p.speed) }

// offered is the core-seconds of its life so far.
func (p *pilot) offered() float64 { return float64(p.info.Cpus) * (p.world.now - p.bornAt).Seconds() }

func (p *pilot) register() {
	p.join(&api.JoinRequest{Site: p.site.Name}, func(response *api.JoinResponse) {
		if response == nil {
			p.register()
			return
		}
		holds := func(key string) (int64, bool) { size, ok := p.sizes[key]; return size, ok }
		config := site.Config{Pilot: p.info, Ad: p.ad(), Holds: holds}
		if f := p.site.Factory; f != nil {
			config.IdleExit = f.IdleExit
		}
		p.core = site.New(config, p.now(), response.Masters)
	})
}

func (p *pilot) now() time.Time { return p.clock.read(p.world.now) }

// later makes an event of this pilot's, after which its core is flushed.
func (p *pilot) later(after time.Duration, do func()) { p.world.add(after, event{pilot: p, do: do}) }

func (p *pilot) handle(e *event) {
	switch {
	case e.do != nil:
		e.do()
	case p.core == nil:
		return // it has not registered yet
	case e.message != nil:
		p.world.record.Mark(p.world.now, p.serial, e.from.serial, uint64(e.message.Seq))
		p.world.checker.received(p, e.message)
		p.peer = e.from
		p.core.Receive(p.now(), e.from.info.ID, e.message)
	case e.at < p.timerAt || p.timerAt == 0:
		return // a timer that an earlier one replaced
	default:
		p.timerAt = 0
		if p.wakeAt > p.world.now {
			p.setTimer(p.wakeAt)
			return
		}
	}
	if p.core != nil && !p.dead {
		p.act(p.core.Flush(p.now()))
	}
}

func (p *pilot) act(actions *site.Actions) {
	w := p.world
	if w.tamper.actions != nil {
		w.tamper.actions(p, actions)
	}
	w.checker.acted(p, actions)
	for _, note := range actions.Notes {
		w.note("%s: %s", p.info.ID, note)
	}
	for _, send := range actions.Sends {
		to := p.peer
		if to == nil || to.info.ID != send.To.ID {
			to = w.pilots[send.To.ID]
		}
		p.send(to, send.Message)
	}
	for _, run := range actions.Runs {
		p.begin(run)
	}
	for _, stop := range actions.Stops {
		if i := slices.IndexFunc(p.runs, func(x *execution) bool { return x.lease == stop.Lease }); i >= 0 {
			p.runs[i].stop(stop)
		}
	}
	if request := actions.Join; request != nil {
		p.join(request, func(response *api.JoinResponse) { p.core.Joined(p.now(), response) })
	}
	if request := actions.Sync; request != nil {
		p.sync = request
		p.ask(func(l *state.Leader, ticket state.Ticket) { l.Sync(w.queue.now(), ticket, request) }, func(reply state.Reply) {
			if request == p.sync {
				w.checker.acknowledged(request, reply.Sync)
			}
			p.noteSync(request, reply.Sync)
			p.core.Synced(p.now(), request, reply.Sync)
		})
	}
	if actions.Done {
		p.handOverTempFiles()
		p.leaveOverlay(true)
		p.end(false)
		p.release(true)
		return
	}
	p.wakeAt = w.now + max(p.clock.until(w.now, actions.Wake), 1)
	if p.timerAt == 0 && len(actions.Sends) > 0 {
		// The answer will most likely move the time. Waiting for it spares the large heap an event.
		p.setTimer(min(p.wakeAt, w.now+w.SiteRoundTrip+1))
	} else if p.timerAt == 0 || p.wakeAt < p.timerAt {
		p.setTimer(p.wakeAt)
	}
}

// noteSync logs a sync in which leases changed hands.
func (p *pilot) noteSync(request *api.SyncRequest, response *api.SyncResponse) {
	if p.world.options.Log == nil || response == nil || len(request.Report.Outcomes)+len(response.Leases) == 0 {
		return
	}
	var told, got []string
	for _, outcome := range request.Report.Outcomes {
		told = append(told, fmt.Sprint(outcome.Lease, " ", outcome.End))
	}
	for _, lease := range response.Leases {
		what := lease.Task.ID.String()
		switch {
		case lease.Revoked:
			what = "revoked"
		case lease.Recalled:
			what = "recalled"
		case lease.Inherited:
			what = "inherited"
		}
		got = append(got, fmt.Sprint(lease.ID, " ", what))
	}
	p.world.note("%s: reports leases %q, and gets %q", p.info.ID, told, got)
}

func (p *pilot) setTimer(at time.Duration) {
	p.timerAt = at
	p.world.add(at-p.world.now, event{pilot: p})
}

// dismiss is a SIGTERM.
func (p *pilot) dismiss() {
	if p.core == nil {
		p.die(false)
	} else {
		p.later(0, func() {
			p.toldToLeave = true
			p.core.Leave(p.now(), "it was told to")
		})
	}
}

func (p *pilot) join(request *api.JoinRequest, done func(*api.JoinResponse)) {
	p.ask(func(l *state.Leader, ticket state.Ticket) { l.Join(ticket, request) }, func(reply state.Reply) { done(reply.Join) })
}

// die is a SIGKILL, or the loss of the node if it is silent.
func (p *pilot) die(silently bool) {
	if !p.dead {
		p.end(silently)
		p.release(false)
	}
}

func (p *pilot) end(silently bool) {
	w := p.world
	s := p.site
	w.tally.alive--
	w.tally.offered += p.offered()
	w.note("%s: gone", p.info.ID)
	for _, run := range p.runs {
		run.exit()
	}
	p.leaveGang()
	p.leaveOverlay(false)
	p.dead = true
	p.vanished = silently
	var master api.PilotID
	if p.core != nil {
		contact, _ := p.core.Master()
		master = contact.ID
	}
	live := s.pilots[:0]
	for _, other := range s.pilots {
		if other == p {
			continue
		}
		live = append(live, other)
		// Its connections close: to its master, and from its workers.
		if !silently && other.core != nil && other.island == p.island {
			if theirs, _ := other.core.Master(); other.info.ID == master || theirs.ID == p.info.ID {
				other.down(p, w.SiteRoundTrip)
			}
		}
	}
	s.pilots = live
	p.core = nil
	p.runs = nil
	p.cache = nil
	p.sizes = nil
	p.downloads = nil
	p.records = nil
	p.peer = nil
	p.sync = nil
	p.temps = nil
}
