package node

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// keyCheckEvery is the longest that a worker goes without asking for the site's overlay key. It usually
// hears of a new one from its master, but a master that runs on a stolen token would not tell it.
const keyCheckEvery = 20 * time.Minute

// fetchKey asks the queue for the site's overlay key. A pilot whose token is refused leaves.
func (p *pilot) fetchKey(ctx context.Context) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, queueTimeout)
	defer cancel()
	response, err := p.queue.Join(ctx, &api.JoinRequest{Site: p.info.Site})
	if isRefusedForGood(err) {
		p.event(func(now time.Time) { p.heardFromQueue(now, err) })
	}
	if err != nil {
		return nil, err
	}
	p.keyChanged.Store(response.KeyChanged)
	return response.OverlayKey, nil
}

// noteKey takes the queue's word on when the overlay key last changed.
func (p *pilot) noteKey(changed int64) {
	if changed != 0 && changed != p.keyChanged.Load() {
		p.overlay.CheckKey()
	}
}

func (p *pilot) watchKey() {
	for backoff.Sleep(p.ctx, keyCheckEvery-rand.N(keyCheckEvery/2)) == nil {
		p.overlay.CheckKey()
	}
}
