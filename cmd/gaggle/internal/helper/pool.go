package helper

import (
	"context"
	"log/slog"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/localpool"
)

// ServePool runs a private pool until the parent has gone, the context ends or the pool breaks.
func ServePool(ctx context.Context, parent *Parent, shape localpool.Shape, log *slog.Logger) error {
	defer parent.Close()
	ctx, cancel := parent.WhileAlive(ctx)
	defer cancel()
	pool, err := localpool.Open(ctx, "", log)
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := pool.Start(ctx, shape); err != nil {
		return err
	}
	if err := parent.Ready(pool.AdminTokenPath()); err != nil {
		return err
	}
	return pool.Wait(ctx)
}
