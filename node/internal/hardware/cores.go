package hardware

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// recheckOthers is how long a CPU that another pilot had is passed over, as long as others are free.
const recheckOthers = 5 * time.Second

// Cores gives each running task CPUs of its own. It claims them task by task, so that an idle
// pilot keeps none from its neighbours. A nil Cores gives none.
type Cores struct {
	layout layout
	prefix string // of its claims' names

	mu sync.Mutex
	// own holds the CPUs of this pilot's tasks, and others those that it has failed to claim since othersSince.
	own, others map[int]bool
	othersSince time.Time
}

// NewCores returns the Cores of a pilot that offers some number of them, or says why its tasks are better not pinned.
func NewCores(share *host.Share, offered int) (*Cores, error) {
	if offered > share.Cpus.Value {
		return nil, fmt.Errorf("the pilot offers %d cores and has %d", offered, share.Cpus.Value)
	}
	cpus, err := host.AllowedCPUs()
	if err != nil {
		return nil, err
	}
	// This is how containers share a node, and claims do not reach from one to the next.
	if share.CPUQuota > 0 && share.CPUQuota < len(cpus) {
		return nil, errors.New("a cgroup gives the pilot a quota of time on CPUs that others use too")
	}
	first := 0
	if offered < len(cpus) {
		// The rest of the node may be used by programs that know nothing of claims, and start at CPU 0.
		first = rand.IntN(len(cpus))
	}
	return newCores(newLayout(cpus, first), "cpu/"), nil
}

func newCores(l layout, prefix string) *Cores {
	return &Cores{layout: l, prefix: prefix, own: map[int]bool{}, others: map[int]bool{}}
}

// Take returns the ids of count CPUs, and a function that gives them back.
// It returns no ids if the tasks of other pilots have left too few.
func (c *Cores) Take(count int) (ids []int, giveBack func()) {
	if c == nil {
		return nil, func() {}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	var claims []claim
	if len(c.others) == 0 || time.Since(c.othersSince) < recheckOthers {
		ids, claims = c.claim(count)
	}
	if ids == nil {
		clear(c.others)
		ids, claims = c.claim(count)
	}
	for _, id := range ids {
		c.own[id] = true
	}
	return ids, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		release(claims)
		for _, id := range ids {
			delete(c.own, id)
		}
	}
}

// claim chooses again until it has claimed all that it chose. Each failure rules out a CPU.
func (c *Cores) claim(count int) (ids []int, claims []claim) {
	if len(c.others) == 0 {
		c.othersSince = time.Now()
	}
	for {
		ids = c.layout.choose(count, func(id int) bool { return c.own[id] || c.others[id] })
		claims = nil
		for _, id := range ids {
			if taken, ok := tryClaim(c.prefix + strconv.Itoa(id)); ok {
				claims = append(claims, taken)
			} else {
				c.others[id] = true
			}
		}
		if len(claims) == len(ids) {
			return ids, claims
		}
		release(claims)
	}
}
