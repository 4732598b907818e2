package taskqueue

import (
	"context"
	"reflect"
	"sync"
	"time"

	"golang.org/x/sync/singleflight"
	"golang.org/x/time/rate"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/accesstoken"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	// keysRefreshEvery bounds how long a key counts after its issuer has withdrawn it.
	keysRefreshEvery = time.Hour
	keysCheckEvery   = time.Minute
	// Whatever tokens come, an issuer gets fetchBurst fetches at once, and then one in each fetchEvery.
	fetchBurst   = 3
	fetchEvery   = 10 * time.Second
	fetchTimeout = 20 * time.Second
)

// keyFetcher keeps the issuers' keys in the log current while this replica leads.
type keyFetcher struct {
	server  *server
	fetches singleflight.Group

	mu sync.Mutex
	// sources holds, by URL, only issuers that an admin has added.
	sources map[string]*keySource
}

type keySource struct {
	limiter *rate.Limiter
	// problem is why the last fetch failed, or empty if it worked.
	problem string
}

// run fetches keys that have grown old, until ctx ends.
func (k *keyFetcher) run(ctx context.Context) {
	for {
		for _, issuer := range k.server.issuers() {
			if isDue(issuer) {
				_ = k.fetch(ctx, issuer.URL) // the next round tries again
			}
		}
		if backoff.Sleep(ctx, keysCheckEvery) != nil {
			return
		}
	}
}

func isDue(issuer state.Issuer) bool {
	return time.Since(time.Unix(0, issuer.KeysFetched)) >= keysRefreshEvery
}

// refresh fetches an issuer's keys for a token that the logged ones do not fit. Callers share one fetch.
func (k *keyFetcher) refresh(ctx context.Context, url string) error {
	// One caller that leaves must not end the fetch for the others.
	_, err, _ := k.fetches.Do(url, func() (any, error) { return nil, k.fetch(context.WithoutCancel(ctx), url) })
	return err
}

// fetch logs an issuer's keys, unless it was asked too often. Its error is the log's. That of the issuer is kept as its problem.
func (k *keyFetcher) fetch(ctx context.Context, url string) error {
	if !k.source(url).limiter.Allow() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	fetched, err := accesstoken.FetchKeys(ctx, url)
	k.noteOutcome(url, err)
	if err != nil {
		return nil
	}
	var logged state.Issuer
	k.server.machine.read(func(st *state.State) { logged, _ = st.Issuer(url) })
	if reflect.DeepEqual(logged.Keys, fetched.Keys) && !isDue(logged) {
		return nil
	}
	fetched.URL = url
	_, err = k.server.propose(ctx, &state.Command{Login: &state.Login{PutKeys: &fetched}})
	return err
}

func (k *keyFetcher) source(url string) *keySource {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.sources[url] == nil {
		k.sources[url] = &keySource{limiter: rate.NewLimiter(rate.Every(fetchEvery), fetchBurst)}
	}
	return k.sources[url]
}

func (k *keyFetcher) noteOutcome(url string, err error) {
	source := k.source(url)
	k.mu.Lock()
	defer k.mu.Unlock()
	if err == nil {
		source.problem = ""
		return
	}
	if source.problem == "" {
		k.server.log.Warn("cannot fetch an issuer's keys, so those in the log stay in use", "issuer", url, "cause", err)
	}
	source.problem = err.Error()
}

func (k *keyFetcher) problem(url string) string {
	k.mu.Lock()
	defer k.mu.Unlock()
	if source := k.sources[url]; source != nil {
		return source.problem
	}
	return ""
}

func (k *keyFetcher) forget(url string) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.sources, url)
}
