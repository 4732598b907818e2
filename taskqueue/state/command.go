package state

import (
	"fmt"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

// format is the version of commands and snapshots. It must rise with any change
// that an older replica would misread, a new kind of command included.
const format = 1

// Command is one entry of the log. Exactly one of its pointers is set.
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
}

// Submit adds a job.
type Submit struct {
	Owner  string  `cbor:"Owner"`
	Key    string  `cbor:"Key"`
	Review bool    `cbor:"Review"`
	Job    api.Job `cbor:"Job"`

	graph *graph.Graph
}

// Check compiles the job, which may take seconds, so that Apply need not.
func (c *Submit) Check() (err error) {
	if c.graph == nil {
		c.graph, err = graph.Compile(&c.Job)
	}
	return err
}

// Schedule is a batch of what the masters reported and the Leader decided. Only
// a Leader makes one. Its parts apply in order.
type Schedule struct {
	Reports   []report      `cbor:"1,keyasint,omitempty"`
	Elections []election    `cbor:"2,keyasint,omitempty"`
	Expired   []api.Epoch   `cbor:"3,keyasint,omitempty"`
	Grants    []grant       `cbor:"4,keyasint,omitempty"`
	Recalls   []api.LeaseID `cbor:"5,keyasint,omitempty"`
}

type report struct {
	Epoch  api.Epoch  `cbor:"Epoch"`
	Serial int64      `cbor:"Serial"`
	Report api.Report `cbor:"Report"`
}

// election starts a term, which inherits from the terms that it replaces.
type election struct {
	Master   api.Pilot   `cbor:"Master"`
	Replaces []api.Epoch `cbor:"Replaces"`
}

type grant struct {
	Epoch api.Epoch `cbor:"1,keyasint"`
	Job   int64     `cbor:"2,keyasint"`
	Task  int32     `cbor:"3,keyasint"`
	Turn  float64   `cbor:"4,keyasint"`
	// Items, for a chunk, is how many to cut off the task's range, For a pilot.
	Items int64       `cbor:"5,keyasint,omitempty"`
	For   api.PilotID `cbor:"6,keyasint,omitempty"`
	// Backup makes it a second lease on a running task.
	Backup bool `cbor:"7,keyasint,omitempty"`
}

func (c *Schedule) empty() bool {
	return len(c.Reports)+len(c.Elections)+len(c.Expired)+len(c.Grants)+len(c.Recalls) == 0
}

func (s *State) schedule(c *Schedule) {
	for i := range c.Reports {
		s.report(&c.Reports[i])
	}
	for _, e := range c.Elections {
		s.elect(e)
	}
	for _, epoch := range c.Expired {
		if t, ok := s.terms.Get(epoch); ok {
			s.endTerm(t, nil)
		}
	}
	for _, g := range c.Grants {
		s.grant(g)
	}
	for _, id := range c.Recalls {
		if l := s.leases[id]; l != nil {
			l.recall()
		}
	}
}

// Encode returns the command as it is logged.
func (c *Command) Encode() ([]byte, error) {
	data, err := codec.Marshal(c)
	return append([]byte{format}, data...), err
}

// Decode reads a logged command. A replica must stop on an error: to skip the
// command would part it from the others.
func Decode(data []byte) (*Command, error) {
	if len(data) == 0 {
		return nil, fmt.Errorf("the log holds an empty command")
	}
	if data[0] != format {
		return nil, fmt.Errorf("the log holds a command of format %d, and this gaggle reads format %d: upgrade this replica", data[0], format)
	}
	var c Command
	if err := codec.Unmarshal(data[1:], &c); err != nil {
		return nil, fmt.Errorf("the log holds a command that cannot be read: %w", err)
	}
	if c.Submit != nil {
		// The proposer checked it. To refuse it now would lose an acknowledged job.
		if err := c.Submit.Check(); err != nil {
			return nil, fmt.Errorf("the log holds a job that this gaggle cannot read: %w", err)
		}
	}
	return &c, nil
}
