package cache

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/cache/internal/transfer"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// peerStall is how long a peer may take over its answer, or over one chunk.
	peerStall = 10 * time.Second
	// avoidFor is how long a peer that died or stalled is not worth trying if storage will do.
	avoidFor   = 30 * time.Second
	maxAvoided = 1 << 10
	// maxVisits bounds the holders that one search tries in vain.
	maxVisits = dht.MaxVisited / 2
	// busyPatience bounds the wait for holders that are all busy.
	busyPatience = 30 * time.Minute
	// searches is how often a file that only pilots have is looked for. Its
	// record may be on its way, or its holder may be stalled for a moment.
	searches = 4
)

// fromPeers completes the download, or returns ErrUnavailable. If the file is
// in storage, that error normally means that this pilot has the claim to read it.
func (d *download) fromPeers(ctx context.Context) error {
	for attempt := 1; ; attempt++ {
		s := search{download: d, failed: map[api.PilotID]bool{}, busy: map[api.PilotID]int{}}
		err := s.run(ctx)
		if !errors.Is(err, ErrUnavailable) || d.want.Storage != nil {
			return err
		}
		if attempt == searches {
			if s.cause != nil {
				return fmt.Errorf("%w: %s (%s)", err, d.name, s.cause.Error())
			}
			return fmt.Errorf("%w: %s", err, d.name)
		}
		if err := sleepWithJitter(ctx, 100*time.Millisecond, attempt); err != nil {
			return err
		}
	}
}

// search is one pass over a file's holders.
type search struct {
	*download
	visited []dht.Holder         // those tried in vain
	failed  map[api.PilotID]bool // not to be tried again, whatever they state later
	busy    map[api.PilotID]int  // how often each has said so
	cause   error                // the last failure
}

func (s *search) run(ctx context.Context) error {
	var holders []dht.Holder
	for _, hint := range s.want.Hints[:min(len(s.want.Hints), dht.MaxHolders)] {
		holders = append(holders, dht.Holder{Peer: hint})
	}
	giveUp := time.Now().Add(busyPatience)
	for round := 0; ; round++ {
		var busy []dht.Holder
		for _, h := range holders {
			// Newer holders are likelier to be free than the rest of this list.
			if len(busy) == 2 {
				break
			}
			switch status, err := s.visit(ctx, h); {
			case err != nil:
				return err
			case status == transfer.Sending:
				return nil
			case status == transfer.Busy:
				s.busy[h.ID]++
				busy = append(busy, h)
			default:
				s.visited = append(s.visited, h)
			}
		}
		if len(busy) > 0 {
			if err := sleepWithJitter(ctx, time.Millisecond, round); err != nil {
				return err
			}
		}
		if len(s.visited) >= maxVisits || (len(busy) > 0 && time.Now().After(giveUp)) {
			return ErrUnavailable
		}
		var err error
		if holders, err = s.locate(ctx, busy); err != nil {
			return err
		}
		if len(holders) == 0 {
			return ErrUnavailable
		}
	}
}

// locate returns the holders still worth a visit, the most promising first.
func (s *search) locate(ctx context.Context, busy []dht.Holder) (holders []dht.Holder, err error) {
	c := s.cache
	if s.want.Storage != nil && len(busy) == 0 {
		// Other pilots can hear of the claim before this one hears that it is granted.
		c.setClaiming(s.shared, true)
		if holders, err = c.overlay.Claim(ctx, s.name, s.visited); len(holders) > 0 {
			c.setClaiming(s.shared, false)
		}
	} else {
		holders, err = c.overlay.Find(ctx, s.name)
		holders = dht.Unvisited(holders, s.visited)
		holders = append(holders, dht.Unvisited(busy, holders)...)
	}
	rand.Shuffle(len(holders), func(i, j int) { holders[i], holders[j] = holders[j], holders[i] })
	slices.SortStableFunc(holders, func(a, b dht.Holder) int {
		return cmp.Or(cmp.Compare(a.Lease, b.Lease), cmp.Compare(s.busy[a.ID], s.busy[b.ID]))
	})
	return holders, err
}

