package admission

import (
	"fmt"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	requestsPerSecond = 500
	requestBurst      = 5000
	// A request for a file counts as this part of any other, since one command may move a hundred thousand.
	filesPerRequest = 20
	// Up to maxWaiting requests beyond the rate wait for their turn, since a client of level 1 gives up if it is refused.
	maxWaiting = 50
	// Beyond manyTokens, those that have been quiet are forgotten.
	manyTokens = 4096

	// An open request takes requestBytes and its body, of which a buffer holds only so much.
	requestBytes    = 32 << 10
	fileBufferBytes = 256 << 10
	bodyBufferBytes = 1 << 20
	maxOpenBytes    = 128 << 20
)

// Request describes one to a Throttle.
type Request struct {
	Token, User string
	// BodyBytes is negative if it is not known.
	BodyBytes int64
	IsFile    bool
}

func (r Request) bytes() int64 {
	buffer := int64(bodyBufferBytes)
	if r.IsFile {
		buffer = fileBufferBytes
	}
	if r.BodyBytes < 0 {
		return requestBytes + buffer
	}
	return requestBytes + min(r.BodyBytes, buffer)
}

// Throttle bounds each token's rate of requests, and each user's open ones. It is safe for concurrent use.
type Throttle struct {
	mostOpenBytes int64

	mu        sync.Mutex
	rates     map[string]*rate.Limiter
	openBytes map[string]int64
}

// NewThrottle returns one for a replica with so much memory.
func NewThrottle(memoryBytes int64) *Throttle {
	return &Throttle{
		mostOpenBytes: min(maxOpenBytes, memoryBytes/100*percentForBodies),
		rates:         map[string]*rate.Limiter{}, openBytes: map[string]int64{},
	}
}

// Enter admits a request, whose end the caller reports with Leave, and says how long it must wait first.
// One that it refuses may succeed a second later.
func (t *Throttle) Enter(r Request, now time.Time) (wait time.Duration, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.openBytes[r.User]+r.bytes() > t.mostOpenBytes {
		return 0, fmt.Errorf("%s has too many requests open at once: make fewer, such as one `gaggle wait` for several jobs", r.User)
	}
	cost := filesPerRequest
	if r.IsFile {
		cost = 1
	}
	limiter := t.limiter(r.Token, now)
	if limiter.TokensAt(now) < float64(cost-maxWaiting*filesPerRequest) {
		return 0, fmt.Errorf("token %q makes more than %d requests a second: ask less often, or put many tasks in one job", r.Token, requestsPerSecond)
	}
	t.openBytes[r.User] += r.bytes()
	return limiter.ReserveN(now, cost).DelayFrom(now), nil
}

// Leave ends a request that Enter has admitted.
func (t *Throttle) Leave(r Request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.openBytes[r.User] -= r.bytes()
	if t.openBytes[r.User] == 0 {
		delete(t.openBytes, r.User)
	}
}

func (t *Throttle) limiter(token string, now time.Time) *rate.Limiter {
	if known := t.rates[token]; known != nil {
		return known
	}
	if len(t.rates) >= manyTokens {
		maps.DeleteFunc(t.rates, func(_ string, l *rate.Limiter) bool { return l.TokensAt(now) >= float64(l.Burst()) })
	}
	t.rates[token] = rate.NewLimiter(requestsPerSecond*filesPerRequest, requestBurst*filesPerRequest)
	return t.rates[token]
}
