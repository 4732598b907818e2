package cache

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"time"

	"github.com/gaggle-sched/gaggle/cache/internal/transfer"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// peerStall is how long a peer may take over its answer, or over one chunk.
	peerStall = 10 * time.Second
)

// fromPeers completes the download, or returns ErrUnavailable. If the file is
// in storage, that error normally means that this pilot has the claim to read it.
func (d *download) fromPeers(ctx context.Context) error {
	for searches := 1; ; searches++ {
		s := search{download: d, failed: map[api.PilotID]bool{}, first: searches == 1}
		err := s.run(ctx)
		if !errors.Is(err, ErrUnavailable) || d.want.Storage != nil {
			return err
		}
		delay, again := filesource.SearchAgain(searches)
		if !again {
			if s.cause != nil {
				return fmt.Errorf("%w: %s (%s)", err, d.name, s.cause.Error())
			}
			return fmt.Errorf("%w: %s", err, d.name)
		}
		if err := sleepWithJitter(ctx, delay); err != nil {
			return err
		}
	}
}

// search carries out the steps of one filesource.Search.
type search struct {
	*download
	failed map[api.PilotID]bool // not to be tried again, whatever they state later
	cause  error                // the last failure
	first  bool                 // no search for this file has come before it
}

func (s *search) run(ctx context.Context) error {
	choice := filesource.NewSearch(time.Now(), s.want.Hints, s.want.Storage != nil)
	for {
		step := choice.Next(time.Now())
		switch step.Action {
		case filesource.Visit:
			status, err := s.visit(ctx, step.Holder)
			if err != nil || status == transfer.Sending {
				return err
			}
			switch {
			case status == transfer.Busy:
				choice.Busy(step.Holder)
			case s.mayRelayFrom(step.Holder.ID):
				choice.Unreachable(step.Holder)
			default:
				choice.Useless(step.Holder)
			}
		case filesource.Relay:
			if relay, ok := s.want.Relay(ctx, step.Holder.ID); ok {
				choice.Relayed(relay)
			}
		case filesource.Wait:
			if err := sleepWithJitter(ctx, step.Delay); err != nil {
				return err
			}
		case filesource.Find, filesource.Claim:
			holders, err := s.lookUp(ctx, step)
			if err != nil {
				return err
			}
			choice.Found(holders, rand.Shuffle)
		case filesource.ReadStorage, filesource.GiveUp:
			return ErrUnavailable
		}
	}
}

// mayRelayFrom says whether a holder was lately found unreachable, and another pilot can be asked to try it.
func (s *search) mayRelayFrom(holder api.PilotID) bool {
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	return s.want.Relay != nil && s.want.Storage == nil && s.cache.unreachable.Has(time.Now(), holder)
}

// lookUp asks the site's records for the file's holders.
func (s *search) lookUp(ctx context.Context, step filesource.Step) ([]dht.Holder, error) {
	c := s.cache
	if step.Action == filesource.Find {
		return c.overlay.Find(ctx, s.name)
	}
	// Other pilots can hear of the claim before this one hears that it is granted.
	c.setClaiming(s.shared, true)
	holders, err := c.overlay.Claim(ctx, s.name, step.Visited)
	if len(holders) > 0 {
		c.setClaiming(s.shared, false)
	}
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
	// Where packets are dropped, each of a holder's files would otherwise wait for a dial to fail.
	if s.first && s.mayRelayFrom(h.ID) {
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
	reached := false
	err = d.cache.overlay.Call(ctx, from, transfer.Protocol, func(s dht.Stream) error {
		reached = true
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
	if ctx.Err() == nil {
		d.cache.noteReached(from.ID, reached)
	}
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

func (c *Cache) noteReached(id api.PilotID, reached bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if reached {
		c.unreachable.Remove(id)
	} else {
		c.unreachable.Add(time.Now(), id)
	}
}

func (c *Cache) avoid(id api.PilotID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.avoided.Add(time.Now(), id)
}

func (c *Cache) avoids(id api.PilotID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.avoided.Has(time.Now(), id)
}

// sleepWithJitter waits for between half and all of a time, which keeps pilots from moving in step.
func sleepWithJitter(ctx context.Context, longest time.Duration) error {
	return backoff.Sleep(ctx, longest/2+rand.N(longest/2))
}
