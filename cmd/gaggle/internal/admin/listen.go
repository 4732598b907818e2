package admin

import (
	"log/slog"
	"slices"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// PilotListen returns where a pilot that was given no --listen must listen, or nil for
// the address by which it reaches the queue. That one will not do on a queue's own
// host whose name leads to loopback, since the site's other pilots could not connect.
func PilotListen(token api.Token, log *slog.Logger) []string {
	if slices.ContainsFunc(token.Replicas, hostaddr.IsLoopback) {
		log.Info("the queue's address is loopback, so only pilots on this machine can reach this one; --listen changes that")
		return nil
	}
	if slices.ContainsFunc(token.Replicas, hostaddr.MapsToLoopback) {
		log.Info("the queue's name leads to loopback on this machine, so the pilot listens on every interface; --listen chooses one")
		return []string{"/ip4/0.0.0.0/tcp/0"}
	}
	return nil
}
