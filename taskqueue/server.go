// Package taskqueue runs a replica of the queue: the state machine under Raft,
// the file store, and the HTTPS interface to both.
//
// access.go lists every route and who may call it, and the routes_ files serve them.
// A request that changes something becomes a state.Command, which server.propose puts
// in Raft's log (internal/cluster) and machine applies on every replica. On the leader,
// scheduler passes the masters' joins and syncs to a state.Leader, and commits what that
// decides. Stored files go around the log (internal/blobs), and the sweep files delete them.
package taskqueue

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaggle-sched/gaggle/cache/storage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/blobs"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
)

// Options are a replica's settings. The zero value is the usual one.
type Options struct {
	// Log receives the replica's messages; nil discards them.
	Log *slog.Logger
	// Listen is where to listen, if not on the replica's own address.
	Listen string
	// Listener is a port that is already open. In a pool of one, its address becomes the replica's.
	Listener net.Listener
	// CertFile and KeyFile are the operator's certificate, shown to clients that ask for a name which it covers.
	CertFile, KeyFile string

	// memoryBytes, unless zero, stands in for what the machine allows. Tests set it.
	memoryBytes int64
}

// server is a running replica.
type server struct {
	log     *slog.Logger
	machine *machine
	replica *cluster.Replica
	files   *blobs.Store
	// scheduler is set while this replica leads and its state is current.
	scheduler atomic.Pointer[scheduler]
	// requests counts the joins and syncs served.
	requests atomic.Int64
	// tails holds a channel for the answer to each open question about a log, by ticket.
	tails    sync.Map
	unserved unserved
	leased   leasedInputs

	// memoryBytes is all that this replica may use.
	memoryBytes int64
	throttle    *admission.Throttle
	checker     *admission.Checker
	uploads     uploads

	keys *keyFetcher
	// naming is held from choosing a name for an issuer or an identity until it is in the log.
	naming sync.Mutex

	storageMu      sync.Mutex
	storageSet     *storage.Set
	storageVersion int64
}

// Serve runs the replica in a folder until ctx ends or the replica fails. A
// leader hands over before it stops.
func Serve(ctx context.Context, folder string, options Options) error {
	s := &server{log: options.Log, machine: newMachine()}
	s.measureMemory(options.memoryBytes)
	s.uploads.open = map[*upload]bool{}
	s.keys = &keyFetcher{server: s, sources: map[string]*keySource{}}
	if s.log == nil {
		s.log = slog.New(slog.DiscardHandler)
	}
	var err error
	s.replica, err = cluster.Open(folder, s.machine, cluster.Options{
		Log: s.log, Listen: options.Listen, Listener: options.Listener, CertFile: options.CertFile, KeyFile: options.KeyFile,
	})
	if err != nil {
		return err
	}
	if s.files, err = blobs.New(s.replica.FilesDir(), s.replica, s.log); err != nil {
		return errors.Join(err, s.replica.Close())
	}
	web := &http.Server{
		Handler: s.handler(), ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		HTTP2: &http.HTTP2Config{
			SendPingTimeout: 30 * time.Second, MaxReadFrameSize: 256 << 10,
			MaxReceiveBufferPerConnection: 4<<20 - 1, MaxReceiveBufferPerStream: 4<<20 - 1,
		},
	}
	// The background work outlives ctx, so that the replica serves until it has handed over.
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	workers.Go(func() { _ = web.Serve(s.replica.Listener()) }) // it ends when it is closed below
	workers.Go(func() { s.followLeadership(background) })
	workers.Go(func() { s.sweep(background) })
	sweeping, stopSweeping := context.WithCancel(ctx)
	swept := make(chan struct{})
	workers.Go(func() {
		defer close(swept)
		(&outsideSweeper{server: s, backoffs: map[string]deleteBackoff{}}).run(sweeping, background)
	})
	s.log.Info("serving", "address", s.replica.Self(), "folder", folder)

	select {
	case <-ctx.Done():
	case err = <-s.replica.Failed():
	}
	// A round of deletes that ends now spares the next leader the wait for its fence.
	stopSweeping()
	select {
	case <-swept:
	case <-time.After(3 * roundTime):
	}
	err = errors.Join(err, s.replica.Close())
	stop()
	err = errors.Join(err, web.Close())
	workers.Wait()
	return errors.Join(err, s.files.Close())
}

// followLeadership runs a scheduler for as long as this replica leads.
func (s *server) followLeadership(ctx context.Context) {
	stop := func() {}
	defer func() { stop() }()
	for leading := range s.replica.Leadership() {
		stop()
		stop = func() {}
		if !leading {
			continue
		}
		term, cancel := context.WithCancel(ctx)
		sched := newScheduler(s, term.Done())
		var running sync.WaitGroup
		running.Go(func() { sched.run(term) })
		running.Go(func() { sched.raiseLevel(term) })
		running.Go(func() { s.keys.run(term) })
		running.Go(func() { s.expireJobs(term) })
		running.Go(func() { sched.askRooms(term) })
		running.Go(func() { sched.keepRestraints(term) })
		running.Go(func() { s.dropStoredTemp(term) })
		s.scheduler.Store(sched)
		stop = func() {
			s.scheduler.Store(nil)
			cancel()
			running.Wait()
		}
	}
}
