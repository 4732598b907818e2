package admission

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// A small submission has a body of up to smallBodyBytes, and takes up to smallCheckBytes to decode and check.
const (
	smallBodyBytes  = 256 << 10
	smallCheckBytes = 4 << 20
)

// ErrTooLarge says that a job takes more memory to check than the replicas have for that.
var ErrTooLarge = errors.New("the pool cannot hold the job")

// Checker bounds the memory of the submissions that are being read and checked. Small ones are
// checked side by side, and never wait for a large one. Large ones go one at a time, with users in turn.
type Checker struct {
	bodies, small, large *semaphore.Weighted

	mu sync.Mutex
	// turns lets each user have one large submission under way. It has an entry for each user who has made one.
	turns map[string]*semaphore.Weighted
}

// NewChecker returns one for a replica with so much memory.
func NewChecker(memoryBytes int64) *Checker {
	return &Checker{
		bodies: semaphore.NewWeighted(max(2*api.MaxJobBytes, memoryBytes/100*percentForBodies)),
		small:  semaphore.NewWeighted(max(smallCheckBytes, memoryBytes/100*percentForSmallChecks)),
		large:  semaphore.NewWeighted(1),
		turns:  map[string]*semaphore.Weighted{},
	}
}

// Submission is one on its way in.
type Submission struct {
	User string
	// BodyBytes is negative if it is not known.
	BodyBytes int64
	Read      func() ([]byte, error)
	Decode    func([]byte) (*state.Submit, error)
	// MemoryBytes returns the memory of the smallest replica, which will have to repeat the check.
	MemoryBytes func() int64

	releases []func()
}

// Release gives back the memory that a submission has been lent. Call it once the job is in the log, or refused.
func (s *Submission) Release() {
	for _, release := range slices.Backward(s.releases) {
		release()
	}
	s.releases = nil
}

func (s *Submission) acquire(ctx context.Context, from *semaphore.Weighted, amount int64) error {
	err := from.Acquire(ctx, amount)
	if err == nil {
		s.releases = append(s.releases, func() { from.Release(amount) })
	}
	return err
}

// Check reads, decodes and checks a submission. It returns the job also with an error, if that could be decoded.
func (c *Checker) Check(ctx context.Context, s *Submission) (*state.Submit, error) {
	hasLargeBody := s.BodyBytes < 0 || s.BodyBytes > smallBodyBytes
	if hasLargeBody {
		if err := c.awaitRoomForBody(ctx, s); err != nil {
			return nil, err
		}
	}
	data, err := s.Read()
	if err != nil {
		return nil, err
	}
	decoded := decodedBytes(data)
	if decoded < smallCheckBytes {
		submit, err := c.checkSmall(ctx, s, data, decoded)
		if !errors.Is(err, graph.ErrTooLarge) {
			return submit, err
		}
	}
	if !hasLargeBody {
		if err := s.acquire(ctx, c.turnOf(s.User), 1); err != nil {
			return nil, err
		}
	}
	return c.checkLarge(ctx, s, data, decoded)
}

func (c *Checker) turnOf(user string) *semaphore.Weighted {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.turns[user] == nil {
		c.turns[user] = semaphore.NewWeighted(1)
	}
	return c.turns[user]
}

func (c *Checker) awaitRoomForBody(ctx context.Context, s *Submission) error {
	if err := s.acquire(ctx, c.turnOf(s.User), 1); err != nil {
		return err
	}
	if s.BodyBytes < 0 {
		return s.acquire(ctx, c.bodies, api.MaxJobBytes)
	}
	return s.acquire(ctx, c.bodies, min(s.BodyBytes, api.MaxJobBytes))
}

func (c *Checker) checkSmall(ctx context.Context, s *Submission, data []byte, decoded int64) (*state.Submit, error) {
	if err := c.small.Acquire(ctx, smallCheckBytes); err != nil {
		return nil, err
	}
	submit, err := s.Decode(data)
	if err == nil {
		err = submit.CheckWithin(graph.Allowance{Bytes: smallCheckBytes - decoded, Brief: true})
	}
	var kept int64
	if err == nil {
		kept = min(submit.Holding().MemoryBytes, smallCheckBytes)
		s.releases = append(s.releases, func() { c.small.Release(kept) })
	}
	c.small.Release(smallCheckBytes - kept)
	return submit, err
}

func (c *Checker) checkLarge(ctx context.Context, s *Submission, data []byte, decoded int64) (*state.Submit, error) {
	memory := s.MemoryBytes()
	allowed := memory / 100 * percentForLargeCheck
	tooLarge := fmt.Errorf("%w: checking it takes more than the %s that a replica with %s has for that: "+
		"split it, declare folders in place of many files, or ask an admin for replicas with more memory", ErrTooLarge, size(allowed), size(memory))
	if decoded > allowed {
		return nil, tooLarge
	}
	if err := s.acquire(ctx, c.large, 1); err != nil {
		return nil, err
	}
	submit, err := s.Decode(data)
	if err == nil {
		err = submit.CheckWithin(graph.Allowance{Bytes: allowed - decoded})
	}
	if errors.Is(err, graph.ErrTooLarge) {
		err = tooLarge
	}
	return submit, err
}

// decodedBytes estimates from above what a submission's JSON takes once it is decoded, and its templates
// are parsed. Three bytes of it can stand for a step, which takes a thousand times as many.
func decodedBytes(data []byte) int64 {
	const (
		perStep, perObject, perItem, perVariable = 3072, 320, 64, 80
		// The steps and files are in {"job": {"steps": [...], "files": [...]}}.
		jobDepth, listDepth = 2, 3
	)
	total := 4*len(data) + perVariable*(bytes.Count(data, []byte("$"))+bytes.Count(data, []byte(`\u0024`)))
	depth := 0
	inFiles := false
	for i := 0; i < len(data); i++ {
		switch data[i] {
		case '"':
			if depth == jobDepth {
				inFiles = bytes.HasPrefix(data[i:], []byte(`"files"`))
			}
			i = endOfString(data, i)
		case '{':
			total += perObject
			depth++
		case '[', ',':
			total += perItem
			if data[i] == '[' {
				depth++
			}
			if depth == listDepth && !inFiles {
				total += perStep
			}
		case '}', ']':
			depth--
		}
	}
	return int64(total)
}

// endOfString returns the position of the quote that closes the one at start.
func endOfString(data []byte, start int) int {
	i := start + 1
	for ; i < len(data) && data[i] != '"'; i++ {
		if data[i] == '\\' {
			i++
		}
	}
	return i
}
