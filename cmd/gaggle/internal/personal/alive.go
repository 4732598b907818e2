package personal

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// askTimeout bounds one look at a pool on another host.
const askTimeout = 2 * time.Second

// CheckRunning returns at once an error that names the cause and the cure, if the token
// is that of a personal pool which cannot answer. In doubt it returns nil.
func CheckRunning(ctx context.Context, token api.Token) error {
	p := Pool{Dir: token.Folder}
	// The token may have been copied to a machine that does not see the folder.
	if !token.Personal || p.Dir == "" || !p.Exists() {
		return nil
	}
	holder, state, err := folderlock.Inspect(p.Dir)
	if err != nil {
		return nil
	}
	if state == folderlock.Unsure && !holder.OnThisHost() && hostaddr.IsLoopback(token.Replicas[0]) {
		return fmt.Errorf("your pool was started on %s, and listens only there: log in to that host, or move the pool here with `%s` and `%s`",
			holder.Host, p.Command("down"), p.Command("up"))
	}
	if state == folderlock.Unsure && errors.Is(ask(ctx, token), syscall.ECONNREFUSED) {
		state = folderlock.Abandoned
	}
	switch state {
	case folderlock.Free:
		return fmt.Errorf("your pool is down: `%s` starts it again, with its jobs", p.Command("up"))
	case folderlock.Abandoned:
		return fmt.Errorf("your pool is not running: %s was killed, or that host restarted. `%s` starts it again, with its jobs", holder, p.Command("up"))
	}
	return nil
}

// answers says whether the pool's queue can be reached from here.
func (p Pool) answers(ctx context.Context) bool {
	token, err := api.LoadToken(p.path(adminFile))
	return err == nil && ask(ctx, token) == nil
}

// ask tries each of the queue's addresses, and does not wait for it to come back.
func ask(ctx context.Context, token api.Token) error {
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	queue := api.NewClient(token)
	defer queue.Close()
	queue.Patience = 0
	_, err := queue.Whoami(ctx)
	return err
}
