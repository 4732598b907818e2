package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Of a task's first maxInputsWeighed inputs, the likeliest maxHoldersAsked holders bid on it.
	maxInputsWeighed = 64
	maxHoldersAsked  = 4
	// keepsPerCore bounds the tasks that wait for one pilot.
	keepsPerCore = 4
	// A file that more than commonHolders pilots have read says little about where a task belongs.
	commonHolders = 8
	// maxFilesKnown bounds each of the two generations of the index of readers.
	maxFilesKnown = 1 << 15

	// patience is how long other pilots leave a task to those that hold its inputs.
	patience = 250 * time.Millisecond
	// A pilot waits at most maxLinger, and three tenths of its last task's time, for that task's successor.
	maxLinger = 2 * time.Second
)

// locality steers tasks to their inputs. The master only guesses who holds a
// file, from what it assigned where; the holders' own bids decide.
type locality struct {
	readers, olderReaders map[string][]api.PilotID
	closed                []closedLease // oldest first
	lingering             []lingering
	// unfetched are waiting tasks with large inputs that no pilot has, and busy are pilots that could fetch them meanwhile.
	unfetched []*lease
	busy      []*member
}

type closedLease struct {
	lease *lease
	opens time.Time
}

// lingering is a slot held back for the successor of the task that ran in it.
type lingering struct {
	member *member
	lease  api.LeaseID
	needs  matcher.Resources
	until  time.Time
	chunks *class // whose next chunk it waits for, if that is its successor
}

func (c *locality) readersOf(key string) []api.PilotID {
	if readers, ok := c.readers[key]; ok {
		return readers
	}
	return c.olderReaders[key]
}

// noteInputs remembers that a worker is about to hold a task's inputs, and
// returns the members that made them.
func (m *master) noteInputs(l *lease, w *member) (producers []dht.Peer) {
	c := &m.locality
	for _, key := range inputKeys(&l.Task, maxInputsWeighed) {
		if c.readers == nil || len(c.readers) >= maxFilesKnown {
			c.olderReaders = c.readers
			c.readers = map[string][]api.PilotID{}
		}
		readers := c.readersOf(key)
		if len(readers) <= commonHolders && !slices.Contains(readers, w.peer.ID) {
			readers = append(readers, w.peer.ID)
		}
		c.readers[key] = readers
	}
	var seen map[api.PilotID]bool
	for i := range l.Task.Inputs {
		if producer := m.members[l.Task.Inputs[i].Producer]; producer != nil && producer != w && !seen[producer.peer.ID] {
			if seen == nil {
				seen = map[api.PilotID]bool{}
			}
			seen[producer.peer.ID] = true
			producers = append(producers, producer.peer)
		}
	}
	return producers
}

// askHolders asks the workers that are likely to hold most of a task's inputs for their bids on it.
func (m *master) askHolders(l *lease) {
	if len(l.Task.Inputs) == 0 {
		return
	}
	var holders []*member
	bytes := map[*member]int64{}
	for i := range l.Task.Inputs[:min(len(l.Task.Inputs), maxInputsWeighed)] {
		input := &l.Task.Inputs[i]
		likely := m.locality.readersOf(FileKey(l.Task.ID.Job, input))
		if len(likely) > min(commonHolders, max(1, len(m.roster)/2)) && !l.class.needsHolder {
			continue
		}
		if !slices.Contains(likely, input.Producer) {
			likely = append(slices.Clip(likely), input.Producer)
		}
		for _, id := range likely {
			if w := m.members[id]; w != nil && w.attached() && !w.leaving && id != l.Avoid && w.keeps < keepsPerCore*w.info.Cpus {
				if bytes[w] == 0 {
					holders = append(holders, w)
				}
				bytes[w] += input.Size + 1
			}
		}
	}
	if len(holders) == 0 {
		m.locality.noteUnfetched(l)
		return
	}
	slices.SortStableFunc(holders, func(a, b *member) int { return cmp.Compare(bytes[b], bytes[a]) })
	l.holders = holders[:min(len(holders), maxHoldersAsked)]
	question := Question{Lease: l.ID, Class: l.class.Number, Keys: inputKeys(&l.Task, maxKeysAsked)}
	for _, w := range l.holders {
		m.ask(w, question)
	}
	m.close(l)
}

