// Package node runs a pilot: it connects the core in package site to the queue,
// the site's overlay, the cache and the runner.
//
// The core says which task to run. Its attempt (task.go) places the inputs
// (stage.go), runs the processes while it follows their control file (control.go),
// waits in case a batch system's signal is on its way (preempt.go), stores the
// outputs (store.go), and hands the outcome back to the core. The decisions on the way
// are made in internal/attempt and internal/handover, which the simulator shares.
package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/cache"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/attempt"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// keeperLinger is longer than the usual wait for a first task, whose start would otherwise pay for a keeper's.
const keeperLinger = 2 * time.Minute

// maxThreads is enough to hash and move files for the widest pilot.
const maxThreads = 8

// A large site's master should not double its heap between collections, and a
// worker's small one should not be collected all the time. The ballast, which is
// never touched and so takes no memory, gives the small heap its room.
const (
	gcPercent    = 70
	ballastBytes = 8 << 20
)

// pilot is the shell around a site.Pilot. Whoever has an event locks the core
// and runs it, so that no message waits for another goroutine to wake.
type pilot struct {
	log     *slog.Logger
	info    api.Pilot
	queue   *api.Client
	overlay *dht.Overlay
	cache   *cache.Cache
	runner  *runner.Runner
	scratch scratch

	equipment equipment

	// ctx ends when the core is done; workers owns every goroutine.
	ctx                        context.Context
	finish                     context.CancelFunc
	workers                    sync.WaitGroup
	cacheWanted, overlayJoined milestone
	idleGoroutines             chan func() // goroutines that have run a task wait here for the next
	storing                    storing
	held                       sync.Map // the size of each cached file, by key
	// prefetched holds a *prefetch for each file that was fetched ahead and that no task has read yet.
	prefetched   sync.Map
	environments environments
	cacheBytes   int64
	stores       atomic.Pointer[stores]
	temps        temps
	shortage     shortage
	tails        atomic.Int32 // questions about logs that are being answered
	signals      *signals
	keyChanged   atomic.Int64 // the KeyChanged of its overlay key

	waiting atomic.Int32 // events that wait for mu
	mu      sync.Mutex
	core    *site.Pilot
	timer   *time.Timer
	wake    time.Time
	// dropSync abandons the sync in flight.
	dropSync     context.CancelFunc
	runs         map[api.LeaseID]*task
	overlayEpoch api.Epoch     // of the master through which it last joined the overlay; zero to join again
	contacts     []api.Contact // to join the overlay by, beside the master
	joining      bool          // a join of the overlay waits for its time
	suspended    bool
	queueAway    bool
	failure      error

	reachWarnings reachWarnings
}

// Run runs a pilot until it leaves: when ctx ends, when it has been idle or
// drained, or shortly before its wall time is over. The program must have
// called runner.Init, and should do nothing else: Run sets its GOMAXPROCS and GOGC.
func Run(ctx context.Context, config Config) error {
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	own, err := parseAttributes(config.Attributes)
	if err != nil {
		return err
	}
	policy, err := config.Owner.policy()
	if err != nil {
		return err
	}
	if err := checkGateways(config.Via); err != nil {
		return err
	}
	share, err := findShare(ctx, &config)
	if err != nil {
		return err
	}
	defer share.equipment.gpus.Release()
	share.equipment.describe(own)
	if share.batchJob != "" {
		own[api.BatchJobAttribute] = classad.String(share.batchJob)
	}
	// A pilot is mostly waiting. With threads beyond its share, it spends more on waking them than on its work.
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(min(share.pilot.Cpus, maxThreads, runtime.GOMAXPROCS(0)))
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
		ballast := make([]byte, ballastBytes)
		// Go clears it, and so touches it, if any of its pages has been used before.
		_ = syscall.Madvise(ballast, syscall.MADV_DONTNEED)
		defer runtime.KeepAlive(ballast)
	}
	p := &pilot{
		log: config.Log, info: share.pilot, queue: api.NewClient(config.Token),
		cacheWanted: newMilestone(), overlayJoined: newMilestone(),
		idleGoroutines: make(chan func()), storing: storing{count: attempt.NewStoring(share.pilot.Cpus)},
		runs: map[api.LeaseID]*task{}, equipment: share.equipment, dropSync: func() {},
		cacheBytes: share.cacheBytes, temps: temps{pinned: map[tempFile]func(){}, overLimitSignal: make(chan struct{}, 1), limit: share.cacheBytes / 2},
	}
	defer p.queue.Close()
	p.queue.Patience = queuePatience
	p.queue.Via = config.Via
	var route queueRoute
	welcome, err := p.register(route.trace(ctx))
	if err != nil && ctx.Err() != nil {
		return nil
	} else if err != nil {
		return err
	}
	if len(config.Listen) == 0 {
		config.Listen = route.listenAddresses(welcome.SeenFrom, p.log)
	}
	p.keyChanged.Store(welcome.KeyChanged)
	p.ctx, p.finish = context.WithCancel(context.WithoutCancel(ctx))
	defer p.finish()
	p.signals = watchSignals(ctx, p)

	if p.runner, err = runner.New(share.scratch, runner.Options{Linger: keeperLinger, Isolation: config.isolation()}); err != nil {
		return err
	}
	defer p.runner.Close()
	describeIsolation(own, p.runner.Isolation())
	p.warnOfClosedFolders()
	p.stores.Store(p.newStores(welcome))
	p.scratch.cacheFolder = p.runner.Folder("cache")
	p.scratch.atStart = p.scratch.free()
	// The first sandbox costs most, so it is made while the pilot joins.
	if sandbox, err := p.runner.Sandbox(); err != nil {
		return err
	} else if err := sandbox.Remove(); err != nil {
		return err
	}
	if err := p.openSite(&config, share, welcome.OverlayKey); err != nil {
		return err
	}
	defer p.closeSite()

	watcher := &watcher{pilot: p, owner: config.Owner, fixed: own}
	changing := watcher.look()
	ad := describe(&p.info, changing, own)
	if err := p.info.Check(); err != nil {
		return fmt.Errorf("%w: %w", errConfig, err)
	}
	p.log.Info("pilot started", "id", p.info.ID, "site", p.info.Site, "cpus", p.info.Cpus, "memory_mib", p.info.MemoryBytes>>20, "gpus", p.info.GPUs)
	p.logShortages()
	p.mu.Lock()
	p.core = site.New(site.Config{Pilot: p.info, Ad: ad, IdleExit: config.IdleExit, Owner: policy, Holds: p.holds, BatchName: runner.BatchName()}, time.Now(), welcome.Masters)
	watcher.tell(time.Now(), changing)
	p.workers.Go(p.watchTemps)
	p.workers.Go(p.watchKey)
	p.timer = time.AfterFunc(0, func() { p.event(func(time.Time) {}) })
	p.contacts = welcome.Contacts
	p.mu.Unlock()
	defer context.AfterFunc(ctx, func() { p.event(func(now time.Time) { p.core.Leave(now, "it was told to") }) })()

	watcher.run()
	p.mu.Lock() // no event starts a goroutine after this
	p.timer.Stop()
	p.mu.Unlock()
	p.workers.Wait()
	p.handOverTempFiles()
	return p.failure
}

