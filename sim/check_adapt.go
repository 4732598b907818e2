package sim

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file checks checkpoints, chunks, tasks for each file, and temp files.

// kept returns the checkpoint that the queue holds for a task, or nil.
func (c *checker) kept(x *execution) *save {
	if files := c.status(x.id()).Checkpoint; len(files) > 0 {
		return c.world.saves[files[0].CID]
	}
	return nil
}

// saved checks at what the queue has made of an execution's checkpoint.
func (c *checker) saved(x *execution, reported *api.Checkpoint) {
	task := x.task()
	kept := c.kept(x)
	isOnlyAttempt := !x.step.Adapt.Backup && x.lease == task.lastLease
	mustBeKept := c.poolIsSound() && isOnlyAttempt && c.status(x.id()).State == api.TaskRunning
	isKept := kept != nil && kept.maker == x && kept.serial >= reported.Serial
	if mustBeKept && !isKept {
		c.violate("checkpoint", "checkpoint %d of %s is lost", reported.Serial, x.id())
	}
	if kept == nil || kept == task.saved {
		return
	}
	if kept.maker.lease < task.lastLease || (task.saved != nil && kept.before(task.saved)) {
		c.violate("checkpoint", "the queue keeps the stale checkpoint %d of lease %d for %s", kept.serial, kept.maker.lease, x.id())
	}
	task.saved = kept
	kept.accepted = true
	c.world.tally.advancedAt = c.world.now
}

func (s *save) before(other *save) bool {
	return cmp.Or(cmp.Compare(s.maker.lease, other.maker.lease), cmp.Compare(s.serial, other.serial)) < 0
}

// isFor says whether a checkpoint is of an execution's task, and of the same items or file.
func (s *save) isFor(x *execution) bool {
	return s.maker.id() == x.id() && (x.part == nil || *x.part == *s.maker.part)
}

// resumes checks the checkpoint from which an execution starts, if it has one.
func (c *checker) resumes(x *execution, from *save) {
	if from != nil && (!from.accepted || !from.isFor(x)) {
		c.violate("checkpoint", "%s starts from a checkpoint that the queue did not keep for it", x.id())
	}
	if c.backups[x.lease] {
		return // beside a backup, the first attempt goes on saving
	}
	if kept := c.kept(x); kept != nil && kept != from && kept.maker.lease < x.lease {
		c.violate("checkpoint", "%s does not start from its last checkpoint", x.id())
	}
}

// missed follows the queue in taking back the results whose temp files a task could not find.
func (c *checker) missed(cids []string) {
	for _, cid := range cids {
		maker := c.world.files[cid]
		if maker == nil || maker.task().committed != maker || c.status(maker.id()).State == api.TaskDone {
			continue
		}
		maker.task().committed = nil
		maker.remade = true
		c.world.tally.remade++
	}
}

// claims enters a part in its step's ledger when its task is first committed.
func (c *checker) claims(x *execution) {
	s := x.step
	p := x.part
	if s.parts == nil {
		s.parts = map[string][]*part{}
	}
	key := p.combination + "\x00" + p.file
	parts := s.parts[key]
	i, _ := slices.BinarySearchFunc(parts, p, func(a, b *part) int { return cmp.Compare(a.first, b.first) })
	overlapsEarlier := i > 0 && parts[i-1].last >= p.first
	overlapsLater := i < len(parts) && parts[i].first <= p.last
	switch {
	case s.Each != nil:
		if len(parts) > 0 {
			c.violate("parts", "%s is the second task for %s", x.id(), p.file)
		}
	case p.first < s.Split.Over.First || p.last < p.first || p.last > s.Split.Over.Last:
		c.violate("parts", "%s has the items %d..%d, which are out of range", x.id(), p.first, p.last)
	case overlapsEarlier || overlapsLater:
		c.violate("parts", "some of the items %d..%d of %s are in another committed chunk", p.first, p.last, x.id())
	}
	s.parts[key] = slices.Insert(parts, i, p)
	s.partsDone += p.last - p.first + 1
}

// matching lists the files that other steps have committed and that a glob
// matches. It returns false for a glob with variables, and for a plain name.
func (s *stepModel) matching(glob string) (names []string, known bool) {
	if strings.Contains(glob, "$") || !strings.Contains(glob, "*") {
		return nil, false
	}
	for _, name := range slices.Sorted(maps.Keys(s.job.steps)) {
		if other := s.job.steps[name]; other != s {
			names = append(names, other.made...)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool { return !doublestar.MatchUnvalidated(glob, name) }), true
}

// undone says how many tasks, items or files of a step have never been committed.
func (s *stepModel) undone() int64 {
	combinations := int64(1)
	for _, axis := range s.For {
		if r := axis.Range; r != nil {
			combinations *= r.Last - r.First + 1
		} else {
			combinations *= int64(len(axis.Rows))
		}
	}
	if s.Split != nil {
		return combinations*(s.Split.Over.Last-s.Split.Over.First+1) - s.partsDone
	} else if s.Each != nil {
		if files, known := s.matching(s.Each.Glob); known {
			return combinations*int64(len(files)) - s.partsDone
		}
	}
	return int64(len(s.tasks) - s.committed)
}

// whole checks, of each job that is done, that no item or file was left out.
func (c *checker) whole() {
	for _, j := range c.world.submitted {
		if status, _ := c.world.queue.state.Summary(j.id); status.State != api.JobDone { // resultsStand tells of a job that is gone
			continue
		}
		for i := range j.Job.Job.Steps {
			s := j.steps[j.Job.Job.Steps[i].Name]
			if n := s.undone(); n != 0 {
				c.violate("parts", "job %d is done, and step %s has left out %d items, files or tasks", j.id, s.Name, n)
			}
			if len(s.Inputs) == 0 || len(s.Inputs[0].Steps) > 0 || s.Grows() {
				continue
			}
			files, _ := s.matching(s.Inputs[0].From)
			for _, task := range s.tasks {
				if x := task.committed; x != nil && x.read < len(files) {
					c.violate("parts", "%s has gathered %d of %d files", x.id(), x.read, len(files))
				}
			}
		}
	}
}
