package personal

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// askTimeout bounds one look at a pool on another host.
const askTimeout = 2 * time.Second

// Locate returns a personal pool's token with an address first that works from here. If
// the pool cannot answer, it says at once why, and what to do. In doubt it changes nothing.
func Locate(ctx context.Context, token api.Token) (api.Token, error) {
	p := Pool{Dir: token.Folder}
	// The token may have been copied to a machine that does not see the folder.
	if !token.Personal || p.Dir == "" || !p.Exists() {
		return token, nil
	}
	holder, state, err := folderlock.Inspect(p.Dir)
	if err != nil {
		return token, nil
	}
	if state == folderlock.Unsure && !holder.OnThisHost() && hostaddr.IsLoopback(token.Replicas[0]) {
		return token, fmt.Errorf("your pool was started on %s, and listens only there: log in to that host, or move the pool here with `%s` and `%s`",
			holder.Host, p.Command("down"), p.Command("up"))
	}
	if state == folderlock.Unsure {
		open, refused := probe(ctx, token.Replicas)
		if open >= 0 {
			token.Replicas = slices.Concat(token.Replicas[open:], token.Replicas[:open])
		} else if refused {
			state = folderlock.Abandoned
		}
	}
	switch state {
	case folderlock.Free:
		return token, fmt.Errorf("your pool is down: `%s` starts it again, with its jobs", p.Command("up"))
	case folderlock.Abandoned:
		return token, fmt.Errorf("your pool is not running: %s was killed, or that host restarted. `%s` starts it again, with its jobs", holder, p.Command("up"))
	}
	return token, nil
}

// probe dials all addresses at once. It returns the index of the first to take a
// connection, or else -1 and whether any turned it away.
func probe(ctx context.Context, addresses []string) (open int, refused bool) {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	type result struct {
		index int
		err   error
	}
	results := make(chan result, len(addresses))
	for i, address := range addresses {
		go func() {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
			if err == nil {
				conn.Close()
			}
			results <- result{i, err}
		}()
	}
	for range addresses {
		r := <-results
		if r.err == nil {
			return r.index, false
		}
		refused = refused || errors.Is(r.err, syscall.ECONNREFUSED)
	}
	return -1, refused
}

// answers says whether the pool's queue can be reached from here now.
func (p Pool) answers(ctx context.Context) bool {
	token, err := api.LoadToken(p.path(adminFile))
	if err == nil {
		token, err = Locate(ctx, token)
	}
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	queue := api.NewClient(token)
	defer queue.Close()
	queue.Patience = 0
	_, err = queue.Whoami(ctx)
	return err == nil
}
