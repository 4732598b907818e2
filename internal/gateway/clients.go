package gateway

import (
	"context"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

const (
	maxConnections = 16384
	// One host may have this part of the connections, so that it cannot shut the others out.
	hostShare = 8
	// spareFiles are kept for the listener, the log and the gateway's own questions to the queue.
	spareFiles = 64
)

// clients counts the open connections.
type clients struct {
	limit int

	mu        sync.Mutex
	open      int
	byHost    map[string]int // has no zeros
	lastEnded time.Time
}

func newClients() *clients {
	c := &clients{limit: maxConnections, byHost: map[string]int{}, lastEnded: time.Now()}
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) == nil && files.Cur < 2*maxConnections+spareFiles {
		c.limit = max(hostShare, (int(files.Cur)-spareFiles)/2) // a tunnel takes two files
	}
	return c
}

// admit counts a new connection, unless there are too many. The caller must then call leave.
func (c *clients) admit(host string) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open >= c.limit {
		return fmt.Errorf("the gateway has its limit of %d: start another one, or see whether ulimit -Hn is low", c.limit)
	}
	if c.byHost[host] >= c.limit/hostShare {
		return fmt.Errorf("%s has %d, which is the limit for one host", host, c.byHost[host])
	}
	c.open++
	c.byHost[host]++
	return nil
}

func (c *clients) leave(host string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.open--
	c.byHost[host]--
	if c.byHost[host] == 0 {
		delete(c.byHost, host)
	}
	c.lastEnded = time.Now()
}

// awaitIdle returns true once there has been no connection for so long, or false when ctx ends.
func (c *clients) awaitIdle(ctx context.Context, long time.Duration) bool {
	for left := long; left > 0; left = long - c.idleTime() {
		if backoff.Sleep(ctx, left) != nil {
			return false
		}
	}
	return true
}

func (c *clients) idleTime() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.open > 0 {
		return 0
	}
	return time.Since(c.lastEnded)
}
