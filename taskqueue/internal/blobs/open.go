package blobs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"slices"
	"time"
)

// lateHolder is how long the rest are awaited once a majority lacks a file.
const lateHolder = 2 * time.Second

// Open returns the owner's file cid, checked against its CID, for the caller to
// close. If this replica lacks it or finds it damaged, it is fetched from
// another first.
func (s *Store) Open(ctx context.Context, owner, cid string) (*os.File, error) {
	k, err := newKey(owner, cid)
	if err != nil {
		return nil, err
	}
	return s.open(ctx, k)
}

func (s *Store) open(ctx context.Context, k key) (*os.File, error) {
	done, err := s.awaitTurn(ctx, k)
	if err != nil {
		return nil, err
	}
	defer done()
	file, err := s.openVerified(ctx, k)
	if !errors.Is(err, fs.ErrNotExist) {
		return file, err
	}
	if err := s.fetchFromAny(ctx, k); err != nil {
		return nil, err
	}
	file, err = os.Open(s.disk.path(k))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %s", ErrNotFound, k.cid)
	}
	return file, err
}

// awaitTurn lets one caller at a time check or fetch a file, so that a crowd
// does the work once.
func (s *Store) awaitTurn(ctx context.Context, k key) (done func(), err error) {
	for {
		s.mu.Lock()
		busy, taken := s.opening[k]
		if !taken {
			busy = make(chan struct{})
			s.opening[k] = busy
		}
		s.mu.Unlock()
		if !taken {
			return func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(s.opening, k)
				close(busy)
			}, nil
		}
		select {
		case <-busy:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// fetchFromAny asks all peers at once, so that a frozen one delays nothing, and
// tries the holders in the order of their answers.
func (s *Store) fetchFromAny(ctx context.Context, k key) error {
	members := s.pool.Members()
	all := voters(members)
	peers := s.others(members)
	asking, cancel := context.WithCancel(ctx)
	defer cancel()
	answers := make(chan copyResult, len(peers))
	for _, p := range peers {
		s.spawn(func() {
			_, err := p.age(asking, k)
			answers <- copyResult{p.address, err}
		})
	}
	lacking := map[string]bool{s.pool.Self(): true}
	majorityLacks := func() bool {
		return len(slices.DeleteFunc(slices.Clone(all), func(voter string) bool { return !lacking[voter] })) >= majority(all)
	}
	var failures []error
	var late <-chan time.Time
	holderFailed := false // a peer has the file, and could not send it
asking:
	for range peers {
		if late == nil && majorityLacks() {
			late = time.After(lateHolder)
		}
		select {
		case answer := <-answers:
			err := answer.err
			if err == nil {
				err = s.fetch(ctx, s.peer(answer.address), k)
				if err == nil || errors.Is(err, ErrDiskFull) {
					return err
				}
				if !meansNoGoodCopy(err) {
					holderFailed = true
				}
			}
			lacking[answer.address] = meansNoGoodCopy(err)
			if !meansNoGoodCopy(err) {
				failures = append(failures, err)
			}
		case <-late:
			break asking
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	if holderFailed || !majorityLacks() {
		return noMajority("give "+k.cid, all, failures)
	}
	if _, err := os.Lstat(s.disk.path(k) + damagedSuffix); err == nil {
		return fmt.Errorf("%w: %s was damaged on the queue's disk, and no replica has a good copy", ErrNotFound, k.cid)
	}
	return fmt.Errorf("%w: %s", ErrNotFound, k.cid)
}

func meansNoGoodCopy(err error) bool {
	return errors.Is(err, ErrNotFound) || errors.Is(err, ErrWrongBytes)
}

// age says how long ago the peer's copy was last wanted.
func (p *peer) age(ctx context.Context, k key) (age time.Duration, err error) {
	err = p.do(ctx, request{method: http.MethodHead, path: "file/" + k.String(), patience: readPatience},
		func(header http.Header, _ io.Reader) (err error) {
			age, err = time.ParseDuration(header.Get(ageHeader))
			return err
		})
	return age, err
}

// fetch copies a file with its age, so that copying never extends its life.
func (s *Store) fetch(ctx context.Context, p *peer, k key) error {
	return p.do(ctx, request{method: http.MethodGet, path: "file/" + k.String(), patience: readPatience},
		func(header http.Header, content io.Reader) error {
			age, err := time.ParseDuration(header.Get(ageHeader))
			if err != nil {
				return err
			}
			if err := s.storeHere(ctx, k, content, age); err != nil {
				return err
			}
			s.fetched.Add(1)
			return nil
		})
}