func (m *master) ask(w *member, question Question) {
	w.keeps++
	w.asked++
	w.orders.Ask = append(w.orders.Ask, question)
	m.order(w)
}

func (m *master) close(l *lease) {
	l.closed = true
	m.locality.closed = append(m.locality.closed, closedLease{l, m.pilot.now.Add(patience)})
}

// maxKeysAsked bounds the files named in one question.
const maxKeysAsked = 4096

func (l *lease) releaseHolders() {
	for _, w := range l.holders {
		w.keeps--
	}
	l.holders = nil
}

func (m *master) takeAnswer(w *member, answer Answer) {
	w.asked = max(0, w.asked-1)
	l := m.leases[answer.Lease]
	if l == nil || l.stage != waiting || !slices.Contains(l.holders, w) {
		return
	}
	if answer.Holds {
		m.board.SetLocalBid(w.peer.ID, l.ID, answer.Bid)
	}
	if answer.Holds && answer.Bid.Verdict == matcher.Accepts {
		return
	}
	l.count(-1)
	w.keeps--
	l.holders = slices.DeleteFunc(l.holders, func(other *member) bool { return other == w })
	l.count(+1)
	if len(l.holders) == 0 {
		m.open(l)
	}
}

// open offers a task to all pilots, and to other sites if they have asked for it.
func (m *master) open(l *lease) {
	if !l.closed {
		return
	}
	l.closed = false
	m.board.Open(l.ID)
	if l.Recalled {
		m.recalled = append(m.recalled, l)
	}
}

// linger holds back the slot of a task that took so long, if its successor is
// likely to come soon and would otherwise be taken by a pilot without its inputs.
// While the pool has work for everybody, nobody takes it, and the pilot loses
// nothing by running something else first.
func (m *master) linger(l *lease, took time.Duration) bool {
	if l.class != nil && l.class.chunks != nil && took > 0 {
		// Its next chunk is cut only now, when the rate of this one is known.
		m.locality.lingering = append(m.locality.lingering, lingering{l.member, l.ID, l.needs, m.pilot.now.Add(maxLinger), l.class})
		return true
	}
	wait := min(maxLinger, took/20)
	if !l.Feeds || !m.uplink.scarce || l.member.keeps > 0 || wait < 2*m.uplink.roundTrip || wait == 0 || m.wellStocked(l.class) {
		return false
	}
	// The worker may delay its report by about this much, in case a batch system has signalled the task.
	wait = min(maxLinger, wait+min(took/4, time.Second))
	m.locality.lingering = append(m.locality.lingering, lingering{l.member, l.ID, l.needs, m.pilot.now.Add(wait), nil})
	return true
}

// wellStocked says whether the site's own backlog would keep most of a class's slots busy.
func (m *master) wellStocked(c *class) bool {
	_, slots := m.board.Supply(c.Class.ID)
	waiting := 0
	for _, backlog := range c.waiting {
		waiting += backlog.Count
	}
	return waiting > max(1, slots/2)
}

func (m *master) lingersFor(id api.LeaseID) bool {
	return slices.ContainsFunc(m.locality.lingering, func(l lingering) bool { return l.lease == id })
}

func (m *master) forgetLingering(w *member) {
	m.locality.lingering = slices.DeleteFunc(m.locality.lingering, func(l lingering) bool { return l.member == w })
}

func (m *master) flushLocality() {
	c := &m.locality
	p := m.pilot
	// Neither kind of waiting may let a less urgent task go first.
	level := len(c.closed)+len(c.lingering) == 0 || m.board.Level()
	for len(c.closed) > 0 && (!c.closed[0].lease.closed || !level || p.due(c.closed[0].opens)) {
		m.open(c.closed[0].lease)
		c.closed = c.closed[1:]
	}
	c.lingering = slices.DeleteFunc(c.lingering, func(l lingering) bool {
		if told := m.leases[l.lease] == nil && l.member.asked == 0; (level || l.chunks != nil) && !told && !p.due(l.until) {
			return false
		}
		m.board.Free(l.member.peer.ID, l.needs)
		return true
	})
}
