package cluster

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/hashicorp/raft"
)

// maxInFlight bounds the requests that wait on Raft, and is one batch of it.
const maxInFlight = 512

// Apply commits a command on a majority, runs it and returns the machine's
// result. After ErrOutcomeUnknown the command may yet take effect; after any
// other error it will not. Concurrent calls share syncs.
func (r *Replica) Apply(ctx context.Context, command []byte) ([]byte, error) {
	if len(command) > MaxCommandBytes {
		return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", ErrTooLarge, len(command), MaxCommandBytes)
	}
	if len(command) <= pieceBytes {
		return r.propose(ctx, append([]byte{wholeEntry}, command...))
	}
	select {
	case r.largeTurn <- struct{}{}:
		defer func() { <-r.largeTurn }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	// Each piece waits for the one before, so small commands pass between them.
	head := pieceHead{Command: rand.Uint64(), Total: uint32(len(command))}
	for {
		piece := command[head.Offset:min(head.Offset+pieceBytes, head.Total)]
		entry, err := binary.Append([]byte{pieceEntry}, binary.BigEndian, head)
		if err != nil {
			return nil, err
		}
		result, err := r.propose(ctx, append(entry, piece...))
		head.Offset += uint32(len(piece))
		switch {
		case head.Offset == head.Total:
			return result, err
		// Without its last piece a command surely has no effect.
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case errors.Is(err, ErrOutcomeUnknown):
			return nil, ErrNotLeader
		case err != nil:
			return nil, err
		}
	}
}

func (r *Replica) propose(ctx context.Context, entry []byte) ([]byte, error) {
	var future raft.ApplyFuture
	err := r.await(ctx, func() raft.Future {
		future = r.raft.Apply(entry, electionTimeout)
		return future
	})
	if err != nil {
		return nil, err
	}
	done := future.Response().(outcome)
	return done.result, done.err
}

// await makes a request that only a leader can serve, and waits for its end.
func (r *Replica) await(ctx context.Context, request func() raft.Future) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if r.ctx.Err() != nil || r.raft.State() != raft.Leader {
		if r.logs.full.Load() && r.Leader() == "" {
			return r.logs.errFull()
		}
		return ErrNotLeader
	}
	select {
	case r.inFlight <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	case <-r.ctx.Done():
		return ErrNotLeader
	}
	future := request()
	ended := make(chan error, 1)
	// Raft's futures cannot be cancelled, and one that is queued when Raft shuts
	// down is never answered. So nothing waits for this goroutine.
	go func() {
		ended <- future.Error()
		<-r.inFlight
	}()
	select {
	case err := <-ended:
		return translate(err)
	case <-ctx.Done():
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, ctx.Err())
	case <-r.ctx.Done():
		if cause := r.halt.cause(); cause != nil {
			return fmt.Errorf("%w: %w", ErrOutcomeUnknown, cause)
		}
		return fmt.Errorf("%w: the replica is stopping", ErrOutcomeUnknown)
	}
}

// DiskFullError returns an ErrDiskFull if the last write to the log found no room, and otherwise nil.
func (r *Replica) DiskFullError() error {
	if r.logs.full.Load() {
		return r.logs.errFull()
	}
	return nil
}

func translate(err error) error {
	switch {
	case err == nil, errors.Is(err, ErrDiskFull):
		return err
	case errors.Is(err, raft.ErrNotLeader):
		return ErrNotLeader
	case errors.Is(err, raft.ErrLeadershipTransferInProgress), errors.Is(err, raft.ErrEnqueueTimeout):
		return fmt.Errorf("%w: %w", ErrNotLeader, err)
	default:
		return fmt.Errorf("%w: %w", ErrOutcomeUnknown, err)
	}
}

// barrier waits until the machine has seen every earlier command.
func (r *Replica) barrier(ctx context.Context) error {
	return r.confirm(ctx, func() raft.Future { return r.raft.Barrier(electionTimeout) })
}

// confirm is await for requests that change nothing, and so have no outcome.
func (r *Replica) confirm(ctx context.Context, request func() raft.Future) error {
	err := r.await(ctx, request)
	switch {
	case !errors.Is(err, ErrOutcomeUnknown):
		return err
	case ctx.Err() != nil:
		return ctx.Err()
	default:
		return ErrNotLeader
	}
}