func (p *pilot) openSite(config *Config, share share, key []byte) (err error) {
	p.overlay, err = dht.Open(dht.Config{
		Key: key, FetchKey: p.fetchKey, Listen: config.Listen, Advertise: config.Advertise, Log: p.log, Receive: p.receive,
		Down: func(peer api.PilotID) { p.event(func(now time.Time) { p.core.Down(now, peer) }) },
	})
	if err != nil {
		return fmt.Errorf("%w: %w", errConfig, err)
	}
	self := p.overlay.Self()
	p.info.ID = self.ID
	p.info.Addrs = self.Addrs
	p.info.Containers = len(p.runner.Containers()) > 0
	p.cache, err = cache.Open(cache.Config{
		// Inside the runner's folder, the cache is cleared away with it however the pilot dies.
		Dir: p.scratch.cacheFolder, Limit: share.cacheBytes, Overlay: p.overlay, Log: p.log, Short: p.freeUnneeded,
		Changed: func(key string, size int64, held bool) {
			if held {
				p.held.Store(key, size)
			} else {
				p.held.Delete(key)
				p.prefetched.Delete(key)
			}
		},
	})
	if err != nil {
		return errors.Join(err, p.overlay.Close())
	}
	p.overlay.Handle(handOverProtocol, p.acceptTempFiles)
	p.overlay.Handle(relayProtocol, p.fetchForWorker)
	return nil
}

func (p *pilot) closeSite() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	err := p.cache.Close()
	p.overlay.Leave(ctx)
	if err := errors.Join(err, p.overlay.Close()); err != nil {
		p.log.Warn("leaving the site", "cause", err)
	}
}

func (p *pilot) holds(key string) (int64, bool) {
	size, ok := p.held.Load(key)
	if !ok {
		return 0, false
	}
	return size.(int64), true
}

// event hands the core an event. The last of several waiting events flushes for all,
// which is what batches a busy master's work.
func (p *pilot) event(handle func(now time.Time)) {
	p.waiting.Add(1)
	p.mu.Lock()
	defer p.mu.Unlock()
	last := p.waiting.Add(-1) == 0
	if p.core == nil || p.ctx.Err() != nil {
		return
	}
	now := time.Now()
	handle(now)
	if last || now.After(p.wake) {
		p.act(p.core.Flush(now), now)
	}
}

// act carries out the core's actions. Nothing in it blocks.
func (p *pilot) act(actions *site.Actions, now time.Time) {
	for _, send := range actions.Sends {
		p.overlay.Send(send.To, encodeMessage(p.withReplicas(send.Message)))
	}
	for _, run := range actions.Runs {
		p.startTask(run)
	}
	for _, stop := range actions.Stops {
		if t := p.runs[stop.Lease]; t != nil {
			t.stop(stop)
		}
	}
	if suspend := actions.Suspend; suspend != nil && *suspend != p.suspended {
		p.suspended = *suspend
		for _, t := range p.runs {
			if p.suspended {
				t.suspend()
			} else {
				t.resume()
			}
		}
	}
	for _, fetch := range actions.Fetches {
		p.prefetch(fetch)
	}
	for _, tail := range actions.Tails {
		p.answerTail(tail)
	}
	if actions.Join != nil {
		p.join(actions.Join)
	}
	if actions.Sync != nil {
		p.sync(actions.Sync)
	}
	for _, note := range actions.Notes {
		p.log.Info(note)
	}
	if master, attached := p.core.Master(); !attached {
		p.overlayEpoch = 0
	} else if master.Epoch != p.overlayEpoch {
		// Pilots that come together under one master, or come back to it, may have overlays apart.
		p.joinOverlay(master)
		p.overlayEpoch = master.Epoch
	}
	if actions.Done {
		p.finish()
	}
	if !actions.Wake.Equal(p.wake) {
		p.wake = actions.Wake
		p.timer.Reset(actions.Wake.Sub(now))
	}
}
