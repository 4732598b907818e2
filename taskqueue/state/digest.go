package state

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/zeebo/xxh3"
)

// From level 2 on, each command adds what it did to a running hash, and carries the
// hash that its proposer had. A replica whose own hash was another at that point has
// read the log differently, and stops.

// stamp identifies a state: by how many commands led to it, and by what they did.
type stamp struct {
	Count int64  `cbor:"1,keyasint"`
	Hash  uint64 `cbor:"2,keyasint"`
}

// level2Header is the part of the header that came with level 2.
type level2Header struct {
	// Settings is replaced as a whole.
	Settings *settings `cbor:"Settings,omitempty" level:"2"`
	Stamp    stamp     `cbor:"Stamp,omitzero" level:"2"`
	// RetainFor is how long a job stays after it has ended, or zero for ever.
	RetainFor time.Duration `cbor:"RetainFor,omitempty" level:"2"`
	// PoolLimits is by name, and is replaced as a whole.
	PoolLimits map[string]int `cbor:"PoolLimits,omitempty" level:"2"`
	// Quotas and Restraints are by user, and are replaced as a whole.
	Quotas     map[string]quota     `cbor:"Quotas,omitempty" level:"2"`
	Restraints map[string]Restraint `cbor:"Restraints,omitempty" level:"2"`
	// LastDecision is the Count after the last command of a Leader's.
	LastDecision int64 `cbor:"LastDecision,omitempty" level:"2"`
}

// stampsKept is more than the commands that can be on their way at once. A command
// with an older stamp goes unchecked, and a later one shows any difference.
const stampsKept = 2048

// Kinds of fact.
const (
	grantedFact = iota + 1
	committedFact
	childFact
)

type digest struct {
	// facts is the sum of the hashes of what the command being applied has done, so their order does not count.
	facts uint64
	// recent holds the latest stamps, each at its Count modulo stampsKept.
	recent [stampsKept]stamp
}

func hashOf(numbers ...int64) uint64 {
	var room [128]byte
	data := room[:0]
	for _, n := range numbers {
		data = binary.LittleEndian.AppendUint64(data, uint64(n))
	}
	return xxh3.Hash(data)
}

func (d *digest) note(numbers ...int64) { d.facts += hashOf(numbers...) }

func (d *digest) noteChild(job int64, task int32, c *child) {
	d.note(childFact, job, int64(task), int64(c.Parent), int64(c.Index), int64(xxh3.HashString(c.File)), c.First, c.Last)
}

func (d *digest) remember(s stamp) { d.recent[s.Count%stampsKept] = s }

// advance adds a command's effects to the state's stamp. It leaves out what can be
// derived afresh, such as which tasks are ready.
func (s *State) advance(result Result) {
	if s.Level == 1 {
		return
	}
	var refused RefusalKind
	if result.Refusal != nil {
		refused = result.Refusal.Kind
	}
	s.Stamp.Count++
	s.Stamp.Hash = hashOf(
		int64(s.Stamp.Hash), int64(s.digest.facts), int64(refused), result.Job,
		int64(s.LastEpoch), int64(len(s.leases.byID)), int64(len(s.sites.members)), int64(len(s.tokens)),
		int64(s.counts[running]), int64(s.counts[done]), int64(s.counts[failed]), int64(s.counts[cancelled]),
	)
	s.digest.remember(s.Stamp)
}

func (s *State) stampCommand(c *Command) {
	c.level = s.Level
	if s.Level > 1 {
		c.Stamp = new(s.Stamp)
	}
}

// isOutdated says whether a Leader decided without knowing of another Leader's command.
func (s *State) isOutdated(seen *stamp) bool { return seen == nil || seen.Count < s.LastDecision }

// Verify returns an error if a logged command shows that this state is not the one
// that its proposer had. A replica must then stop, and not apply it.
func (s *State) Verify(c *Command) error {
	if c.level > s.Level && c.Configure == nil {
		return fmt.Errorf("the log holds a command of level %d, but this replica's state has level %d", c.level, s.Level)
	}
	if c.Stamp == nil {
		return nil
	}
	if c.Stamp.Count < 0 || c.Stamp.Count > s.Stamp.Count {
		return fmt.Errorf("the leader had applied %d commands, and this replica only %d", c.Stamp.Count, s.Stamp.Count)
	}
	if own := s.digest.recent[c.Stamp.Count%stampsKept]; own.Count == c.Stamp.Count && own.Hash != c.Stamp.Hash {
		return fmt.Errorf("after %d commands, this replica's state differs from the leader's", own.Count)
	}
	if c.Schedule == nil || s.isOutdated(c.Stamp) {
		return nil
	}
	last := s.LastLease
	for _, g := range c.Schedule.Grants {
		if g.Lease <= last {
			return fmt.Errorf("the log grants lease %d, and this replica has given out those up to %d", g.Lease, last)
		}
		last = g.Lease
	}
	return nil
}
