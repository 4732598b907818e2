package state

import (
	"cmp"
	"iter"
	"maps"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
)

// This file keeps the users' quotas, and says what each user holds. Apply enforces no quota: the
// leader refuses a job before it is in the log, and logs a Restraint for a user who has passed one.

const (
	// The quotas of a pool in which no admin has set a default.
	defaultQuotaTasks = 100_000_000
	defaultQuotaBytes = 10 << 40
)

// quota holds what an admin has set. A field that is nil follows the default.
type quota struct {
	Tasks *int64 `cbor:"1,keyasint,omitempty"`
	Bytes *int64 `cbor:"2,keyasint,omitempty"`
}

// QuotaChange is an api.QuotaChange in the log.
type QuotaChange struct {
	User  string `cbor:"1,keyasint"`
	Reset bool   `cbor:"2,keyasint,omitempty"`
	Tasks *int64 `cbor:"3,keyasint,omitempty"`
	Bytes *int64 `cbor:"4,keyasint,omitempty"`
}

func (s *State) setQuota(c *QuotaChange) Result {
	quotas := map[string]quota{}
	maps.Copy(quotas, s.Quotas)
	if c.Reset {
		delete(quotas, c.User)
	}
	if c.Tasks != nil || c.Bytes != nil {
		quotas[c.User] = quota{Tasks: cmp.Or(c.Tasks, quotas[c.User].Tasks), Bytes: cmp.Or(c.Bytes, quotas[c.User].Bytes)}
	}
	s.Quotas = quotas
	return Result{Count: 1}
}

// QuotaOf returns a user's bounds and problem, without what is used.
func (s *State) QuotaOf(user string) api.Quota {
	own := s.Quotas[user]
	usual := s.Quotas[api.DefaultQuota]
	return api.Quota{
		User: user, Problem: s.Restraints[user].Reason,
		Tasks: *cmp.Or(own.Tasks, usual.Tasks, new(int64(defaultQuotaTasks))),
		Bytes: *cmp.Or(own.Bytes, usual.Bytes, new(int64(defaultQuotaBytes))),
	}
}

// Users lists those who have a token, a job or a quota, or have had a job.
func (s *State) Users() []string {
	users := slices.AppendSeq(slices.Collect(maps.Keys(s.shares)), maps.Keys(s.Quotas))
	for _, grant := range s.tokens {
		users = append(users, grant.User)
	}
	slices.Sort(users)
	return slices.DeleteFunc(slices.Compact(users), func(user string) bool { return user == "" || user == api.DefaultQuota })
}

// IsShared says whether more than one user can submit jobs.
func (s *State) IsShared() bool {
	first := ""
	for _, grant := range s.tokens {
		first = cmp.Or(first, grant.User)
		if grant.User != "" && grant.User != first {
			return true
		}
	}
	return len(s.Identities) > 0
}

// Holding is what some jobs take of a replica.
type Holding struct {
	// Tasks counts those that have not ended.
	Tasks       int64
	MemoryBytes int64
}

// Plus adds two holdings.
func (h Holding) Plus(other Holding) Holding {
	return Holding{Tasks: h.Tasks + other.Tasks, MemoryBytes: h.MemoryBytes + other.MemoryBytes}
}

// Holdings sums the jobs by owner. It takes time in proportion to the number of those that are not archived.
func (s *State) Holdings() map[string]Holding {
	holdings := map[string]Holding{}
	s.jobs.Scan(func(_ int64, j *job) bool {
		tasks := j.counts[waiting] + j.counts[ready] + j.counts[leased] + j.counts[running] + j.counts[held]
		bytes := j.graph.Bytes() + int64(len(j.growth.children))*graph.BytesPerGrownTask
		holdings[j.Owner] = holdings[j.Owner].Plus(Holding{Tasks: int64(tasks), MemoryBytes: bytes})
		return true
	})
	for owner, bytes := range s.archive.bytes {
		holdings[owner] = holdings[owner].Plus(Holding{MemoryBytes: bytes})
	}
	return holdings
}

// CheckWithin is Check with a bound on what that may take.
func (c *Submit) CheckWithin(allowed graph.Allowance) (err error) {
	c.graph, err = graph.CompileWithin(&c.Job, allowed)
	return err
}

// Holding returns what a job that has been checked will take at first.
func (c *Submit) Holding() Holding {
	h := Holding{MemoryBytes: c.graph.Bytes()}
	for i := range c.Job.Steps {
		if _, count := c.graph.Span(i); c.Job.Steps[i].Each == nil {
			h.Tasks += int64(count)
		}
	}
	return h
}

