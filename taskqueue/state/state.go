// Package state is the queue's pure core: the replicated state machine, and the
// decisions that its leader takes.
//
// State changes only through Apply. The Leader reads it and proposes commands
// that name each lease and each verdict outright, and Apply checks them again. So
// the log holds decisions, not requests for them, and replays the same under any policy.
package state

import (
	"fmt"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
)

// State is everything that the replicas agree on. It is not safe for concurrent
// use, except that methods other than Apply may run together.
type State struct {
	header
	// These are of the command being applied.
	now      time.Time
	verdicts map[verdictKey]verdict
	digest   digest

	jobs     btree.Map[int64, *job]
	jobByKey map[jobKey]*job
	leases   map[api.LeaseID]*lease
	tenures  btree.Map[api.Epoch, *tenure]
	members  map[api.PilotID]*member
	tokens   map[TokenHash]api.Grant
	shares   map[string]*share
	garbage  *garbage.Ledger

	requests     map[string]Result
	requestOrder []string

	// Derived from the above.
	classes     btree.Map[api.ClassID, *class]
	siteTenures map[string][]*tenure // oldest first
	counts      [phases]int          // of all jobs' tasks
	readyCount  int
	cpus        int
}

// header is the part of the state that is plain values.
type header struct {
	Secret    []byte      `cbor:"Secret"` // from which the sites' overlay keys are derived
	LastJob   int64       `cbor:"LastJob"`
	LastLease api.LeaseID `cbor:"LastLease"`
	LastEpoch api.Epoch   `cbor:"LastEpoch"`
	Time      int64       `cbor:"Time"` // of the last command
	Paused    api.Paused  `cbor:"Paused"`
	// Storage is replaced as a whole, and Bars too, so that a snapshot can share them.
	Storage        api.StorageList    `cbor:"Storage"`
	StorageVersion int64              `cbor:"StorageVersion"`
	Bars           map[string]siteBar `cbor:"Bars"`

	// Level says which rules are in force. A snapshot holds it in its first byte.
	Level int `cbor:"-"`
	level2Header
}

// New returns the state of a new pool. The secret must be random.
func New(secret []byte) *State {
	return &State{
		header:      header{Secret: secret, Level: version.Level, level2Header: level2Header{Settings: &currentSettings}},
		garbage:     garbage.NewLedger(),
		jobByKey:    map[jobKey]*job{},
		leases:      map[api.LeaseID]*lease{},
		members:     map[api.PilotID]*member{},
		tokens:      map[TokenHash]api.Grant{},
		shares:      map[string]*share{},
		requests:    map[string]Result{},
		siteTenures: map[string][]*tenure{},
	}
}

// Apply carries out a command. A command that is refused changes nothing.
func (s *State) Apply(c *Command) Result {
	if result, repeated := s.requests[c.Request]; repeated {
		return result
	}
	s.Time, s.now = c.Time, time.Unix(0, c.Time)
	s.digest.facts = 0
	result := s.dispatch(c)
	s.advance(result)
	if c.Request != "" && result.Refusal == nil {
		s.remember(c.Request, result)
	}
	return result
}

func (s *State) dispatch(c *Command) Result {
	switch {
	case c.Schedule != nil:
		return s.schedule(c.Schedule, c.Stamp)
	case c.Configure != nil:
		return s.configure(c.Configure)
	case c.Sweep != nil:
		return s.sweep(c.Sweep)
	case c.Submit != nil:
		return s.submit(c.Submit)
	case c.Control != nil:
		return s.control(c.Control)
	case c.Purge != nil:
		return s.purge(*c.Purge)
	case c.Steer != nil:
		return s.steer(c.Steer)
	case c.Storage != nil:
		return s.setStorage(*c.Storage)
	case c.AddToken != nil:
		return s.addToken(c.AddToken)
	case c.RevokeToken != nil:
		return s.revokeToken(*c.RevokeToken)
	}
	return refuse(Invalid, "the command is empty")
}

func (s *State) remember(request string, result Result) {
	for len(s.requestOrder) >= s.settings().MaxRequests {
		delete(s.requests, s.requestOrder[0])
		s.requestOrder = s.requestOrder[1:]
	}
	s.requests[request] = result
	s.requestOrder = append(s.requestOrder, request)
}

// Result is what a command did.
type Result struct {
	Refusal *Refusal `cbor:"Refusal,omitempty"`
	Job     int64    `cbor:"Job,omitempty"`
	Repeat  bool     `cbor:"Repeat,omitempty"`
	Count   int      `cbor:"Count,omitempty"`
	Name    string   `cbor:"Name,omitempty"`
}

// Refusal says why a command or a question was refused.
type Refusal struct {
	Kind    RefusalKind `cbor:"Kind"`
	Message string      `cbor:"Message"`
}

func (r *Refusal) Error() string { return r.Message }

// RefusalKind sorts refusals by what the asker can do about them.
type RefusalKind uint8

// The kinds of refusal.
const (
	Invalid  RefusalKind = iota + 1 // the request is wrong in itself
	NotFound                        // it names something that is not there
	Conflict                        // it cannot be done now
)

func refusal(kind RefusalKind, format string, args ...any) *Refusal {
	return &Refusal{Kind: kind, Message: fmt.Sprintf(format, args...)}
}

func refuse(kind RefusalKind, format string, args ...any) Result {
	return Result{Refusal: refusal(kind, format, args...)}
}
