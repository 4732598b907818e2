package cluster

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// logLimits says when to snapshot, and how much log to keep behind a snapshot
// so that a follower that lags a little needs none.
type logLimits struct {
	entries, bytes         int64
	keptEntries, keptBytes int64
}

var defaultLogLimits = logLimits{entries: 1 << 15, bytes: 32 << 20, keptEntries: 1 << 13, keptBytes: 8 << 20}

const (
	compactInterval = 250 * time.Millisecond
	compactBackoff  = 5 * time.Second
)

// compact keeps the log short until the replica stops.
func (r *Replica) compact() {
	var padded time.Time
	for {
		select {
		case <-r.ctx.Done():
			return
		case <-r.transport.stuck:
			if time.Since(padded) < compactBackoff {
				continue
			}
			padded = time.Now()
			r.padLog()
		case <-time.After(compactInterval):
			if !r.snapshotDue() {
				continue
			}
		}
		// Until it has applied an entry, Raft takes no snapshot.
		if err := r.snapshot(); err != nil && r.ctx.Err() == nil && !errors.Is(err, raft.ErrNothingNewToSnapshot) {
			r.log.Warn("cannot write a snapshot, so the log keeps growing", "error", err)
			if backoff.Sleep(r.ctx, compactBackoff) != nil {
				return
			}
		}
	}
}

// padLog helps a former leader whose uncommitted entries reach past our
// snapshot. Raft installs that snapshot there again and again, and only one
// with a higher index ends the loop.
func (r *Replica) padLog() {
	var barriers sync.WaitGroup
	for range maxInFlight {
		barriers.Go(func() { _ = r.barrier(r.ctx) })
	}
	barriers.Wait()
}

func (r *Replica) snapshotDue() bool {
	if r.fsm.machine.SaveDue() {
		return true
	}
	latest := r.snapshots.latest()
	sizes := r.logs.sizesAfter(latest.Index)
	// Entries that the machine has not seen would stay in the log anyway.
	applied := max(r.fsm.applied.Load(), latest.Index) - latest.Index
	sizes = sizes[:min(uint64(len(sizes)), applied)]
	// A large state is not rewritten for a log that is small beside it.
	return int64(len(sizes)) >= r.limits.entries || sum(sizes) >= max(r.limits.bytes, latest.Size/2)
}

func (r *Replica) snapshot() error {
	var count, size int64
	for _, entry := range slices.Backward(r.logs.sizesAfter(0)) {
		size += int64(entry)
		if size > r.limits.keptBytes || count == r.limits.keptEntries {
			break
		}
		count++
	}
	config := r.raft.ReloadableConfig()
	config.TrailingLogs = uint64(count)
	if err := r.raft.ReloadConfig(config); err != nil {
		return err
	}
	return r.raft.Snapshot().Error()
}

func sum(sizes []int32) (total int64) {
	for _, size := range sizes {
		total += int64(size)
	}
	return total
}
