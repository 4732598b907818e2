package state

import "time"

// paceWindow is the least time over which a step's rate is measured, once it has run that long.
const paceWindow = 10 * time.Second

// pace counts a step's successes, and remembers the count at two recent times.
type pace struct {
	Count  int64    `cbor:"Count"`
	Older  paceMark `cbor:"Older"`
	Newer  paceMark `cbor:"Newer"`
	Latest int64    `cbor:"Latest"` // the time of the last success
}

type paceMark struct {
	At    int64 `cbor:"At"`
	Count int64 `cbor:"Count"`
}

// note counts a success that took runTime.
func (p *pace) note(now time.Time, runTime, window time.Duration) {
	at := now.UnixNano()
	switch {
	case p.Count == 0 || at-p.Latest > int64(3*window):
		// The time for which the step stood still says nothing of how it goes now.
		p.Older = paceMark{at - int64(runTime), p.Count}
		p.Newer = p.Older
	case at-p.Newer.At >= int64(window):
		p.Older = p.Newer
		p.Newer = paceMark{p.Latest, p.Count}
	}
	p.Count++
	p.Latest = at
}

// rate is the step's tasks per second. Long tasks end too seldom to be counted, so
// their rate follows from how many run and how long one takes. For short ones that
// would leave out the time between tasks.
func (st *step) rate() float64 {
	p := &st.Pace
	switch span := time.Duration(p.Latest - p.Older.At); {
	case st.MeanRunTime <= 0 || st.counts[running]+st.counts[leased] == 0:
		return 0
	case st.MeanRunTime >= paceWindow || span < 2*st.MeanRunTime:
		return float64(st.counts[running]) / st.MeanRunTime.Seconds()
	default:
		return float64(p.Count-p.Older.Count) / span.Seconds()
	}
}
