package blobs

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
)

// A repair reads one peer's list of files and fetches what is not here. It runs
// when there is a reason: a start, a change of members, damage, or word from that
// peer that a copy did not arrive. An idle pool does next to nothing.
const (
	repairInterval = time.Hour // in case such word was lost
	repairFetches  = 8
	// The gap after a repair is gapFactor times its length, within these limits.
	gapFactor = 4
	minGap    = 250 * time.Millisecond
	maxGap    = 5 * time.Minute

	watchInterval = 250 * time.Millisecond
)

// retryDelays spaces out the repairs from a peer while they fail.
var retryDelays = backoff.Doubling{First: time.Second, Max: maxGap}

// notify leaves a signal in a channel of capacity one, unless one is waiting there.
func notify(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

func (s *Store) wantRepair() {
	for _, p := range s.others(s.pool.Members()) {
		notify(p.repairDue)
	}
}

// watchMembers gives each peer goroutines of its own, so that a frozen one delays no other.
func (s *Store) watchMembers() {
	watched := map[string]context.CancelFunc{}
	for {
		members := s.pool.Members()
		if !isMember(members, s.pool.Self()) {
			members = nil
		}
		for address, stop := range watched {
			if !isMember(members, address) {
				stop()
				delete(watched, address)
			}
		}
		for _, p := range s.others(members) {
			if watched[p.address] == nil {
				ctx, stop := context.WithCancel(s.ctx)
				watched[p.address] = stop
				// Nobody knows yet which of us has missed what.
				notify(p.repairDue)
				notify(p.behind)
				s.spawn(func() { s.keepRepairing(ctx, p) })
				s.spawn(func() { s.reportMissedFiles(ctx, p) })
			}
		}
		if backoff.Sleep(s.ctx, watchInterval) != nil {
			return
		}
	}
}

func isMember(members []cluster.Member, address string) bool {
	return slices.ContainsFunc(members, func(m cluster.Member) bool { return m.Address == address })
}

// reportMissedFiles lets a peer know, as soon as it answers, that it has missed a file.
func (s *Store) reportMissedFiles(ctx context.Context, p *peer) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.behind:
		}
		err := p.do(ctx, request{method: http.MethodPost, path: "behind", patience: readPatience, body: []byte(s.pool.Self())}, nil)
		if err != nil {
			notify(p.behind)
		}
		if backoff.Sleep(ctx, watchInterval) != nil {
			return
		}
	}
}

func (s *Store) serveBehind(_ http.ResponseWriter, r *http.Request) error {
	address, err := io.ReadAll(io.LimitReader(r.Body, 512))
	if isMember(s.pool.Members(), string(address)) {
		notify(s.peer(string(address)).repairDue)
	}
	return err
}

func (s *Store) keepRepairing(ctx context.Context, p *peer) {
	next := repairInterval
	failures := 0
	for {
		select {
		case <-ctx.Done():
			return
		case <-p.repairDue:
		case <-time.After(next):
		}
		began := time.Now()
		err := s.repairFrom(ctx, p)
		gap := min(max(gapFactor*time.Since(began), minGap), maxGap)
		if err == nil {
			next = repairInterval
			failures = 0
		} else {
			next = retryDelays.Delay(failures)
			failures++
			if errors.Is(err, errStalled) {
				gap = minGap // the time went into waiting, not into work
			}
			// Replicas that start together fail to reach each other at first.
			if next > 5*time.Second && ctx.Err() == nil {
				s.log.Warn("cannot fetch the files that this replica lacks", "error", err)
			}
		}
		if backoff.Sleep(ctx, gap) != nil {
			return
		}
	}
}

func (s *Store) repairFrom(ctx context.Context, p *peer) error {
	fetches, ctx := errgroup.WithContext(ctx)
	fetches.SetLimit(repairFetches)
	err := p.do(ctx, request{method: http.MethodGet, path: "list", patience: readPatience}, func(_ http.Header, list io.Reader) error {
		lines := bufio.NewScanner(list)
		for lines.Scan() && ctx.Err() == nil {
			if lines.Text() == lastLine {
				return nil
			}
			k, err := parseKey(lines.Text())
			if err != nil {
				return errors.New("its list of files is unreadable")
			}
			if !s.has(k) {
				fetches.Go(func() error { return s.repairFile(ctx, p, k) })
			}
		}
		return errors.Join(io.ErrUnexpectedEOF, lines.Err())
	})
	if fetchErr := fetches.Wait(); fetchErr != nil {
		return fetchErr
	}
	return err
}

func (s *Store) has(k key) bool {
	_, err := os.Lstat(s.disk.path(k))
	return err == nil
}

func (s *Store) repairFile(ctx context.Context, p *peer, k key) error {
	done, err := s.awaitTurn(ctx, k)
	if err != nil {
		return err
	}
	defer done()
	if s.has(k) {
		return nil
	}
	if cutoff, swept := s.swept.find(k); swept {
		var age time.Duration
		age, err = p.age(ctx, k)
		if err == nil && age > time.Since(cutoff) {
			return nil // the peer has yet to sweep it
		}
	}
	if err == nil {
		err = s.fetch(ctx, p, k)
	}
	if meansNoGoodCopy(err) {
		return nil
	}
	return err
}

// repairFromMajority fetches every acknowledged file, since each of them is on
// at least one voter of any majority.
func (s *Store) repairFromMajority(ctx context.Context) error {
	members := s.pool.Members()
	all := voters(members)
	peers := s.others(members)
	results := make(chan copyResult, len(peers))
	for _, p := range peers {
		go func() { results <- copyResult{p.address, s.repairFrom(ctx, p)} }()
	}
	var failed []error
	for range peers {
		if result := <-results; result.err != nil && slices.Contains(all, result.address) {
			failed = append(failed, result.err)
		}
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if len(all)-len(failed) < majority(all) {
		return noMajority("give their files", all, failed)
	}
	return nil
}

// CatchUp returns when the member at address, which may be this one, has every
// file acknowledged before the call. Call it for a new replica before it gets a
// vote, and for those that stay before one is removed.
func (s *Store) CatchUp(ctx context.Context, address string) error {
	if address == s.pool.Self() {
		return s.repairFromMajority(ctx)
	}
	if !isMember(s.pool.Members(), address) {
		return fmt.Errorf("%.300q is not a replica of this pool", address)
	}
	return s.peer(address).do(ctx, request{method: http.MethodPost, path: "repair", patience: readPatience}, func(_ http.Header, body io.Reader) error {
		lines := bufio.NewScanner(body)
		for lines.Scan() {
			if lines.Text() == lastLine {
				return nil
			} else if lines.Text() != "" {
				return errors.New(lines.Text())
			}
		}
		return errors.Join(io.ErrUnexpectedEOF, lines.Err())
	})
}

// serveRepair may take hours, and sends empty lines meanwhile as a sign of life.
// Its last line is the outcome.
func (s *Store) serveRepair(w http.ResponseWriter, r *http.Request) error {
	ended := make(chan error, 1)
	go func() { ended <- s.repairFromMajority(r.Context()) }()
	for {
		select {
		case err := <-ended:
			if err != nil {
				fmt.Fprintln(w, err)
			} else {
				fmt.Fprintln(w, lastLine)
			}
			return nil
		case <-time.After(time.Second):
			fmt.Fprintln(w)
			_ = http.NewResponseController(w).Flush() // a broken connection ends the context
		}
	}
}
