package node

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/cache"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// bequestProtocol is how a leaving pilot asks another to keep its temp files.
	bequestProtocol = "bequest"
	bequestTimeout  = 20 * time.Second
	bequestRounds   = 3
	// tempsPerRequest bounds one question to the queue, and one bequest.
	tempsPerRequest = 2048
	maxBequestBytes = 1 << 20
	// minTempBytes is the least that a file counts for, which bounds their number.
	minTempBytes = 4096
	// A pilot that stays crowded asks again after a pause that doubles between these.
	firstReview = time.Second
	lastReview  = time.Minute
)

// tempFile is an output that no storage has.
type tempFile struct {
	Task api.TaskID `cbor:"Task"`
	CID  string     `cbor:"CID"`
	Size int64      `cbor:"Size"`
}

// temps keeps temp files pinned in the cache. The queue knows which are still
// needed, and is asked only when they crowd the cache or the pilot leaves.
type temps struct {
	mu     sync.Mutex
	pinned map[tempFile]func()
	bytes  int64
	closed bool
	// crowded has a value when they take more than limit.
	crowded chan struct{}
	limit   int64
}

func (t *temps) keep(file tempFile, release func()) (kept bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pinned[file] != nil || t.closed {
		release()
		return !t.closed
	}
	t.pinned[file] = release
	t.bytes = t.bytes + max(file.Size, minTempBytes)
	if t.bytes > t.limit {
		select {
		case t.crowded <- struct{}{}:
		default:
		}
	}
	return true
}

func (t *temps) release(file tempFile) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if release := t.pinned[file]; release != nil {
		release()
		delete(t.pinned, file)
		t.bytes -= max(file.Size, minTempBytes)
	}
}

func (t *temps) overLimit() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.bytes > t.limit
}

func (t *temps) list(closing bool) []tempFile {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = t.closed || closing
	return slices.Collect(maps.Keys(t.pinned))
}

// reviewTemps lets the cache evict the temp files that no task needs any more, and returns the others.
func (p *pilot) reviewTemps(ctx context.Context, files []tempFile) (needed []tempFile) {
	for batch := range slices.Chunk(files, tempsPerRequest) {
		tasks := make([]api.TaskID, len(batch))
		for i, file := range batch {
			tasks[i] = file.Task
		}
		answers, err := p.queue.Needed(ctx, tasks)
		for i, file := range batch {
			if err != nil || len(answers) != len(batch) || answers[i] {
				needed = append(needed, file)
			} else {
				p.temps.release(file)
			}
		}
	}
	return needed
}

func (p *pilot) watchTemps() {
	var again <-chan time.Time
	for pause := firstReview; ; {
		select {
		case <-p.ctx.Done():
			return
		case <-p.temps.crowded:
			pause = firstReview
		case <-again:
			pause = min(2*pause, lastReview)
		}
		p.reviewTemps(p.ctx, p.temps.list(false))
		again = nil
		if p.temps.overLimit() {
			again = time.After(pause)
		}
		select {
		case <-p.ctx.Done():
		case <-time.After(firstReview):
		}
	}
}

// bequeath passes the temp files that are still needed to other pilots. What it cannot pass on is made again.
func (p *pilot) bequeath() {
	ctx, cancel := context.WithTimeout(context.Background(), bequestTimeout)
	defer cancel()
	p.overlay.Hurry() // the master no longer sends readers here, so they need the records
	files := p.reviewTemps(ctx, p.temps.list(true))
	for round := 0; round < bequestRounds && len(files) > 0; round++ {
		site, err := p.queue.Join(ctx, &api.JoinRequest{Site: p.info.Site})
		if err != nil {
			break
		}
		heirs := slices.DeleteFunc(site.Contacts, func(c api.Contact) bool { return c.ID == p.info.ID })
		var left []tempFile
		for i := 0; len(files) > 0 && len(heirs) > 0; i++ {
			heir := heirs[i%len(heirs)]
			n := min(tempsPerRequest, (len(files)+len(heirs)-1)/len(heirs))
			if p.offer(ctx, dht.Peer{ID: heir.ID, Addrs: heir.Addrs}, files[:n]) != nil {
				left = append(left, files[:n]...)
			}
			files = files[n:]
		}
		files = append(files, left...)
	}
	if len(files) > 0 {
		p.log.Info("no other pilot took some temp files, so their tasks will run again", "files", len(files))
	}
}

func (p *pilot) offer(ctx context.Context, heir dht.Peer, files []tempFile) error {
	return p.overlay.Call(ctx, heir, bequestProtocol, func(s dht.Stream) error {
		if err := wireEncoding.NewEncoder(s).Encode(files); err != nil {
			return err
		}
		_, err := io.ReadFull(s, make([]byte, 1))
		return err
	})
}

// inherit fetches the files that a leaving pilot offers, and answers with a byte once it has them all.
func (p *pilot) inherit(from api.PilotID, s dht.Stream) error {
	ctx, cancel := context.WithTimeout(p.ctx, bequestTimeout)
	defer cancel()
	var files []tempFile
	err := s.SetDeadline(time.Now().Add(bequestTimeout))
	if err == nil {
		err = wireDecoding.NewDecoder(io.LimitReader(s, maxBequestBytes)).Decode(&files)
	}
	if err != nil {
		return err
	}
	err = inParallel(ctx, len(files), func(ctx context.Context, i int) error {
		file := files[i]
		release := p.cache.Pin(file.CID)
		if _, _, err := p.cache.Place(ctx, cache.Want{Key: file.CID, CID: file.CID, Size: file.Size, Hints: []dht.Peer{{ID: from}}}, ""); err != nil {
			release()
			return err
		}
		if !p.temps.keep(file, release) {
			return errors.New("this pilot is leaving too")
		}
		return nil
	})
	if err == nil {
		_, err = s.Write([]byte{1})
	}
	return err
}
