package gateway

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// The queue is asked for its replicas this often, and also when a client names an
	// unknown address, but then only after minAskPause.
	askEvery    = 10 * time.Second
	minAskPause = time.Second
	askTimeout  = 30 * time.Second
	// unknownWait is how long a client that names an unknown address waits for that answer.
	unknownWait = 3 * time.Second
)

// replicas follows the addresses to which a tunnel may lead.
type replicas struct {
	wanted chan struct{} // has a value if a client waits for a fresh list

	// Only follow uses these.
	config  Config
	members []string // as the leader last named them
	away    bool     // the last question failed

	mu sync.Mutex
	// allowed holds the token's addresses until the queue has answered. From then on it holds
	// the members, and those of the token's addresses at which one of them answers.
	allowed []string
	changed chan struct{} // is closed and replaced after each question
}

func newReplicas(config Config) *replicas {
	return &replicas{config: config, allowed: config.Token.Replicas, wanted: make(chan struct{}, 1), changed: make(chan struct{})}
}

// allows says whether an address is a replica's. It may be that of one which has just been added.
func (r *replicas) allows(ctx context.Context, address string) bool {
	known, changed := r.lookUp(address)
	if known {
		return true
	}
	select {
	case r.wanted <- struct{}{}:
	default:
	}
	select {
	case <-changed:
	case <-ctx.Done():
	case <-time.After(unknownWait):
	}
	known, _ = r.lookUp(address)
	return known
}

func (r *replicas) lookUp(address string) (known bool, changed <-chan struct{}) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.allowed, address), r.changed
}

func (r *replicas) follow(ctx context.Context) {
	for {
		r.ask(ctx)
		if backoff.Sleep(ctx, minAskPause) != nil {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-r.wanted:
		case <-time.After(askEvery):
		}
	}
}

// ask brings the list up to date. While the queue does not answer, the last list stands.
func (r *replicas) ask(parent context.Context) {
	ctx, cancel := context.WithTimeout(parent, askTimeout)
	defer cancel()
	if r.config.Reload != nil {
		if token, err := r.config.Reload(); err == nil {
			r.config.Token = token
		}
	}
	// The members come first, since the token's own addresses may all be gone.
	token := r.config.Token
	token.Replicas = r.members
	queue := api.NewClient(token.WithReplicas(r.config.Token.Replicas))
	defer queue.Close()
	queue.Patience = 0
	_, err := queue.Sites(ctx) // any token may ask this, and the leader names the members in each answer
	if parent.Err() != nil {
		return
	}
	if err != nil && !r.away {
		r.config.Log.Warn("cannot ask the queue for its replicas; tunnels lead to those last known", "cause", err)
	}
	r.away = err != nil
	members := queue.Replicas()
	if members != nil && !slices.Equal(members, r.members) {
		r.config.Log.Info("tunnels lead to the pool's replicas", "replicas", members)
		r.members = members
	}
	if members == nil {
		r.change(func(allowed []string) []string { return allowed })
		return
	}
	// New members are let in at once, as an alias may take seconds to fail.
	r.change(func(allowed []string) []string {
		return slices.Compact(slices.Sorted(slices.Values(slices.Concat(allowed, members))))
	})
	aliases := r.aliases(ctx)
	r.change(func([]string) []string { return slices.Concat(members, aliases) })
}

// aliases returns the token's addresses that are no member's own, but at which one answers, as through a NAT.
func (r *replicas) aliases(ctx context.Context) []string {
	found := make([]string, len(r.config.Token.Replicas))
	var askers sync.WaitGroup
	for i, address := range r.config.Token.Replicas {
		if slices.Contains(r.members, address) {
			continue
		}
		askers.Go(func() {
			token := r.config.Token
			token.Replicas = []string{address}
			queue := api.NewClient(token)
			defer queue.Close()
			queue.Patience = 0
			if _, err := queue.Whoami(ctx); err == nil {
				found[i] = address
			}
		})
	}
	askers.Wait()
	return slices.DeleteFunc(found, func(address string) bool { return address == "" })
}

func (r *replicas) change(update func(allowed []string) []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.allowed = update(r.allowed)
	close(r.changed)
	r.changed = make(chan struct{})
}
