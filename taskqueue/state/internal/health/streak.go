package health

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// maxScore lets a few successes clear a pilot, however many failures came before them.
	maxScore = 32
	// recentFailures is how many of a streak's failures a review looks at closely.
	recentFailures = 64
	// manySteps and manyUsers are how many must share a streak for it to be about more than any one of them.
	manySteps = 3
	manyUsers = 3
)

// streak is the failures on one pilot that are weighed together: one user's, or
// those of many users who have all failed there since its last success.
type streak struct {
	pilot    api.PilotID
	site     string
	suspects []*Suspect
	// user is empty if there are many.
	user string
	// recent holds the latest failures, oldest first, and length counts all.
	recent []entry
	length int
	// Each task that fails adds one to score, and each success halves it. peak is the highest that it was.
	score int
	peak  int
	// ran is the longest that any of the recent failures took.
	ran time.Duration
}

// entry is a failure with its place in the evidence.
type entry struct {
	*Failure
	key   Key
	index int
}

func newStreak(suspects ...*Suspect) *streak {
	first := suspects[0]
	s := &streak{pilot: first.Key.Pilot, site: first.Site, suspects: suspects}
	if len(suspects) == 1 {
		s.user = first.Key.User
	}
	for _, suspect := range suspects {
		s.length += len(suspect.Failures)
		for i := max(0, len(suspect.Failures)-recentFailures); i < len(suspect.Failures); i++ {
			s.recent = append(s.recent, entry{&suspect.Failures[i], suspect.Key, i})
		}
	}
	if s.user == "" {
		slices.SortStableFunc(s.recent, func(a, b entry) int { return cmp.Compare(a.At, b.At) })
	}
	s.count()
	return s
}

func (s *streak) count() {
	// A task's retries tell no more of the pilot than its first attempt did.
	counted := map[TaskID]bool{}
	for _, e := range s.recent {
		if !counted[e.Task] || s.score == 0 {
			s.score = min(s.score+1, maxScore)
		}
		counted[e.Task] = true
		s.peak = max(s.peak, s.score)
		s.score >>= e.Successes
		s.ran = max(s.ran, e.Ran)
	}
}

func (s *streak) last() entry { return s.recent[len(s.recent)-1] }

// all yields every failure, and not only the recent ones.
func (s *streak) all(yield func(*Failure) bool) {
	for _, suspect := range s.suspects {
		for i := range suspect.Failures {
			if !yield(&suspect.Failures[i]) {
				return
			}
		}
	}
}

// probe returns the failure that was last probed, or nil if there has been no test.
func (s *streak) probe() (latest *Failure) {
	for f := range s.all {
		if f.Probe == nil {
			continue
		}
		if latest == nil || f.Probe.Number > latest.Probe.Number {
			latest = f
		}
	}
	return latest
}

// streaksOf groups the suspects of one pilot.
func (r *review) streaksOf(suspects []*Suspect) (streaks []*streak) {
	pilot := r.pilot(suspects[0].Key.Pilot)
	var unbroken []*Suspect
	var apart []*streak
	for _, suspect := range suspects {
		own := newStreak(suspect)
		r.scores[suspect.Key] = own.score
		if own.last().Successes > 0 || own.last().At < pilot.LastSuccess.At {
			streaks = append(streaks, own)
			continue
		}
		r.scores[Key{Pilot: pilot.ID}] += own.score
		unbroken = append(unbroken, suspect)
		apart = append(apart, own)
	}
	if len(unbroken) >= manyUsers {
		return append(streaks, newStreak(unbroken...))
	}
	return append(streaks, apart...)
}

// countSteps counts the steps to which a streak's recent failures belong, up to manySteps.
func (r *review) countSteps(s *streak) int {
	steps := map[StepID]bool{}
	for _, e := range s.recent {
		step, known := r.pool.Step(e.Task)
		if !known {
			step.ID.Job = e.Task.Job
		}
		steps[step.ID] = true
		if len(steps) == manySteps {
			break
		}
	}
	return len(steps)
}
