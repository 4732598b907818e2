package taskqueue

import (
	"context"
	"errors"
	"math"
	"net/http"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// This file lets requests and jobs in, as far as package admission allows.

// percentForHeap is the part of a replica's memory near which the garbage collector works harder, rather than let the heap double.
const percentForHeap = 70

// measureMemory sizes what depends on this replica's memory. GOMEMLIMIT can only lower that.
func (s *server) measureMemory(given int64) {
	s.memoryBytes = given
	if given == 0 {
		s.memoryBytes = admission.MemoryBytes()
		heap := min(s.memoryBytes/100*percentForHeap, debug.SetMemoryLimit(-1))
		debug.SetMemoryLimit(heap)
		s.memoryBytes = min(s.memoryBytes, (heap/percentForHeap)*100)
	}
	s.throttle = admission.NewThrottle(s.memoryBytes)
	s.checker = admission.NewChecker(s.memoryBytes)
}

// throttled counts a call against its token and its user. Pilots are never held up, since a whole site shares one token.
func (c *call) throttled() error {
	if c.grant.Role == api.RolePilot {
		return nil
	}
	request := admission.Request{
		Token: c.grant.Name, User: c.grant.User, BodyBytes: c.request.ContentLength,
		IsFile: strings.HasSuffix(c.request.Pattern, "/{cid}"),
	}
	wait, err := c.server.throttle.Enter(request, time.Now())
	if err != nil {
		c.writer.Header().Set("Retry-After", "1")
		return refuse(http.StatusTooManyRequests, "%v", err)
	}
	c.atEnd = append(c.atEnd, func() { c.server.throttle.Leave(request) })
	if wait > 0 {
		return backoff.Sleep(c.ctx, wait)
	}
	return nil
}

func (c *call) end() {
	for _, do := range slices.Backward(c.atEnd) {
		do()
	}
}

// checkSubmission reads a job and checks it, in bounded memory.
func (c *call) checkSubmission() (*state.Submit, error) {
	submission := &admission.Submission{
		User: c.grant.User, BodyBytes: c.request.ContentLength,
		Read:        func() ([]byte, error) { return c.body(api.MaxJobBytes) },
		MemoryBytes: func() int64 { return c.scheduler.room(c.ctx).MemoryBytes },
		Decode: func(data []byte) (*state.Submit, error) {
			s, err := decode[api.Submission](data)
			return &state.Submit{Owner: c.grant.User, Key: s.Key, Review: s.Review, Job: s.Job}, err
		},
	}
	c.atEnd = append(c.atEnd, submission.Release)
	submit, err := c.server.checker.Check(c.ctx, submission)
	if _, isInvalid := errors.AsType[*graph.Error](err); isInvalid {
		return nil, refuse(http.StatusBadRequest, "%v", err)
	}
	if errors.Is(err, admission.ErrTooLarge) {
		c.discardAtEnd(submit)
		return nil, refuse(http.StatusRequestEntityTooLarge, "%v", err)
	}
	return submit, err
}

// admitJob puts a job in the log if its owner's quotas and the replicas' memory allow it.
func (c *call) admitJob(submit *state.Submit) (result state.Result, err error) {
	s := c.server
	room := c.scheduler.room(c.ctx)
	job := submit.Holding()
	check := func(own, all state.Holding) (refusal error) {
		s.machine.read(func(st *state.State) {
			if st.IsRepeat(submit, c.requestID()) {
				return
			}
			account := s.account(st, submit.Owner, own, all, room)
			refusal = account.CheckJob(job)
			if st.Level > 1 {
				submit.LimitGrowth(account.RoomToGrow(job))
			}
		})
		return refusal
	}
	refusal := c.scheduler.ledger.Admit(submit.Owner, job, check, func() {
		// The job counts as on its way until the log has settled it, even if its sender has gone.
		c.ctx = context.WithoutCancel(c.ctx)
		result, err = c.propose(state.Command{Submit: submit})
	})
	if refusal != nil {
		c.discardAtEnd(submit)
		return result, refuse(http.StatusConflict, "%v", refusal)
	}
	return result, err
}

func (s *server) account(st *state.State, user string, own, all state.Holding, room admission.Room) admission.Account {
	account := admission.Account{Quota: st.QuotaOf(user), Room: room, AllMemoryBytes: all.MemoryBytes, Shared: st.IsShared()}
	account.QueuedTasks = own.Tasks
	account.MemoryBytes = own.MemoryBytes
	account.StoredBytes = s.files.StoredBytes(user)
	return account
}

// maxDiscarded bounds the files of a refused job that are deleted at once. The hourly sweep deletes any others.
const maxDiscarded = 100_000

// discardAtEnd has the uploaded files of a refused job deleted, once the call no longer claims them.
func (c *call) discardAtEnd(submit *state.Submit) {
	if submit == nil {
		return
	}
	var cids []string
	for _, file := range submit.Job.Files {
		if len(cids) < maxDiscarded && c.server.files.Has(submit.Owner, file.CID) {
			cids = append(cids, file.CID)
		}
	}
	c.atEnd = append(c.atEnd, func() {
		_ = c.server.discard(context.WithoutCancel(c.ctx), submit.Owner, cids) // the hourly sweep deletes what this does not
	})
}

func (s *server) discard(ctx context.Context, owner string, cids []string) error {
	if len(cids) == 0 {
		return nil
	}
	defer s.files.ExcludeClaims()()
	_, err := s.propose(ctx, &state.Command{Discard: &state.Discard{Owner: owner, CIDs: cids}})
	return err
}

// ownRoom is what this replica has.
func (s *server) ownRoom() admission.Room {
	return admission.Room{MemoryBytes: s.memoryBytes, DiskBytes: min(s.files.Stats().FreeBytes, math.MaxInt64/4)}
}
