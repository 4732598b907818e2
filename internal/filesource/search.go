// Package filesource decides where a pilot gets a file that it lacks: from which
// holder, after what wait, or from storage.
//
// It is a pure core. The real cache and the simulator both carry out its steps.
package filesource

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// TransfersPerTask bounds the files that one task moves at once.
const TransfersPerTask = 16

// These are a holder's side of the choice.
const (
	// MaxUploads is how many pilots a holder sends to at once. It is small so that a
	// popular file's first copies finish early and serve in turn.
	MaxUploads = 4
	// BusyWait is how long an asker queues for an upload before it is sent to look elsewhere.
	BusyWait = 200 * time.Millisecond
)

const (
	// maxVisits bounds the holders that one search tries in vain.
	maxVisits = dht.MaxVisited / 2
	// maxBusy is how many busy holders end a round. Newer holders are likelier to be free than the rest of its list.
	maxBusy = 2
	// busyPatience bounds the wait for holders that are all busy.
	busyPatience = 30 * time.Minute
	// searches is how often a file that only pilots have is looked for. Its
	// record may be on its way, or its holder may be stalled for a moment.
	searches = 4
)

var (
	busyPauses   = backoff.Doubling{First: time.Millisecond, Max: time.Second}
	searchPauses = backoff.Doubling{First: 100 * time.Millisecond, Max: time.Second}
)

// Action is the kind of a Step.
type Action int

// The actions. After any but the last two, the caller asks for the Next step.
const (
	// Visit asks Step.Holder for the file. Unless it sends it, call Busy, Useless or Unreachable.
	Visit Action = iota
	// Wait lets between half and all of Step.Delay pass, so that pilots do not move in step.
	Wait
	// Find looks up the file's holders. Call Found.
	Find
	// Claim is Find, but if all holders are among Step.Visited it makes this pilot the
	// one that reads the file from storage for its site. Call Found.
	Claim
	// Relay asks the pilot's master to fetch the file from Step.Holder. If it does, call Relayed.
	Relay
	// ReadStorage ends the search: the file must come from storage.
	ReadStorage
	// GiveUp ends the search: no pilot can supply the file, and storage does not have it.
	GiveUp
)

// Step is what the caller must do next.
type Step struct {
	Action  Action
	Holder  dht.Holder
	Delay   time.Duration
	Visited []dht.Holder
}

// Search looks for one file. It goes in rounds: visit a list of holders, wait if some were busy, and get a new list.
type Search struct {
	inStorage bool
	deadline  time.Time           // for waiting on busy holders
	visited   []dht.Holder        // those tried in vain
	timesBusy map[api.PilotID]int // how often each has said so
	// exhausted says that the last look-up found no holder worth a visit.
	exhausted bool
	// blocked, if set, is a holder that could not be reached, and that the master is yet to be asked about.
	blocked *dht.Holder

	round   int
	untried []dht.Holder // in this round, the most promising first
	busy    []dht.Holder // in this round
	waited  bool         // after this round
}

// NewSearch starts a search that tries the hints before it looks in the site's records.
func NewSearch(now time.Time, hints []dht.Peer, inStorage bool) *Search {
	s := &Search{inStorage: inStorage, deadline: now.Add(busyPatience), timesBusy: map[api.PilotID]int{}}
	for _, hint := range hints[:min(len(hints), dht.MaxHolders)] {
		s.untried = append(s.untried, dht.Holder{Peer: hint})
	}
	return s
}

// Next returns the next step.
func (s *Search) Next(now time.Time) Step {
	if holder := s.blocked; holder != nil {
		s.blocked = nil
		return Step{Action: Relay, Holder: *holder}
	}
	if len(s.untried) > 0 && len(s.busy) < maxBusy {
		holder := s.untried[0]
		s.untried = s.untried[1:]
		return Step{Action: Visit, Holder: holder}
	}
	someAreBusy := len(s.busy) > 0
	if someAreBusy && !s.waited {
		s.waited = true
		return Step{Action: Wait, Delay: busyPauses.Delay(s.round)}
	}
	waitedTooLong := someAreBusy && now.After(s.deadline)
	isOver := s.exhausted || len(s.visited) >= maxVisits || waitedTooLong
	switch {
	case isOver && s.inStorage:
		return Step{Action: ReadStorage}
	case isOver:
		return Step{Action: GiveUp}
	case s.claims():
		return Step{Action: Claim, Visited: s.visited}
	default:
		return Step{Action: Find}
	}
}

// claims is false while a holder is known to have the file, and is merely busy.
func (s *Search) claims() bool { return s.inStorage && len(s.busy) == 0 }

// Busy notes that a holder has the file, and is sending to as many pilots as it may.
func (s *Search) Busy(holder dht.Holder) {
	s.timesBusy[holder.ID]++
	s.busy = append(s.busy, holder)
}

// Useless notes that a holder lacks the file, or has failed to send it.
func (s *Search) Useless(holder dht.Holder) { s.visited = append(s.visited, holder) }

// Unreachable notes that no connection to a holder could be made. A firewall between
// the two may still let both reach their master, which is worth asking if storage lacks the file.
func (s *Search) Unreachable(holder dht.Holder) {
	s.Useless(holder)
	if !s.inStorage {
		s.blocked = &holder
	}
}

// Relayed notes that the master has fetched the file.
func (s *Search) Relayed(master dht.Peer) {
	s.untried = slices.Insert(s.untried, 0, dht.Holder{Peer: master})
}

// Found starts a round with the answer to Find or Claim. shuffle is the caller's
// rand.Shuffle, which spreads the askers over holders that are equally promising.
func (s *Search) Found(holders []dht.Holder, shuffle func(n int, swap func(i, j int))) {
	if !s.claims() { // a claim's answer has none that were visited
		holders = dht.Unvisited(holders, s.visited)
		holders = append(holders, dht.Unvisited(s.busy, holders)...)
	}
	shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
	// Those that have the file, whose Lease is zero, come before one that is still reading it.
	slices.SortStableFunc(holders, func(a, b dht.Holder) int {
		return cmp.Or(cmp.Compare(a.Lease, b.Lease), cmp.Compare(s.timesBusy[a.ID], s.timesBusy[b.ID]))
	})
	s.exhausted = len(holders) == 0
	s.round++
	s.untried = holders
	s.busy = nil
	s.waited = false
}

// SearchAgain says whether to start a new search after so many have given up, and the Delay to Wait first.
func SearchAgain(failed int) (delay time.Duration, again bool) {
	return searchPauses.Delay(failed), failed < searches
}
