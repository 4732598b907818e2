package state

import (
	"errors"
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
)

// Command is one entry of the log. Exactly one of its pointers is set, apart from Stamp.
// Field numbers are never reused.
type Command struct {
	// Time is Unix nanoseconds on the proposer's clock.
	Time int64 `cbor:"1,keyasint"`
	// Request, if set, makes a repeat of the command return the first one's result.
	Request string `cbor:"2,keyasint,omitempty"`

	Schedule    *Schedule        `cbor:"3,keyasint,omitempty"`
	Submit      *Submit          `cbor:"4,keyasint,omitempty"`
	Control     *api.Control     `cbor:"5,keyasint,omitempty"`
	Purge       *int64           `cbor:"6,keyasint,omitempty"`
	AddToken    *AddToken        `cbor:"7,keyasint,omitempty"`
	RevokeToken *string          `cbor:"8,keyasint,omitempty"`
	Steer       *api.Steer       `cbor:"9,keyasint,omitempty"`
	Storage     *api.StorageList `cbor:"10,keyasint,omitempty"`
	Configure   *configure       `cbor:"11,keyasint,omitempty" level:"2"`
	Sweep       *garbage.Change  `cbor:"12,keyasint,omitempty" level:"2"`
	Login       *Login           `cbor:"20,keyasint,omitempty" level:"2"`
	Retention   *time.Duration   `cbor:"24,keyasint,omitempty" level:"2"`
	Expire      *expiry          `cbor:"25,keyasint,omitempty" level:"2"`
	Limit       *limitChange     `cbor:"30,keyasint,omitempty" level:"2"`
	Quota       *QuotaChange     `cbor:"31,keyasint,omitempty" level:"2"`
	Restrain    *Restrain        `cbor:"32,keyasint,omitempty" level:"2"`
	Discard     *Discard         `cbor:"33,keyasint,omitempty" level:"2"`
	DropTemp    *int64           `cbor:"47,keyasint,omitempty" level:"2"`

	// Stamp identifies the state that its proposer had. State.Prepare sets it.
	Stamp *stamp `cbor:"13,keyasint,omitempty" level:"2"`
	// level is the one under which it is logged, or zero if that is not settled yet.
	level int
}

// kinds counts the pointers that say what a command does.
func (c *Command) kinds() (count int) {
	for _, isSet := range []bool{
		c.Schedule != nil, c.Submit != nil, c.Control != nil, c.Purge != nil, c.AddToken != nil,
		c.RevokeToken != nil, c.Steer != nil, c.Storage != nil, c.Configure != nil, c.Sweep != nil,
		c.Login != nil,
		c.Retention != nil, c.Expire != nil,
		c.Limit != nil, c.Quota != nil, c.Restrain != nil, c.Discard != nil,
		c.DropTemp != nil,
	} {
		if isSet {
			count++
		}
	}
	return count
}

// Submit adds a job.
type Submit struct {
	Owner  string  `cbor:"Owner"`
	Key    string  `cbor:"Key"`
	Review bool    `cbor:"Review"`
	Job    api.Job `cbor:"Job"`
	// Shape is the hash of the job's graph on the replica that accepted it. State.Prepare sets it.
	Shape uint64 `cbor:"Shape,omitempty" level:"2"`
	// MaxTasks, unless zero, bounds the job's size as it grows, below the pool's setting.
	MaxTasks int `cbor:"MaxTasks,omitempty" level:"2"`

	graph *graph.Graph
}

// Check compiles the job, which may take seconds, so that Apply need not.
func (c *Submit) Check() (err error) {
	if c.graph == nil {
		c.graph, err = graph.Compile(&c.Job)
	}
	return err
}

// loadGraph compiles a job that was accepted earlier. A job of level 1 has no shape on record.
func loadGraph(job *api.Job, shape uint64) (*graph.Graph, error) {
	if shape == 0 {
		return graph.Load(job)
	}
	return graph.LoadShaped(job, shape)
}

// Schedule is a batch of what the masters reported and the Leader decided. Only
// a Leader makes one. Its parts apply in order.
type Schedule struct {
	Reports   []report      `cbor:"1,keyasint,omitempty"`
	Elections []election    `cbor:"2,keyasint,omitempty"`
	Expired   []api.Epoch   `cbor:"3,keyasint,omitempty"`
	Grants    []grant       `cbor:"4,keyasint,omitempty"`
	Recalls   []api.LeaseID `cbor:"5,keyasint,omitempty"`
	// Verdicts are on the leases that the other parts may end.
	Verdicts []verdict `cbor:"6,keyasint,omitempty" level:"2"`
	// Review comes alone.
	Review *health.Decision `cbor:"16,keyasint,omitempty" level:"2"`
}

