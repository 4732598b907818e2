package blobs

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	holdBatch = 4096
	// lateAnswer is how long the rest are awaited once a majority has answered.
	lateAnswer = 250 * time.Millisecond
)

// Missing returns, in their order, the CIDs that a majority of the voters is not
// known to have. The others need no upload, and Sweep spares them for another
// grace period. It looks at names only: damage is found when a file is read.
func (s *Store) Missing(ctx context.Context, owner string, cids []string) ([]string, error) {
	keys, err := newKeys(owner, cids)
	if err != nil {
		return nil, err
	}
	var missing []string
	for batch := range slices.Chunk(keys, holdBatch) {
		safe, err := s.holdOnMajority(ctx, batch)
		if err != nil {
			return nil, err
		}
		for i, k := range batch {
			if !safe[i] {
				missing = append(missing, k.cid)
			}
		}
	}
	return missing, nil
}

func newKeys(owner string, cids []string) (keys []key, err error) {
	keys = make([]key, len(cids))
	for i, cid := range cids {
		if keys[i], err = newKey(owner, cid); err != nil {
			return nil, err
		}
	}
	return keys, CheckOwner(owner)
}

type holdResult struct {
	address string
	held    []bool
	err     error
}

func (s *Store) holdOnMajority(ctx context.Context, keys []key) ([]bool, error) {
	members := s.pool.Members()
	all := voters(members)
	peers := s.others(members)
	now := time.Now()
	round := s.newRound()
	defer round.end()
	results := make(chan holdResult, len(peers)+1)
	for _, p := range peers {
		s.spawn(func() {
			result := holdResult{address: p.address}
			result.err = round.call(p, true, func(ctx context.Context) (err error) {
				result.held, err = p.hold(ctx, keys, now)
				return err
			})
			results <- result
		})
	}
	held, err := s.disk.hold(keys, now)
	results <- holdResult{s.pool.Self(), held, err}

	copies := make([]int, len(keys))
	safe := make([]bool, len(keys))
	var failures []error
	var late <-chan time.Time
	answered := 0
	waiting := len(all)
	for answered+waiting >= majority(all) {
		if answered >= majority(all) {
			undecided := func(n int) bool { return n < majority(all) && n+waiting >= majority(all) }
			if !slices.ContainsFunc(copies, undecided) {
				return safe, nil
			}
			if late == nil {
				late = time.After(lateAnswer)
			}
		}
		select {
		case result := <-results:
			if !slices.Contains(all, result.address) {
				continue
			}
			waiting--
			if result.err != nil {
				failures = append(failures, result.err)
				continue
			}
			answered++
			for i, held := range result.held {
				if held {
					copies[i]++
					safe[i] = copies[i] >= majority(all)
				}
			}
		case <-late:
			return safe, nil
		case <-ctx.Done():
			return nil, fmt.Errorf("%w has answered yet: %w", ErrNoMajority, ctx.Err())
		}
	}
	return nil, noMajority("look for files", all, failures)
}

// hold sends the time of the question, because a sweep compares it with a job's
// end, which is by the leader's clock. The first release ignores it.
func (p *peer) hold(ctx context.Context, keys []key, now time.Time) ([]bool, error) {
	var list strings.Builder
	for _, k := range keys {
		list.WriteString(k.cid + "\n")
	}
	answer := make([]byte, len(keys))
	path := fmt.Sprintf("hold/%s?at=%d", keys[0].owner, now.UnixNano())
	err := p.do(ctx, request{method: http.MethodPost, path: path, patience: writePatience, body: []byte(list.String())},
		func(_ http.Header, body io.Reader) error {
			_, err := io.ReadFull(body, answer)
			return err
		})
	held := make([]bool, len(keys))
	for i := range held {
		held[i] = answer[i] == 1
	}
	return held, err
}
