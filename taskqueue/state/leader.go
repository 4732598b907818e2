package state

import (
	"slices"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// maxSyncWait is how long a sync waits for news before it is answered without.
	maxSyncWait = 8 * time.Second
	// masterTimeout is how long a master may be silent before its leases are given up.
	masterTimeout = 20 * time.Second
	// TickEvery is the longest that a Leader's owner may leave between calls of Next.
	TickEvery = 250 * time.Millisecond
	// stall is a gap between calls that shows the leader itself was stopped.
	stall = 2 * time.Second
)

// Ticket pairs a request with its Reply. The caller chooses it.
type Ticket uint64

// Reply answers a request. Every request gets exactly one, with one field set.
type Reply struct {
	Ticket Ticket
	Join   *api.JoinResponse
	Sync   *api.SyncResponse
}

// Leader decides who leads each site and which tasks it gets. It holds only what
// can be learnt again, so a replica makes a new one whenever it becomes leader.
//
// Its owner hands it requests, and calls Next after any request, after any
// change to the state, and at least every TickEvery. When Next returns a
// command, the owner gets it applied before calling Next again; if that fails,
// it drops the Leader and fails the open requests. Requests may be handed in
// meanwhile. No method may run beside State.Apply.
type Leader struct {
	state     *State
	now       time.Time
	links     btree.Map[api.Epoch, *link]
	joins     []*joinRequest
	elections map[string]*ballot // by site
	replies   []Reply

	// commonLevel is the highest level that every replica is known to speak.
	commonLevel   int
	contactsGiven int
	stragglersAt  time.Time
	moves         []move
}

// link is what the leader knows of a master beyond the replicated state.
type link struct {
	tenure *tenure
	heard  time.Time
	// unansweredSince is since when it has had no answer, whichever of its requests waited.
	unansweredSince time.Time
	// lastTaskActivity is when it last reported that a task had started or run.
	lastTaskActivity time.Time
	// syncs counts its requests, so that a ballot can tell whether it answered.
	syncs  int
	serial int64
	seen   int64
	wants  []want
	known  map[api.ClassID]bool
	// refusing holds since when it has declined each class that it does.
	refusing map[api.ClassID]time.Time
	tails    []api.Tail
	open     *openSync
}

// openSync is a request that has not been answered yet.
type openSync struct {
	// tickets has one for each copy of the request that has come.
	tickets []Ticket
	request *api.SyncRequest
	// proposed says that its report is in the log, or that it has none.
	proposed bool
	// urgent says that it is to be answered even with no news.
	urgent bool
	// deferred says that it has waited once for leases that were on their way.
	deferred bool
}

// NewLeader returns a leader that gives every master a full period of grace.
func NewLeader(s *State, now time.Time) *Leader {
	l := &Leader{state: s, now: now, elections: map[string]*ballot{}}
	l.followTenures()
	return l
}

// Sync takes a master's request.
func (l *Leader) Sync(now time.Time, ticket Ticket, request *api.SyncRequest) {
	k := l.link(request.Epoch, now)
	switch {
	case k == nil || k.tenure.Site != request.Site:
		l.reply(l.deposedResponse(request.Site), ticket)
		return
	case request.Serial == k.serial && k.open != nil:
		// Any answer acknowledges its report, which may not be in the log yet.
		k.open.tickets = append(k.open.tickets, ticket)
		return
	case request.Serial <= max(k.serial, k.tenure.Serial):
		l.reply(&api.SyncResponse{}, ticket)
		return
	}
	if k.open == nil {
		k.unansweredSince = now
	} else {
		// The master has stopped listening for it, and repeats any report that it held.
		l.reply(&api.SyncResponse{}, k.open.tickets...)
	}
	quiet := request.Report.Empty()
	k.open = &openSync{tickets: []Ticket{ticket}, request: request, proposed: quiet, urgent: !quiet}
	k.heard = now
	k.serial = request.Serial
	k.seen = request.Seen
	k.syncs++
	k.takeWants(request, now)
	l.dropWantsAboveLevel(k)
}

// maxTails bounds the questions about logs that wait for one master.
const maxTails = 256

