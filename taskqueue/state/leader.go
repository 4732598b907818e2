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
	state   *State
	now     time.Time
	masters btree.Map[api.Epoch, *masterState]
	// joins are the pilots' requests that have no answer yet, and replies the answers that Next has yet to return.
	joins   []*joinRequest
	replies []Reply
	// elections are by site.
	elections map[string]*electionRound

	// commonLevel is the highest level that every replica is known to speak.
	commonLevel int
	// contactsGiven counts the contacts that joining pilots have been given.
	contactsGiven      int
	nextStragglerCheck time.Time
	moves              []move
	// patience holds the limited steps that have had a lease recalled for not starting.
	patience map[*step]patience
	reviews  reviews
}

// masterState is what the leader knows of a master beyond the replicated state.
type masterState struct {
	tenure *tenure
	// heard is when its latest request came.
	heard time.Time
	// unansweredSince is when the first of its requests since its last answer came.
	unansweredSince time.Time
	// lastTaskActivity is when it last reported that a task had started or run.
	lastTaskActivity time.Time
	// syncs counts its requests, so that an election can tell whether it lives.
	syncs int

	// These come from its latest request. Known holds the classes that it wants or declines.
	serial int64
	seen   int64
	wants  []want
	known  map[api.ClassID]bool
	// declinedSince holds, for each class that it declines, since when it has done so.
	declinedSince map[api.ClassID]time.Time
	parking       parking

	// tails are the questions about logs that go with its next answer.
	tails []api.Tail
	// open is nil unless a request waits for its answer.
	open *openSync
}

// hasReportedOn says whether the master has seen a lease, and its report since then is in the log.
func (m *masterState) hasReportedOn(l *lease) bool {
	return l.Seq <= m.seen && (m.open == nil || m.open.proposed)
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
	l := &Leader{state: s, now: now, elections: map[string]*electionRound{}, patience: map[*step]patience{}}
	l.followTenures()
	return l
}

// Sync takes a master's request.
func (l *Leader) Sync(now time.Time, ticket Ticket, request *api.SyncRequest) {
	master := l.masterOf(request.Epoch, now)
	switch {
	case master == nil || master.tenure.Site != request.Site:
		l.reply(l.deposedResponse(request.Site), ticket)
		return
	case request.Serial == master.serial && master.open != nil:
		// Any answer acknowledges its report, which may not be in the log yet.
		master.open.tickets = append(master.open.tickets, ticket)
		return
	case request.Serial <= max(master.serial, master.tenure.Serial):
		l.reply(&api.SyncResponse{}, ticket)
		return
	}
	if master.open == nil {
		master.unansweredSince = now
	} else {
		// The master has stopped listening for it, and repeats any report that it held.
		l.reply(&api.SyncResponse{}, master.open.tickets...)
	}
	quiet := request.Report.Empty()
	master.open = &openSync{tickets: []Ticket{ticket}, request: request, proposed: quiet, urgent: !quiet}
	master.heard = now
	master.serial = request.Serial
	master.seen = request.Seen
	master.syncs++
	master.takeWants(request, now)
	master.dropWantsAboveLevel(l.state)
}

// maxTails bounds the questions about logs that wait for one master.
const maxTails = 256

// Tail passes a question to the pilot that runs a task, and returns the number of
// that attempt, or zero if there is none. The answer does not come this way.
func (l *Leader) Tail(id api.TaskID, tail api.Tail) (attempt int) {
	j, task, ok := l.state.findTask(id)
	if !ok || j.phase(task) != running {
		return 0
	}
	lease := j.leases[task]
	if master := l.masterOf(lease.Epoch, l.now); len(master.tails) < maxTails {
		tail.Lease = lease.ID
		master.tails = append(master.tails, tail)
	}
	return lease.Attempt
}

// masterOf returns nil if there is no such tenure.
func (l *Leader) masterOf(epoch api.Epoch, now time.Time) *masterState {
	t, ok := l.state.sites.tenures.Get(epoch)
	if !ok {
		return nil
	}
	master, ok := l.masters.Get(epoch)
	if !ok {
		master = &masterState{tenure: t, heard: now}
		l.masters.Set(epoch, master)
	}
	return master
}

func (l *Leader) reply(response *api.SyncResponse, tickets ...Ticket) {
	for _, ticket := range tickets {
		l.replies = append(l.replies, Reply{Ticket: ticket, Sync: response})
	}
}

func (l *Leader) deposedResponse(site string) *api.SyncResponse {
	return &api.SyncResponse{Deposed: true, Masters: l.state.sites.masters(site)}
}

// followTenures keeps one masterState for each tenure in the state.
func (l *Leader) followTenures() []*masterState {
	for _, master := range l.masters.Values() {
		if _, ok := l.state.sites.tenures.Get(master.tenure.Epoch); !ok {
			l.masters.Delete(master.tenure.Epoch)
			if master.open != nil {
				l.reply(l.deposedResponse(master.tenure.Site), master.open.tickets...)
			}
		}
	}
	if l.masters.Len() < l.state.sites.tenures.Len() {
		for _, epoch := range l.state.sites.tenures.Keys() {
			l.masterOf(epoch, l.now)
		}
	}
	return l.masters.Values()
}

// Next returns the replies that are due, and the next command if there is one.
func (l *Leader) Next(now time.Time) ([]Reply, *Command) {
	stalled := now.Sub(l.now) > stall
	l.now = now
	masters := l.followTenures()
	if stalled {
		l.resetTimeouts(masters)
	}
	if command := l.nextConfiguration(); command != nil {
		return l.takeReplies(), command
	}
	if command := l.nextReview(); command != nil {
		return l.takeReplies(), command
	}
	schedule := new(Schedule)
	l.runElections(schedule)
	served := l.plan(masters, schedule)
	for _, master := range masters {
		open := master.open
		switch {
		case open == nil:
			if now.Sub(master.heard) > masterTimeout {
				schedule.Expired = append(schedule.Expired, master.tenure.Epoch)
			}
		case !open.proposed:
			open.proposed = true
			schedule.Reports = append(schedule.Reports, report{Epoch: master.tenure.Epoch, Serial: open.request.Serial, Report: open.request.Report})
		case slices.Contains(served, master) && !open.deferred:
			// Its report may be what readied these tasks: answer with them.
			open.deferred = true
		default:
			l.answer(master)
		}
	}
	if schedule.empty() {
		return l.takeReplies(), nil
	}
	if l.state.Level == 1 {
		level1{l.state}.reduce(schedule)
	} else {
		l.assignIDs(schedule)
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

// assignIDs gives out the ids of the tenures and leases that a schedule may start, in the order in which it applies.
func (l *Leader) assignIDs(schedule *Schedule) {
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
func (l *Leader) resetTimeouts(masters []*masterState) {
	for _, master := range masters {
		master.heard = l.now
		if master.open != nil {
			master.open.urgent = true
		}
	}
	for _, round := range l.elections {
		round.closes = l.now.Add(challengeTime)
	}
}
