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
	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/handover"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// handOverProtocol is how a leaving pilot asks another to keep its temp files.
	// Its value is sent between pilots, and must not change.
	handOverProtocol = "bequest"
	handOverTimeout  = 20 * time.Second
	// tempsPerRequest bounds one question to the queue.
	tempsPerRequest = 2048
	maxOfferBytes   = 1 << 20
	// minTempBytes is the least that a file counts for, which bounds their number.
	minTempBytes = 4096
	// A pilot whose temp files stay over their limit asks the queue again after a pause that doubles between these.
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
// needed, and is asked only when they pass their limit or the pilot leaves.
type temps struct {
	mu     sync.Mutex
	pinned map[tempFile]func() // each function unpins its file
	bytes  int64               // of the pinned files, each counted as at least minTempBytes
	closed bool                // the pilot is leaving, and takes no more
	// overLimitSignal has a value when they take more than limit.
	overLimitSignal chan struct{}
	limit           int64
}

func (t *temps) keep(file tempFile, release func()) (kept bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pinned[file] != nil || t.closed {
		release()
		return !t.closed
	}
	t.pinned[file] = release
	t.bytes += max(file.Size, minTempBytes)
	if t.bytes > t.limit {
		select {
		case t.overLimitSignal <- struct{}{}:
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
	pauses := backoff.Doubling{First: firstReview, Max: lastReview}
	repeats := 0
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-p.temps.overLimitSignal:
			repeats = 0
		case <-again:
			repeats++
		}
		p.reviewTemps(p.ctx, p.temps.list(false))
		again = nil
		if p.temps.overLimit() {
			again = time.After(pauses.Delay(repeats))
		}
		if backoff.Sleep(p.ctx, firstReview) != nil {
			return
		}
	}
}

// handOverTempFiles passes the temp files that are still needed to other pilots. What it cannot pass on is made again.
func (p *pilot) handOverTempFiles() {
	ctx, cancel := context.WithTimeout(context.Background(), handOverTimeout)
	defer cancel()
	p.overlay.Hurry() // the master no longer sends readers here, so they need the records
	files := p.reviewTemps(ctx, p.temps.list(true))
	files = handover.Spread(otherPilots{ctx, p}, p.info.ID, files)
	if len(files) > 0 {
		p.log.Info("no other pilot took some temp files, so their tasks will run again", "files", len(files))
	}
}

// otherPilots is the handover.Site of one hand-over, which ends with ctx.
type otherPilots struct {
	ctx   context.Context
	pilot *pilot
}

func (o otherPilots) Contacts() ([]api.Contact, bool) {
	response, err := o.pilot.queue.Join(o.ctx, &api.JoinRequest{Site: o.pilot.info.Site})
	if err != nil {
		return nil, false
	}
	return response.Contacts, true
}

func (o otherPilots) Offer(receiver api.Contact, files []tempFile) bool {
	peer := dht.Peer{ID: receiver.ID, Addrs: receiver.Addrs}
	err := o.pilot.overlay.Call(o.ctx, peer, handOverProtocol, func(s dht.Stream) error {
		if err := wireEncoding.NewEncoder(s).Encode(files); err != nil {
			return err
		}
		_, err := io.ReadFull(s, make([]byte, 1))
		return err
	})
	return err == nil
}

// acceptTempFiles fetches the files that a leaving pilot offers, and answers with a byte once it has them all.
func (p *pilot) acceptTempFiles(from api.PilotID, s dht.Stream) error {
	ctx, cancel := context.WithTimeout(p.ctx, handOverTimeout)
	defer cancel()
	var files []tempFile
	err := s.SetDeadline(time.Now().Add(handOverTimeout))
	if err == nil {
		err = wireDecoding.NewDecoder(io.LimitReader(s, maxOfferBytes)).Decode(&files)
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
