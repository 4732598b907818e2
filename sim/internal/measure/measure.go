// Package measure defines a run's figures, so that every scheduler is judged alike.
package measure

import (
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Result is what a run measured, all in simulated time.
type Result struct {
	TasksDone int `json:"tasks_done"`
	// TasksFailed counts those that failed for good, and those that waited for them.
	TasksFailed int `json:"tasks_failed"`
	// Starts counts the attempts that began to run.
	Starts int `json:"starts"`
	// Makespan runs from the first submission to the last commit, in seconds.
	Makespan float64 `json:"makespan_s"`
	// Delay runs from a task's end to the start of that pilot's next, inputs
	// staged, counting only the time for which a task was ready for it.
	Delay         Spread `json:"delay_s"`
	QueueRequests int    `json:"queue_requests"`
	Reads         Reads  `json:"reads"`
	// CacheHit is the share of inputs read from any pilot's cache, LocalHit from the reader's own.
	CacheHit    float64 `json:"cache_hit"`
	LocalHit    float64 `json:"local_hit"`
	MaxChildren int     `json:"max_children"`
	// Idle is the share of the pilots' core time in which no task held the core.
	Idle       float64  `json:"idle"`
	Sites      []Site   `json:"sites"`
	Violations []string `json:"violations"`
	TraceHash  string   `json:"trace_hash"`
	// Timeline has between 256 and 512 points, or one a second in a shorter run.
	Timeline []Point `json:"-"`
}

// Reads counts input files by where they came from.
type Reads struct {
	Local   int64 `json:"local"`
	Peer    int64 `json:"peer"`
	Storage int64 `json:"storage"`
}

// Site is one site's part in a run.
type Site struct {
	Name        string `json:"name"`
	Submissions int    `json:"submissions"`
	TasksDone   int    `json:"tasks_done"`
}

// Spread sums up a sample.
type Spread struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
}

// Point is a moment of a run.
type Point struct {
	At time.Duration
	// Requests counts all so far, and Pending those that the queue has not answered.
	Running, Requests, Pending int
	// Delay is the mean, in seconds, of the Delays tasks that started since the last point.
	Delay  float64
	Delays int
}

// Start is a task's start. The task was ready from ReadyAt, and its pilot free
// from FreeAt, which is zero if no task's end freed it. Tasks of one Kind can run
// on the same pilots.
type Start struct {
	At, ReadyAt, FreeAt time.Duration
	Kind                int
}

// Recorder gathers a run's figures.
type Recorder struct {
	starts   []Start
	timeline []Point
	stride   time.Duration
	trace    uint64
}

// Started takes the starts in order of time.
func (r *Recorder) Started(s Start) { r.starts = append(r.starts, s) }

// Starts counts them.
func (r *Recorder) Starts() int { return len(r.starts) }

// Sample takes a point for each second, and keeps fewer as the run grows long.
func (r *Recorder) Sample(p Point) {
	const most = 512
	if n := len(r.timeline); n > 0 && p.At < r.timeline[n-1].At+r.stride {
		return
	}
	r.timeline = append(r.timeline, p)
	if len(r.timeline) > most {
		for i := range most/2 + 1 {
			r.timeline[i] = r.timeline[2*i]
		}
		r.timeline = r.timeline[:most/2+1]
		r.stride = r.timeline[1].At - r.timeline[0].At
	}
}

// Mark folds an event into the trace's hash.
func (r *Recorder) Mark(at time.Duration, values ...uint64) {
	const prime = 1099511628211
	r.trace = (r.trace ^ uint64(at)) * prime
	for _, v := range values {
		r.trace = (r.trace ^ v) * prime
	}
	r.trace ^= r.trace >> 29
}

// Result fills in the figures that follow from the record and from the reads.
func (r *Recorder) Result(reads api.Reads) *Result {
	result := &Result{
		Starts: len(r.starts), Reads: Reads{reads.Local, reads.Peer, reads.Storage}, Violations: []string{},
		Timeline: slices.Clone(r.timeline), TraceHash: fmt.Sprintf("%016x", r.trace),
	}
	if all := float64(reads.Local + reads.Peer + reads.Storage); all > 0 {
		result.CacheHit = float64(reads.Local+reads.Peer) / all
		result.LocalHit = float64(reads.Local) / all
	}
	result.Delay = spreadOf(r.delays(result.Timeline))
	return result
}

// delays counts a pilot as kept waiting from when it was free and some task was
// ready that it could have run: the one that it got, or a like one that still waited then.
func (r *Recorder) delays(timeline []Point) (sample []float64) {
	oldest := map[int]time.Duration{}
	point := len(timeline) - 1
	for _, s := range slices.Backward(r.starts) {
		if since, ok := oldest[s.Kind]; !ok || s.ReadyAt < since {
			oldest[s.Kind] = s.ReadyAt
		}
		if s.FreeAt == 0 {
			continue
		}
		delay := (s.At - max(s.FreeAt, oldest[s.Kind])).Seconds()
		sample = append(sample, delay)
		for point > 0 && timeline[point-1].At >= s.At {
			point--
		}
		if point >= 0 {
			p := &timeline[point]
			p.Delays++
			p.Delay += (delay - p.Delay) / float64(p.Delays)
		}
	}
	return sample
}

func spreadOf(sample []float64) (s Spread) {
	if len(sample) == 0 {
		return s
	}
	slices.Sort(sample)
	for _, x := range sample {
		s.Mean += x
	}
	s.Mean /= float64(len(sample))
	s.P50 = sample[len(sample)/2]
	s.P99 = sample[len(sample)*99/100]
	return s
}
