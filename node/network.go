package node

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// queuePatience is short, since the core retries with fresher news.
	queuePatience = time.Second
	// A new pilot tries this long to reach a queue that takes no connection, and one that does.
	absentPatience   = 30 * time.Second
	slowPatience     = 5 * time.Minute
	maxRegisterPause = 8 * time.Second
	// See joinOverlay.
	promptJoins  = 32
	maxContacts  = 32
	joinSpread   = 4 * time.Second // for each pilot
	maxJoinDelay = 30 * time.Minute
	rejoinPause  = 10 * time.Second
	overlayWait  = 3 * time.Second
	// queueTimeout is longer than the queue ever keeps a request open.
	queueTimeout = 15 * time.Second
)

// The options are constant, so building the modes cannot fail. Lengths are bounded by dht.MaxMessage.
var (
	wireEncoding, _ = cbor.EncOptions{Time: cbor.TimeRFC3339Nano}.EncMode()
	wireDecoding, _ = cbor.DecOptions{MaxArrayElements: 1 << 24, UTF8: cbor.UTF8DecodeInvalid}.DecMode()
)

// encodeMessage ends a message with the lowest level that can act on it. Level 1 can on all
// of today's: a master gives a task only to a pilot that knows its keys, and other keys may be dropped.
func encodeMessage(m *site.Message) []byte {
	data, _ := wireEncoding.Marshal(m) // plain values always encode
	return append(data, api.Protocol)
}

func decodeMessage(data []byte) (*site.Message, error) {
	if len(data) == 0 || data[len(data)-1] < version.OldestLevel || data[len(data)-1] > version.Level {
		return nil, fmt.Errorf("it needs another level than %d to %d, which this pilot speaks: upgrade the older of the two", version.OldestLevel, version.Level)
	}
	m := new(site.Message)
	if err := wireDecoding.Unmarshal(data[:len(data)-1], m); err != nil {
		return nil, err
	}
	return m, nil
}

func (p *pilot) receive(from api.PilotID, data []byte) {
	m, err := decodeMessage(data)
	if err != nil {
		p.log.Warn("ignoring a message", "from", from, "cause", err)
		return
	}
	if m.Orders != nil && len(m.Orders.Replicas) > 0 {
		p.queue.SuggestReplicas(m.Orders.Replicas)
	}
	p.event(func(now time.Time) { p.core.Receive(now, from, m) })
}

// withReplicas adds the queue's members to a copy of a master's orders.
func (p *pilot) withReplicas(m *site.Message) *site.Message {
	if m.Orders == nil {
		return m
	}
	orders := *m.Orders
	orders.Replicas = p.queue.Replicas()
	extended := *m
	extended.Orders = &orders
	return &extended
}

// register makes a new pilot's first request. A batch system may start hundreds at
// once, so each backs off at random from a queue that is slow to answer. One that
// is not there at all is given up sooner.
func (p *pilot) register(ctx context.Context) (*api.JoinResponse, error) {
	began := time.Now()
	pauses := backoff.Doubling{First: 100 * time.Millisecond, Max: maxRegisterPause}
	for failures := 0; ; failures++ {
		response, err := p.queue.Join(ctx, &api.JoinRequest{Site: p.info.Site})
		limit := absentPatience
		if p.queue.LocalIP() != nil && !errors.Is(err, syscall.ECONNREFUSED) {
			limit = slowPatience
		}
		if !errors.Is(err, api.ErrUnreachable) || errors.Is(err, api.ErrWrongPool) || time.Since(began) > limit {
			return response, err
		}
		if err := backoff.Sleep(ctx, rand.N(pauses.Delay(failures))); err != nil {
			return nil, err
		}
	}
}

