package node

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file finds out who has used up the scratch disk, when an attempt has failed for lack of space.

const (
	// A disk is full with less than this left.
	fullBytes = 256 << 10
	// overflowWait bounds how long an attempt keeps its slot while the task that filled the disk is stopped.
	overflowWait = 30 * time.Second
)

// usage is an amount of disk space.
type usage struct{ bytes, files int64 }

// scratch is the file system that holds a pilot's sandboxes and cache.
type scratch struct {
	cacheFolder string
	atStart     usage
	// clearedAt is when a task that had filled it was last removed, in Unix nanoseconds.
	clearedAt atomic.Int64
}

// free returns the most possible for what the file system does not tell.
func (s *scratch) free() usage {
	free := usage{bytes: math.MaxInt64 / 4, files: math.MaxInt64 / 4}
	var stat syscall.Statfs_t
	if syscall.Statfs(filepath.Dir(s.cacheFolder), &stat) != nil {
		return free
	}
	if stat.Blocks > 0 {
		free.bytes = int64(min(stat.Bavail*uint64(stat.Bsize), uint64(free.bytes)))
	}
	if stat.Files > 0 {
		free.files = int64(min(stat.Ffree, uint64(free.files)))
	}
	return free
}

// usageOf measures a folder, without what it cannot read.
func usageOf(folder string) (used usage) {
	if folder == "" {
		return used
	}
	_ = filepath.WalkDir(folder, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil {
			return nil //nolint:nilerr // a running task may remove its files meanwhile
		}
		used.files++
		if info, err := entry.Info(); err == nil {
			used.bytes += info.Sys().(*syscall.Stat_t).Blocks * 512
		}
		return nil
	})
	return used
}

// isOutOfSpace says whether an error is that of the pilot's own disk, which could not take a file.
func isOutOfSpace(err error) bool {
	_, ofStorage := errors.AsType[outage](err)
	return errors.Is(err, syscall.ENOSPC) && !ofStorage
}

// overflow is the end of an attempt whose files took more space than there was.
type overflow struct {
	end    api.End
	reason string
}

func newOverflow(alone bool, detail string) *overflow {
	if alone {
		return &overflow{api.Failed, "its files do not fit on its pilot's scratch disk" + detail + ": ask for the space with disk, or write less"}
	}
	return &overflow{api.Lost, "it filled its pilot's scratch disk together with other tasks" + detail + ": ask for the space with disk"}
}

// checkSpace follows an attempt, while its sandbox is still there. If it has failed for
// lack of space, that is put down to whoever took the space. It returns the error that remains.
func (t *task) checkSpace(err error) error {
	p := t.pilot
	o := &t.outcome
	failed := o.End == api.Failed || o.End == api.Lost
	if (err == nil && !failed) || t.ctx.Err() != nil {
		return err
	}
	free := p.scratch.free()
	full := free.bytes < fullBytes || free.files == 0
	overlapped := p.scratch.clearedAt.Load() > t.began.UnixNano()
	if !full && overlapped && o.Fault == "" {
		return t.evictForSpace()
	}
	// The cache may have given way since, and left less than the task has.
	tookMost := t.outOfSpace && t.usage().bytes > free.bytes
	if !full && !tookMost && !isOutOfSpace(err) {
		return err
	}
	space, largest := t.measureSpace(free)
	space.Full = full
	detail := fmt.Sprintf(", which had %s for it", humanize.IBytes(uint64(space.Own+space.Free)))
	if free.files == 0 {
		detail = fmt.Sprintf(", which had room for %d of them", space.Own)
	}
	switch space.Culprit() {
	case attempt.OwnTask:
		t.setOverflow(newOverflow(true, detail))
	case attempt.SeveralTasks:
		t.setOverflow(newOverflow(false, ""))
	case attempt.OtherTask:
		largest.setOverflow(newOverflow(space.LargestIsAlone(), ""))
		largest.stop(site.Stop{Reason: "it filled its pilot's scratch disk"})
		select {
		case <-largest.leaseCtx.Done():
		case <-t.ctx.Done():
		case <-time.After(overflowWait):
		}
		return t.evictForSpace()
	default:
		p.log.Warn("the pilot's disk is full, and none of its tasks filled it", "folder", filepath.Dir(p.scratch.cacheFolder))
	}
	return err
}

func (t *task) evictForSpace() error {
	t.stop(site.Stop{Reason: "another task filled its pilot's scratch disk"})
	return t.ctx.Err()
}

// measureSpace also returns the task that has the space's Largest, if any has.
func (t *task) measureSpace(free usage) (space attempt.Space, largest *task) {
	p := t.pilot
	amount := func(u usage) int64 {
		if free.files == 0 {
			return u.files
		}
		return u.bytes
	}
	space = attempt.Space{
		AtStart: amount(p.scratch.atStart), Free: amount(free),
		Cached: amount(usageOf(p.scratch.cacheFolder)), Own: amount(t.usage()),
	}
	for _, other := range p.tasksOtherThan(t) {
		used := other.usage()
		space.Others += amount(used)
		askedForIt := free.files > 0 && used.bytes <= other.Needs.DiskBytes
		if !askedForIt && amount(used) > space.Largest {
			space.Largest = amount(used)
			largest = other
		}
	}
	return space, largest
}

func (p *pilot) tasksOtherThan(t *task) (others []*task) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, other := range p.runs {
		if other != t {
			others = append(others, other)
		}
	}
	return others
}

func (t *task) setFolder(folder string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.folder = folder
}

func (t *task) usage() usage {
	t.mu.Lock()
	folder := t.folder
	t.mu.Unlock()
	return usageOf(folder)
}

// setOverflow notes that the task has filled the disk. The first account stands.
func (t *task) setOverflow(o *overflow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.overflow == nil {
		t.overflow = o
	}
}

func (t *task) overflowed() *overflow {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.overflow
}

// noteCleared comes before and after a sandbox is removed. Whatever fails beside a task that filled the disk may have failed for that.
func (t *task) noteCleared() {
	if t.overflowed() != nil {
		t.pilot.scratch.clearedAt.Store(time.Now().UnixNano())
	}
}

// recordOverflow sets the outcome of a task that filled the disk, unless it succeeded all the same.
func (t *task) recordOverflow() {
	o := &t.outcome
	filled := t.overflowed()
	if filled == nil || o.End == api.Succeeded || t.resultUnwanted() {
		return
	}
	o.End = filled.end
	o.Reason = filled.reason
	o.Fault = api.DiskOverflow
	o.Missing = nil
}

// roomOnDisk returns the bytes that the task could have in all, if it has asked for some. The cache would give way to it.
func (t *task) roomOnDisk() int64 {
	p := t.pilot
	room := p.scratch.free().bytes
	if room < t.Needs.DiskBytes {
		room += t.usage().bytes + usageOf(p.scratch.cacheFolder).bytes
	}
	return room
}
