package site

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site/internal/readers"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// Of a task's first maxInputsWeighed inputs, the likeliest maxHoldersAsked holders bid on it.
	maxInputsWeighed = 64
	maxHoldersAsked  = 4
	// maxKeysAsked bounds the files named in one question.
	maxKeysAsked = 4096
	// maxKeptPerCore bounds the tasks that wait for one pilot.
	maxKeptPerCore = 4
	// closedFor is how long other pilots leave a task to those that hold its inputs.
	closedFor = 250 * time.Millisecond
)

// locality steers tasks to the holders of their inputs. The master only guesses who
// holds a file, from what it assigned where. It asks those pilots for their bids on
// the task, and closes the task to all others for a moment.
type locality struct {
	*tenure
	readers readers.Index
	// closed lists the leases that were closed, the oldest first. Some may be open again.
	closed []closedLease
	// recalled lists the open leases that go back to the queue unless this flush assigns them.
	recalled []*lease

	// unfetched are waiting tasks with large inputs that no pilot has.
	unfetched []*lease
	// justStarted are the members that were given a task in this flush, and could prefetch while it runs.
	justStarted []*member
}

type closedLease struct {
	lease   *lease
	opensAt time.Time
}

func weighedInputs(task *api.Task) []api.TaskInput {
	return task.Inputs[:min(len(task.Inputs), maxInputsWeighed)]
}

// noteReader remembers that a worker is about to hold a task's inputs.
func (c *locality) noteReader(task *api.Task, w *member) {
	for _, key := range inputKeys(task, maxInputsWeighed) {
		c.readers.Add(key, w.peer.ID)
	}
}

// producers returns the members that made a task's inputs, other than the one that will run it.
func (c *locality) producers(task *api.Task, runner *member) (peers []dht.Peer) {
	seen := map[*member]bool{runner: true}
	for i := range task.Inputs {
		producer := c.members.byID[task.Inputs[i].Producer]
		if producer != nil && !seen[producer] {
			seen[producer] = true
			peers = append(peers, producer.peer)
		}
	}
	return peers
}

// keepForHolders closes a lease that is about to go on the board, if some pilots have a better claim to it.
func (c *locality) keepForHolders(l *lease) {
	if l.For != "" {
		c.close(l) // it is a chunk that was cut for that pilot
		return
	}
	if len(l.Task.Inputs) == 0 {
		return
	}
	l.holders = c.likelyHolders(l)
	if len(l.holders) == 0 {
		c.noteUnfetched(l)
		return
	}
	question := Question{Lease: l.ID, Class: l.class.Number, Keys: inputKeys(&l.Task, maxKeysAsked)}
	for _, w := range l.holders {
		c.ask(w, question)
	}
	c.close(l)
}

// likelyHolders returns the workers that are likely to hold the most bytes of a task's inputs.
func (c *locality) likelyHolders(l *lease) (holders []*member) {
	bytes := map[*member]int64{}
	manyReaders := min(readers.Many, max(1, len(c.members.sorted)/2))
	for _, input := range weighedInputs(&l.Task) {
		likely := c.readers.Of(FileKey(l.Task.ID.Job, &input))
		if len(likely) > manyReaders && !l.class.needsHolder {
			continue // so common a file says little about where the task belongs
		}
		if !slices.Contains(likely, input.Producer) {
			likely = append(slices.Clip(likely), input.Producer)
		}
		for _, id := range likely {
			w := c.members.byID[id]
			if w == nil || id == l.Avoid || !w.canKeepTask() {
				continue
			}
			if bytes[w] == 0 {
				holders = append(holders, w)
			}
			bytes[w] += input.Size + 1 // so that an empty file counts too
		}
	}
	slices.SortStableFunc(holders, func(a, b *member) int { return cmp.Compare(bytes[b], bytes[a]) })
	return holders[:min(len(holders), maxHoldersAsked)]
}

// canKeepTask says whether one more waiting task may be kept for the member.
func (w *member) canKeepTask() bool {
	return w.attached() && !w.leaving && w.keptTasks < maxKeptPerCore*w.info.Cpus
}

// ask sends a question to one of a lease's holders.
func (c *locality) ask(w *member, question Question) {
	w.keptTasks++
	w.openQuestions++
	w.orders.Ask = append(w.orders.Ask, question)
	c.members.sendSoon(w)
}

// takeAnswer takes a worker's bid on one lease, which is nil if the master no longer has it.
func (c *locality) takeAnswer(w *member, l *lease, answer Answer) {
	w.openQuestions = max(0, w.openQuestions-1)
	if l == nil || l.stage != waiting || !slices.Contains(l.holders, w) {
		return
	}
	if answer.Holds {
		c.board.SetLocalBid(w.peer.ID, l.ID, answer.Bid)
		if answer.Bid.Verdict == matcher.Accepts {
			return
		}
	}
	l.class.countWaiting(l, -1)
	w.keptTasks--
	l.holders = slices.DeleteFunc(l.holders, func(other *member) bool { return other == w })
	l.class.countWaiting(l, +1)
	if len(l.holders) == 0 {
		c.open(l)
	}
}

// release forgets the holders of a lease that has left the board.
func (c *locality) release(l *lease) {
	for _, w := range l.holders {
		w.keptTasks--
	}
	l.holders = nil
	l.closed = false
}

func (c *locality) close(l *lease) {
	l.closed = true
	c.closed = append(c.closed, closedLease{lease: l, opensAt: c.pilot.now.Add(closedFor)})
}

// open offers a task to all pilots, and to other sites if it was recalled.
func (c *locality) open(l *lease) {
	if !l.closed {
		return
	}
	l.closed = false
	c.board.Open(l.ID)
	c.noteRecall(l)
}

// noteRecall lists a lease to be given back if the queue has recalled it. A closed
// one is listed only when it opens, so that its holders have their chance first.
func (c *locality) noteRecall(l *lease) {
	if l.Recalled && !l.closed {
		c.recalled = append(c.recalled, l)
	}
}

func (c *locality) takeRecalled() []*lease {
	recalled := c.recalled
	c.recalled = nil
	return recalled
}

// flush opens the leases whose time is up. It opens them all if the waiting tasks
// differ in urgency, since a closed task must not let a less urgent one go first.
func (c *locality) flush() {
	if len(c.closed) == 0 {
		return
	}
	equallyUrgent := c.board.Level()
	for len(c.closed) > 0 {
		oldest := c.closed[0]
		if oldest.lease.closed && equallyUrgent && !c.pilot.due(oldest.opensAt) {
			return
		}
		c.open(oldest.lease)
		c.closed = c.closed[1:]
	}
}
