package state

import (
	"fmt"
	"time"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/fairshare"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/token"
)

// State is everything that the replicas agree on. It is not safe for concurrent
// use, except that methods other than Apply may run together.
type State struct {
	header
	// now is the time of the command that is being applied, and verdicts are those that it carries.
	now      time.Time
	verdicts map[verdictKey]verdict
	digest   digest

	// A job is either in jobs or in the archive.
	jobs     btree.Map[int64, *job]
	archive  archive
	jobByKey map[jobKey]int64
	// counts is the sum of all jobs' counts of tasks by phase.
	counts [phases]int

	// unsaved counts, roughly, the records that a Save would take out of memory or free on disk.
	// saves counts the Saves that have been adopted. Both differ between replicas.
	unsaved, saves int

	classes  classIndex
	leases   leaseTable
	sites    siteTable
	shares   fairshare.Ledger
	tokens   token.Table
	garbage  *garbage.Ledger
	requests requestLog

	// identities is an index of the header's Identities.
	identities token.Identities
	// evidence holds the pilots' failures, and jobsInDoubt the jobs that have InDoubt set.
	evidence    health.Evidence
	jobsInDoubt btree.Set[int64]
}

// header is the part of the state that is plain values.
type header struct {
	Secret    []byte      `cbor:"Secret"` // from which the sites' overlay keys are derived
	LastJob   int64       `cbor:"LastJob"`
	LastLease api.LeaseID `cbor:"LastLease"`
	LastEpoch api.Epoch   `cbor:"LastEpoch"`
	Time      int64       `cbor:"Time"` // of the last command
	Paused    api.Paused  `cbor:"Paused"`
	// Storage and Bars are replaced as a whole and never changed, so that a snapshot can share them.
	Storage        api.StorageList `cbor:"Storage"`
	StorageVersion int64           `cbor:"StorageVersion"`
	// Bars holds, by name, the sites that are banned or that have been set aside.
	Bars map[string]siteBar `cbor:"Bars"`

	// Level says which rules are in force. A snapshot holds it in its first byte.
	Level int `cbor:"-"`
	level2Header
	loginHeader
	keyHeader
}

// New returns the state of a new pool. The secret must be random.
func New(secret []byte) *State {
	s := &State{
		header:   header{Secret: secret, Level: version.Level, level2Header: level2Header{Settings: &currentSettings}},
		jobByKey: map[jobKey]int64{},
		sites:    newSiteTable(),
		shares:   fairshare.Ledger{},
		tokens:   token.Table{},
		garbage:  garbage.NewLedger(),
		requests: requestLog{results: map[string]Result{}},
	}
	s.leases = leaseTable{state: s, byID: map[api.LeaseID]*lease{}}
	return s
}

// Apply carries out a command. A command that is refused changes nothing.
func (s *State) Apply(c *Command) Result {
	if result, repeated := s.requests.results[c.Request]; repeated {
		return result
	}
	s.Time = c.Time
	s.now = time.Unix(0, c.Time)
	s.digest.facts = 0
	result := s.dispatch(c)
	s.archiveOldJobs()
	s.advance(result)
	if c.Request != "" && result.Refusal == nil {
		s.requests.remember(c.Request, result, s.settings().MaxRequests)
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
	case c.Retention != nil:
		return s.setRetention(*c.Retention)
	case c.DropTemp != nil:
		return s.dropStoredTemp(*c.DropTemp)
	case c.Expire != nil:
		return s.expire(c.Expire)
	case c.Limit != nil:
		return s.setLimit(c.Limit)
	case c.Quota != nil:
		return s.setQuota(c.Quota)
	case c.Restrain != nil:
		s.Restraints = c.Restrain.ByUser
		return Result{}
	case c.Discard != nil:
		return Result{}
	case c.Steer != nil:
		return s.steer(c.Steer)
	case c.Storage != nil:
		return s.setStorage(*c.Storage)
	case c.AddToken != nil:
		return s.addToken(c.AddToken)
	case c.RevokeToken != nil:
		return s.revokeToken(*c.RevokeToken)
	case c.Login != nil:
		return s.login(c.Login)
	}
	return refuse(Invalid, "the command is empty")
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