// visit tries one holder, and waits if that is reading the file from storage.
// Sending means that the download is complete, and Missing that the holder is
// of no use. An error ends the search.
func (s *search) visit(ctx context.Context, h dht.Holder) (transfer.Status, error) {
	c := s.cache
	if s.failed[h.ID] || h.ID == c.overlay.Self().ID {
		return transfer.Missing, nil
	}
	if s.want.Storage != nil && c.avoids(h.ID) {
		return transfer.Missing, nil
	}
	for {
		resumed := s.written > 0
		status, err := s.receive(ctx, h.Peer)
		switch {
		case err == nil && status == transfer.Fetching:
			continue
		case err == nil || isDiskError(err):
			return status, err
		case ctx.Err() != nil:
			return 0, ctx.Err()
		case errors.Is(err, ErrCorrupt):
			if err := s.restart(); err != nil {
				return 0, err
			}
			if resumed {
				continue // The wrong bytes may have been the previous holder's.
			}
			s.reportCorruption(ctx, h.Peer)
		default:
			c.avoid(h.ID)
		}
		c.log.Debug("passing over a holder", "file", s.name, "peer", h.ID, "cause", err)
		s.failed[h.ID] = true
		s.cause = fmt.Errorf("pilot %s: %w", h.ID, err)
		return transfer.Missing, nil
	}
}

// receive asks a peer for the rest of the file.
func (d *download) receive(ctx context.Context, from dht.Peer) (status transfer.Status, err error) {
	err = d.cache.overlay.Call(ctx, from, transfer.Protocol, func(s dht.Stream) error {
		extend := func() error { return s.SetDeadline(time.Now().Add(d.cache.peerStall)) }
		_ = s.SetDeadline(time.Now().Add(fetchingWait + d.cache.peerStall))
		request := transfer.Request{Name: d.name, Resume: transfer.Resume{Sum: d.sum, Offset: d.written}}
		if err := transfer.WriteRequest(s, request); err != nil {
			return err
		}
		header, err := transfer.ReadHeader(s)
		status = header.Status
		if err != nil || status != transfer.Sending {
			return err
		}
		if err := d.accept(header); err != nil {
			return err
		}
		// A whole chunk must come in time, or a trickle could hold the download for ever.
		due := d.written
		err = copyChunks(io.LimitReader(s, d.size-d.written), func() error {
			if d.written < due {
				return nil
			}
			due = d.written + chunkSize
			return extend()
		}, d.write)
		if err != nil {
			return err
		}
		return d.check()
	})
	return status, err
}

// accept readies the download for the bytes that a header announces.
func (d *download) accept(h transfer.Header) error {
	switch {
	case h.Offset != 0 && (h.Offset != d.written || h.Sum != d.sum), h.Sum == [len(h.Sum)]byte{}:
		return transfer.ErrMalformed
	case d.want.CID != "" && h.Sum != d.sum, d.want.Size > 0 && h.Size != d.want.Size:
		return fmt.Errorf("%w: the holder offers %s of %d bytes", ErrCorrupt, d.hash.cid(h.Sum), h.Size)
	}
	d.sum = h.Sum
	d.size = h.Size
	d.cache.reserve(d.name, h.Size)
	if h.Offset == 0 {
		return d.restart()
	}
	return nil
}

// reportCorruption has a holder check its copy. Holders do not hash what they send,
// since the receiver must anyway.
func (d *download) reportCorruption(ctx context.Context, to dht.Peer) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_ = d.cache.overlay.Call(ctx, to, transfer.Protocol, func(s dht.Stream) error {
		return transfer.WriteRequest(s, transfer.Request{Name: d.name, Resume: transfer.Resume{Check: true}})
	})
}

func (c *Cache) avoid(id api.PilotID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	maps.DeleteFunc(c.avoided, func(_ api.PilotID, until time.Time) bool { return now.After(until) })
	if len(c.avoided) < maxAvoided {
		c.avoided[id] = now.Add(avoidFor)
	}
}

func (c *Cache) avoids(id api.PilotID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Before(c.avoided[id])
}

// sleepWithJitter waits for first, doubled with each attempt up to a second, less a
// random part that keeps a crowd of pilots from moving in step.
func sleepWithJitter(ctx context.Context, first time.Duration, attempt int) error {
	longest := backoff.Doubling{First: first, Max: time.Second}.Delay(attempt)
	return backoff.Sleep(ctx, longest/2+rand.N(longest/2))
}