// report is what a master said in one sync.
type report struct {
	Epoch  api.Epoch  `cbor:"Epoch"`
	Serial int64      `cbor:"Serial"`
	Report api.Report `cbor:"Report"`
	// NextEpoch is for the tenure of the successor that the report names, if any.
	NextEpoch api.Epoch `cbor:"NextEpoch,omitempty" level:"2"`
}

// election starts a tenure, which inherits from the tenures that it replaces.
type election struct {
	Master   api.Pilot   `cbor:"Master"`
	Replaces []api.Epoch `cbor:"Replaces"`
	Epoch    api.Epoch   `cbor:"Epoch,omitempty" level:"2"`
}

// grant gives a tenure a lease on a task.
type grant struct {
	Epoch api.Epoch `cbor:"1,keyasint"`
	Job   int64     `cbor:"2,keyasint"`
	Task  int32     `cbor:"3,keyasint"`
	Turn  float64   `cbor:"4,keyasint"`
	// Items is how many to cut off the task's range, if it is a chunk. For is the pilot that they are sized for.
	Items int64       `cbor:"5,keyasint,omitempty"`
	For   api.PilotID `cbor:"6,keyasint,omitempty"`
	// Backup makes it a second lease on a running task.
	Backup bool `cbor:"7,keyasint,omitempty"`

	// These go into the lease.
	Lease      api.LeaseID `cbor:"8,keyasint,omitempty" level:"2"`
	Cost       float64     `cbor:"9,keyasint,omitempty" level:"2"`
	Place      place       `cbor:"10,keyasint,omitzero" level:"2"`
	LastChance bool        `cbor:"11,keyasint,omitempty" level:"2"`
	// Pin says that the task's temp files are from now on wanted at the lease's site.
	Pin bool `cbor:"12,keyasint,omitempty" level:"2"`
}

func (c *Schedule) empty() bool {
	return len(c.Reports)+len(c.Elections)+len(c.Expired)+len(c.Grants)+len(c.Recalls) == 0
}

func (s *State) schedule(c *Schedule, seen *stamp) Result {
	if s.Level > 1 {
		if s.isOutdated(seen) {
			return refuse(Conflict, "another leader has written to the log since this one decided")
		}
		s.LastDecision = s.Stamp.Count + 1
	}
	if c.Review != nil {
		s.applyReview(c.Review)
	}
	s.verdicts = make(map[verdictKey]verdict, len(c.Verdicts))
	defer func() { s.verdicts = nil }()
	for _, v := range c.Verdicts {
		s.verdicts[verdictKey{v.Lease, v.End}] = v
	}
	for i := range c.Reports {
		s.report(&c.Reports[i])
	}
	for _, e := range c.Elections {
		s.elect(e)
	}
	for _, epoch := range c.Expired {
		if t, ok := s.sites.tenures.Get(epoch); ok {
			s.endTenure(t, nil)
		}
	}
	for _, g := range c.Grants {
		s.leases.grant(g)
	}
	for _, id := range c.Recalls {
		if l := s.leases.byID[id]; l != nil {
			l.recall()
		}
	}
	return Result{}
}

// Encode returns the command as it is logged: its level, and then its keys.
func (c *Command) Encode() ([]byte, error) {
	level := c.level
	if level == 0 {
		level = version.LevelNeeded(c)
	}
	data, err := codec.Marshal(c)
	return append([]byte{byte(level)}, data...), err
}

// Decode reads a logged command. A replica must stop on an error: to skip the
// command, or a key of it, would make its state differ from the others'.
func Decode(data []byte) (*Command, error) {
	if len(data) == 0 {
		return nil, errors.New("the log holds an empty command")
	}
	if err := checkLevel("a command in the log", data[0]); err != nil {
		return nil, err
	}
	c := &Command{level: int(data[0])}
	if err := codec.UnmarshalStrictly(data[1:], c); err != nil {
		return nil, fmt.Errorf("the log holds a command that this gaggle cannot read in full: %w", err)
	}
	if c.kinds() != 1 {
		return nil, errors.New("the log holds a command of a kind that this gaggle does not know")
	}
	if submit := c.Submit; submit != nil {
		var err error
		if submit.graph, err = loadGraph(&submit.Job, submit.Shape); err != nil {
			return nil, fmt.Errorf("the log holds a job that this gaggle cannot read: %w", err)
		}
	}
	return c, nil
}
