package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
)

// A file below smallBytes is checked in memory before any disk sees it.
const smallBytes = 64 << 10

// Put stores content as the owner's file cid. It returns nil only once the bytes
// match the CID and a majority of the voters has them on disk. The other
// replicas get them in the background.
func (s *Store) Put(ctx context.Context, owner, cid string, content io.Reader) error {
	k, err := newKey(owner, cid)
	if err != nil {
		return err
	}
	start, small, err := readStart(k, content)
	if err != nil {
		return err
	}
	u := &upload{store: s, key: k, results: make(chan copyResult), asked: map[string]bool{}}
	u.round = s.newRound()
	defer u.round.end()
	if small {
		u.small = start
		u.offer(s.pool.Members())
		err = s.storeSmall(ctx, k, start)
	} else {
		if u.spool, err = s.disk.newSpool(); err != nil {
			return err
		}
		defer u.spool.release()
		u.offer(s.pool.Members())
		err = s.count(u.spool.store(ctx, k, io.MultiReader(bytes.NewReader(start), content), 0))
	}
	if err != nil {
		return err
	}
	return u.awaitMajority(ctx)
}

// readStart reads up to smallBytes. If that is all, it is checked.
func readStart(k key, content io.Reader) (start []byte, whole bool, err error) {
	if start, err = io.ReadAll(io.LimitReader(content, smallBytes)); err != nil {
		return nil, false, fmt.Errorf("receive %s: %w", k.cid, err)
	}
	if len(start) == smallBytes {
		return start, false, nil
	}
	sum := sha256.Sum256(start)
	return start, true, k.check(sum[:])
}

// storeSmall writes nothing if a good copy is here, as is usual for logs.
func (s *Store) storeSmall(ctx context.Context, k key, content []byte) error {
	if file, err := s.openVerified(ctx, k); err == nil {
		file.Close()
		if held, err := s.disk.hold([]key{k}, time.Now()); err != nil || held[0] {
			return err
		}
	}
	if err := take(ctx, s.disk.writers); err != nil {
		return err
	}
	defer func() { <-s.disk.writers }()
	return s.storeHere(ctx, k, bytes.NewReader(content), 0)
}

func (s *Store) storeHere(ctx context.Context, k key, content io.Reader, age time.Duration) error {
	spool, err := s.disk.newSpool()
	if err != nil {
		return err
	}
	defer spool.release()
	return s.count(spool.store(ctx, k, content, age))
}

func (s *Store) count(size int64, err error) error {
	if err == nil {
		s.stored.Add(1)
		s.storedBytes.Add(size)
	}
	return err
}

// upload is one Put's copying to the other replicas.
type upload struct {
	store *Store
	key   key
	small []byte // the content, unless there is a spool
	spool *spool

	round   *round
	asked   map[string]bool
	results chan copyResult
}

type copyResult struct {
	address string
	err     error
}

// offer starts a copy to each member that has had none.
func (u *upload) offer(members []cluster.Member) {
	for _, p := range u.store.others(members) {
		if u.asked[p.address] {
			continue
		}
		u.asked[p.address] = true
		if u.spool != nil {
			u.spool.retain()
		}
		u.store.spawn(func() {
			err := u.round.call(p, u.spool == nil, func(ctx context.Context) error { return u.send(ctx, p) })
			if u.spool != nil {
				u.spool.release()
			}
			if err != nil {
				notify(p.behind)
			}
			select {
			case u.results <- copyResult{p.address, err}:
			case <-u.round.ctx.Done():
			}
		})
	}
}

func (u *upload) send(ctx context.Context, p *peer) error {
	request := request{method: http.MethodPut, path: "file/" + u.key.String(), patience: writePatience, body: u.small}
	if u.spool != nil {
		request.stream = func(ctx context.Context) io.Reader { return &spoolReader{ctx: ctx, spool: u.spool} }
	}
	return p.do(ctx, request, nil)
}

func (u *upload) awaitMajority(ctx context.Context) error {
	answers := map[string]error{u.store.pool.Self(): nil}
	for {
		// The members may have changed during a long upload.
		members := u.store.pool.Members()
		u.offer(members)
		all := voters(members)
		var have int
		var failures []error
		for _, address := range all {
			if err, answered := answers[address]; err != nil {
				failures = append(failures, err)
			} else if answered {
				have++
			}
		}
		if have >= majority(all) {
			return nil
		}
		if len(all)-len(failures) < majority(all) {
			return noMajority("store "+u.key.cid, all, failures)
		}
		select {
		case result := <-u.results:
			answers[result.address] = result.err
		case <-ctx.Done():
			return fmt.Errorf("%w has stored %s yet: %w", ErrNoMajority, u.key.cid, ctx.Err())
		}
	}
}

func voters(members []cluster.Member) (addresses []string) {
	for _, member := range members {
		if member.Voter {
			addresses = append(addresses, member.Address)
		}
	}
	return addresses
}

func majority(voters []string) int { return len(voters)/2 + 1 }

// noMajority quotes the peers' errors without wrapping them, since a caller
// must not take a peer's ErrNotFound or ErrWrongBytes for the pool's answer.
func noMajority(action string, voters []string, failures []error) error {
	err := fmt.Errorf("%w could %s (%d of %d are needed): %s", ErrNoMajority, action, majority(voters), len(voters), joinTexts(failures))
	if slices.ContainsFunc(failures, func(err error) bool { return errors.Is(err, ErrDiskFull) }) {
		return fmt.Errorf("%w: %w", ErrDiskFull, err)
	}
	return err
}

func joinTexts(failures []error) string {
	if len(failures) == 0 {
		return "this replica is not a voter of a pool yet"
	}
	text := failures[0].Error()
	for _, err := range failures[1:] {
		text += "; " + err.Error()
	}
	return text
}