// joinOverlay fills the routing table, which takes dozens of handshakes. At a large
// site the pilots spread those out: each waits for a random time that grows with the
// site, or until it has a use for the cache. It is called with the core locked.
func (p *pilot) joinOverlay(master api.Contact) {
	p.contacts = append(slices.DeleteFunc(p.contacts, func(c api.Contact) bool { return c.ID == master.ID }), master)
	p.contacts = p.contacts[max(0, len(p.contacts)-maxContacts):]
	if p.joining {
		return
	}
	var delay time.Duration
	if members := p.core.Members(); members > promptJoins {
		delay = rand.N(min(time.Duration(members)*joinSpread, maxJoinDelay))
	}
	p.joining = true
	p.workers.Go(func() {
		defer p.overlayJoined.fire()
		select {
		case <-time.After(delay):
		case <-p.cacheWanted.fired:
		case <-p.ctx.Done():
		}
		var peers []dht.Peer
		p.event(func(time.Time) {
			for _, c := range p.contacts {
				peers = append(peers, dht.Peer{ID: c.ID, Addrs: c.Addrs})
			}
			p.contacts = nil
			p.joining = false
		})
		if err := p.overlay.Join(p.ctx, peers); err != nil && p.ctx.Err() == nil {
			p.log.Debug("could not join the overlay", "cause", err)
			p.overlayJoined.fire()
			if backoff.Sleep(p.ctx, rejoinPause) == nil {
				p.event(func(time.Time) { p.overlayEpoch = 0 })
			}
		}
	})
}

// awaitOverlay gives the overlay a moment to form before the cache is first used.
func (p *pilot) awaitOverlay(ctx context.Context) {
	p.cacheWanted.fire()
	select {
	case <-p.overlayJoined.fired:
	case <-ctx.Done():
	case <-time.After(overlayWait):
	}
}

// milestone is something that happens once.
type milestone struct {
	fired chan struct{}
	fire  func()
}

func newMilestone() milestone {
	fired := make(chan struct{})
	return milestone{fired, sync.OnceFunc(func() { close(fired) })}
}

func (p *pilot) join(request *api.JoinRequest) {
	p.workers.Go(func() {
		ctx, cancel := context.WithTimeout(p.ctx, queueTimeout)
		defer cancel()
		response, err := p.queue.Join(ctx, request)
		if err == nil {
			p.noteKey(response.KeyChanged)
		}
		p.event(func(now time.Time) {
			p.heardFromQueue(now, err)
			p.core.Joined(now, response)
		})
	})
}

func (p *pilot) sync(request *api.SyncRequest) {
	p.dropSync()
	ctx, cancel := context.WithTimeout(p.ctx, queueTimeout)
	p.dropSync = cancel
	p.workers.Go(func() {
		defer cancel()
		response, err := p.queue.Sync(ctx, request)
		if errors.Is(err, context.Canceled) {
			return
		}
		if err == nil {
			p.noteKey(response.KeyChanged)
		}
		p.event(func(now time.Time) {
			p.heardFromQueue(now, err)
			p.warnOfSplit(response)
			p.core.Synced(now, request, response)
		})
	})
}

// heardFromQueue logs when the queue goes and comes, and leaves if it refuses this pilot for good.
func (p *pilot) heardFromQueue(now time.Time, err error) {
	switch {
	case isRefusedForGood(err):
		if p.failure == nil {
			p.failure = err
		}
		p.core.Leave(now, "the queue refuses it: "+err.Error())
	case err != nil && !p.queueAway:
		p.log.Warn("cannot reach the queue; leased tasks go on, and their results are kept", "cause", err)
	case err == nil && p.queueAway:
		p.log.Info("the queue is back")
	}
	p.queueAway = err != nil
}

// isRefusedForGood is false for a queue that cannot speak to this pilot. That may be one
// replica in the middle of an upgrade, so the pilot works on as if the queue were away.
func isRefusedForGood(err error) bool {
	refusal, ok := errors.AsType[*api.Error](err)
	return ok && (refusal.Status == http.StatusUnauthorized || refusal.Status == http.StatusForbidden)
}