// Tail passes a question to the pilot that runs a task, and returns the number of
// that attempt, or zero if there is none. The answer does not come this way.
func (l *Leader) Tail(id api.TaskID, tail api.Tail) (attempt int) {
	j, spans, refused := l.state.find(id.Selection())
	if refused != nil {
		return 0
	}
	task := spans[0].task(spans[0].from)
	if j.phases[task] != running {
		return 0
	}
	lease := j.leases[task]
	if k := l.link(lease.Epoch, l.now); len(k.tails) < maxTails {
		tail.Lease = lease.ID
		k.tails = append(k.tails, tail)
	}
	return lease.Attempt
}

func (l *Leader) link(epoch api.Epoch, now time.Time) *link {
	t, ok := l.state.tenures.Get(epoch)
	if !ok {
		return nil
	}
	k, ok := l.links.Get(epoch)
	if !ok {
		k = &link{tenure: t, heard: now}
		l.links.Set(epoch, k)
	}
	return k
}

func (l *Leader) reply(response *api.SyncResponse, tickets ...Ticket) {
	for _, ticket := range tickets {
		l.replies = append(l.replies, Reply{Ticket: ticket, Sync: response})
	}
}

func (l *Leader) deposedResponse(site string) *api.SyncResponse {
	return &api.SyncResponse{Deposed: true, Masters: l.state.masters(site)}
}

// followTenures keeps one link for each tenure in the state.
func (l *Leader) followTenures() []*link {
	for _, k := range l.links.Values() {
		if _, ok := l.state.tenures.Get(k.tenure.Epoch); !ok {
			l.links.Delete(k.tenure.Epoch)
			if k.open != nil {
				l.reply(l.deposedResponse(k.tenure.Site), k.open.tickets...)
			}
		}
	}
	if l.links.Len() < l.state.tenures.Len() {
		for _, epoch := range l.state.tenures.Keys() {
			l.link(epoch, l.now)
		}
	}
	return l.links.Values()
}

// Next returns the replies that are due, and the next command if there is one.
func (l *Leader) Next(now time.Time) ([]Reply, *Command) {
	stalled := now.Sub(l.now) > stall
	l.now = now
	links := l.followTenures()
	if stalled {
		l.resetTimeouts(links)
	}
	if command := l.nextConfiguration(); command != nil {
		return l.takeReplies(), command
	}
	schedule := new(Schedule)
	l.runElections(schedule)
	granted := l.plan(links, schedule)
	for _, k := range links {
		open := k.open
		switch {
		case open == nil:
			if now.Sub(k.heard) > masterTimeout {
				schedule.Expired = append(schedule.Expired, k.tenure.Epoch)
			}
		case !open.proposed:
			open.proposed = true
			schedule.Reports = append(schedule.Reports, report{Epoch: k.tenure.Epoch, Serial: open.request.Serial, Report: open.request.Report})
		case slices.Contains(granted, k) && !open.deferred:
			// Its report may be what readied these tasks: answer with them.
			open.deferred = true
		default:
			l.answer(k)
		}
	}
	if schedule.empty() {
		return l.takeReplies(), nil
	}
	if l.state.Level == 1 {
		level1{l.state}.reduce(schedule)
	} else {
		l.number(schedule)
		schedule.Verdicts = newJudge(l.state, now).judgeAll(schedule)
	}
	command := &Command{Time: now.UnixNano(), Schedule: schedule}
	l.state.stampCommand(command)
	return l.takeReplies(), command
}

func (l *Leader) takeReplies() []Reply {
	replies := l.replies
	l.replies = nil
	return replies
}

// number gives out the ids of the tenures and leases that a schedule may start, in the order in which it applies.
func (l *Leader) number(schedule *Schedule) {
	epoch := l.state.LastEpoch
	for i := range schedule.Reports {
		if resign := schedule.Reports[i].Report.Resign; resign != nil && resign.Successor != "" {
			epoch++
			schedule.Reports[i].NextEpoch = epoch
		}
	}
	for i := range schedule.Elections {
		epoch++
		schedule.Elections[i].Epoch = epoch
	}
	for i := range schedule.Grants {
		schedule.Grants[i].Lease = l.state.LastLease + api.LeaseID(i+1)
	}
}

// resetTimeouts restarts the masters' clocks: they could not be heard.
func (l *Leader) resetTimeouts(links []*link) {
	for _, k := range links {
		k.heard = l.now
		if k.open != nil {
			k.open.urgent = true
		}
	}
	for _, b := range l.elections {
		b.closes = l.now.Add(challengeTime)
	}
}