// LimitGrowth bounds the tasks that a job which has been checked may get while it runs, to what fits in so many bytes.
func (c *Submit) LimitGrowth(bytes int64) {
	most := int64(c.graph.Size()) + max(bytes, 0)/graph.BytesPerGrownTask
	grows := false
	for i := range c.Job.Steps {
		grows = grows || c.Job.Steps[i].Grows()
		if _, count := c.graph.Span(i); c.Job.Steps[i].Split != nil {
			most += int64(count) // each range starts as one task
		}
	}
	if grows && most < api.MaxTasksPerJob {
		c.MaxTasks = int(most)
	}
}

// maxTasks bounds the job's size as it grows.
func (j *job) maxTasks() int { return cmp.Or(j.MaxTasks, j.state.settings().MaxTasks) }

// IsRepeat says whether a submission, or the request that brings it, is in the log already.
func (s *State) IsRepeat(c *Submit, request string) bool {
	_, sameKey := s.jobByKey[jobKey{c.Owner, c.Key}]
	_, sameRequest := s.requests.results[request]
	return sameKey || sameRequest
}

// Restraint keeps some of a user's tasks from starting. Those that run go on, and their results are kept.
type Restraint struct {
	Scope  RestraintScope `cbor:"1,keyasint"`
	Reason string         `cbor:"2,keyasint"`
}

// RestraintScope says which tasks a Restraint keeps back.
type RestraintScope uint8

// The scopes of a restraint.
const (
	AllTasks RestraintScope = iota + 1
	// Growth covers the tasks that would add tasks to their job.
	Growth
	// GrowthAhead covers those only while tasks that were added earlier can still run.
	GrowthAhead
)

// Restrain replaces all restraints.
type Restrain struct {
	ByUser map[string]Restraint `cbor:"1,keyasint,omitempty"`
}

// revokeRestrainedDormant ends the dormant leases of an owner whose tasks may not start. A purged job's files
// stay while such a lease may bring a result, and the grant that would end it waits for those files to go.
func (s *State) revokeRestrainedDormant(owner string) {
	if s.Restraints[owner].Scope != AllTasks {
		return
	}
	for _, l := range s.leases.byID {
		isDormant := l.tenure == nil && l.job != nil
		if isDormant && l.job.Owner == owner && !l.isAwaited(s.now) {
			s.leases.revoke(l)
		}
	}
}

// restraint returns why the step's tasks may not start for what their owner holds, or "".
func (st *step) restraint() string {
	r, restrained := st.job.state.Restraints[st.job.Owner]
	if !restrained {
		return ""
	}
	if r.Scope == AllTasks || (r.Scope == Growth && st.spec.Split != nil) {
		return r.Reason
	}
	for next := range st.watchingSteps() {
		if r.Scope == Growth || next.counts[ready]+next.counts[leased]+next.counts[running]+next.counts[held] > 0 {
			return r.Reason
		}
	}
	return ""
}

// watchingSteps yields the steps that get a task for each of some files of this one's.
func (st *step) watchingSteps() iter.Seq[*step] {
	j := st.job
	return func(yield func(*step) bool) {
		for _, gate := range j.graph.Feeds(int(st.first)) {
			for parents := j.growth.watchers[gate]; len(parents) > 0; {
				next := j.stepOf(parents[0])
				if !yield(next) {
					return
				}
				ofThatStep, _ := slices.BinarySearch(parents, next.first+next.count)
				parents = parents[ofThatStep:]
			}
		}
	}
}

// Discard has each replica delete those of some uploaded files that no job refers to. It does not change the state.
type Discard struct {
	Owner string   `cbor:"1,keyasint"`
	CIDs  []string `cbor:"2,keyasint"`
}

// Files returns a view of the files to discard.
func (d *Discard) Files() Files {
	files := jobFiles{owner: d.Owner, records: new(recordTable)}
	for _, cid := range d.CIDs {
		files.inputs = append(files.inputs, api.File{CID: cid})
	}
	return Files{jobs: []jobFiles{files}}
}

// Bytes estimates the memory that the view from Files takes.
func (d *Discard) Bytes() (bytes int) {
	const bytesPerFile = 128
	for _, cid := range d.CIDs {
		bytes += bytesPerFile + len(cid)
	}
	return bytes
}
