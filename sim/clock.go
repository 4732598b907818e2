package sim

import (
	"time"

	"github.com/gaggle-sched/gaggle/node/site"
)

// startTime is what the clocks show when a run starts.
var startTime = time.Unix(1_800_000_000, 0)

// event is something that will happen. The two commonest kinds need no closure.
type event struct {
	at     time.Duration
	serial uint64 // orders events of the same moment
	// pilot, if set, is whose event it is: it waits while that pilot is frozen and
	// is dropped if it has died.
	pilot *pilot
	// Either message comes from from, or do is run, or else it is the pilot's timer.
	from    *pilot
	message *site.Message
	do      func()
}

func (e *event) before(other *event) bool {
	return e.at < other.at || (e.at == other.at && e.serial < other.serial)
}

// eventQueue is virtual time. Messages in flight are few and timers are many, so
// each has a heap of its own.
type eventQueue struct {
	now         time.Duration
	serial      uint64
	soon, later eventHeap
}

func (a *eventQueue) add(after time.Duration, e event) {
	a.serial++
	e.at = a.now + max(after, 0)
	e.serial = a.serial
	if after < 10*time.Millisecond {
		a.soon.push(e)
	} else {
		a.later.push(e)
	}
}

func (a *eventQueue) after(d time.Duration, do func()) { a.add(d, event{do: do}) }

// next advances to the next event.
func (a *eventQueue) next() (e event, ok bool) {
	switch {
	case len(a.soon) > 0 && (len(a.later) == 0 || a.soon[0].before(&a.later[0])):
		e = a.soon.pop()
	case len(a.later) > 0:
		e = a.later.pop()
	default:
		return e, false
	}
	a.now = e.at
	return e, true
}

// eventHeap has four children to a node, which halves the cache misses of a
// binary heap; container/heap would also allocate for each event.
type eventHeap []event

func (h *eventHeap) push(e event) {
	*h = append(*h, e)
	s := *h
	i := len(*h) - 1
	for ; i > 0 && e.before(&s[(i-1)/4]); i = (i - 1) / 4 {
		s[i] = s[(i-1)/4]
	}
	s[i] = e
}

func (h *eventHeap) pop() event {
	s := *h
	top := s[0]
	last := s[len(s)-1]
	s[len(s)-1] = event{}
	s = s[:len(s)-1]
	*h = s
	for i := 0; i < len(s); {
		least := 4*i + 1
		for child := least + 1; child < min(4*i+5, len(s)); child++ {
			if s[child].before(&s[least]) {
				least = child
			}
		}
		if least >= len(s) || !s[least].before(&last) {
			s[i] = last
			break
		}
		s[i] = s[least]
		i = least
	}
	return top
}

// clock is one machine's idea of the time.
type clock struct {
	offset time.Duration
	drift  float64 // seconds gained each second
}

func (c clock) read(now time.Duration) time.Time {
	return startTime.Add(c.offset + now + time.Duration(float64(now)*c.drift))
}

// until returns the true time that passes before the clock shows a time.
func (c clock) until(now time.Duration, shown time.Time) time.Duration {
	left := shown.Sub(c.read(now))
	if c.drift == 0 {
		return left
	}
	return time.Duration(float64(left)/(1+c.drift)) + time.Microsecond
}
