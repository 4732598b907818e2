// Package cluster runs one replica of the queue: its folder, its port and Raft.
package cluster

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pki"
)

// A follower calls an election after one to three times this much silence, and
// a leader resigns after this long without a majority.
const electionTimeout = time.Second

// Options are a replica's settings. The zero value is the usual one.
type Options struct {
	// Log receives the replica's messages; nil discards them.
	Log *slog.Logger
	// Listen is where to listen, if not on the replica's own address.
	Listen string
	// Listener is a port that is already open. The replica closes it, also if
	// Open fails. In a pool of one, its address becomes the replica's.
	Listener net.Listener
	// CertFile and KeyFile are the operator's certificate, shown to clients that
	// ask for a name which it covers.
	CertFile, KeyFile string

	limits logLimits
}

// Replica is a running member of a pool. Its methods are safe for concurrent use.
type Replica struct {
	folder    *folder
	self      string
	log       *slog.Logger
	limits    logLimits
	lock      *folderlock.Lock
	logs      *logStore
	snapshots *snapshotStore
	pages     *pageStore
	fsm       *fsm
	port      *port
	stream    *stream
	transport *transport
	raft      *raft.Raft
	peers     *http.Client

	inFlight  chan struct{} // holds one value for each request that waits on Raft
	largeTurn chan struct{} // held while a command is sent in pieces
	changing  chan struct{} // held during a change of members

	leadingTerm atomic.Uint64 // the term whose barrier has passed, or 0
	leadership  chan bool

	rosterMu    sync.Mutex
	savedRoster []rosterEntry // what rosterFile holds

	halt      *halt
	failed    chan error
	ctx       context.Context
	stop      context.CancelFunc
	workers   sync.WaitGroup
	closeOnce sync.Once
	closeErr  error
}

// Open verifies a replica's folder, loads its snapshot into m and starts it.
// The commands after the snapshot reach m as they are found to be committed.
func Open(path string, m Machine, opts Options) (_ *Replica, err error) {
	r := &Replica{
		log:        cmp.Or(opts.Log, slog.New(slog.DiscardHandler)),
		limits:     cmp.Or(opts.limits, defaultLogLimits),
		port:       &port{tcp: opts.Listener},
		inFlight:   make(chan struct{}, maxInFlight),
		largeTurn:  make(chan struct{}, 1),
		changing:   make(chan struct{}, 1),
		leadership: make(chan bool),
		halt:       newHalt(),
		failed:     make(chan error, 1),
	}
	r.fsm = &fsm{machine: m, halt: r.halt}
	r.ctx, r.stop = context.WithCancel(context.Background())
	defer func() {
		if err != nil {
			err = withRemedy(err, r.folder)
			r.disconnect()
			_ = r.release()
		}
	}()
	if r.folder, r.lock, err = lockFolder(path, r.log); err != nil {
		return nil, err
	}
	if r.logs, r.snapshots, err = openStores(r.folder, r.halt, r.log); err != nil {
		return nil, err
	}
	r.logs.lock = r.lock
	if r.pages, err = r.snapshots.openPages(r.lock); err != nil {
		return nil, err
	}
	r.fsm.pages = r.pages
	context.AfterFunc(r.lock.Lost(), func() { r.halt.fail(r.lock.Check()) })
	if err := r.openPort(opts); err != nil {
		return nil, err
	}
	if err := r.startRaft(); err != nil {
		return nil, err
	}
	r.self = r.folder.Address
	if opts.Listener != nil && r.alone() {
		if tcp, ok := opts.Listener.Addr().(*net.TCPAddr); ok && !tcp.IP.IsUnspecified() {
			r.self = tcp.String()
		}
	}
	r.savedRoster, _ = r.folder.readRoster()
	r.saveRoster()
	changes := make(chan struct{}, 1)
	r.workers.Go(func() {
		if err := r.port.serve(r.ctx); err != nil {
			r.halt.fail(err)
		}
	})
	r.workers.Go(r.transport.receive)
	r.workers.Go(r.compact)
	r.workers.Go(r.deletePages)
	r.workers.Go(r.scrubPages)
	r.workers.Go(r.keepRoster)
	r.workers.Go(func() { r.watchLeadership(changes) })
	r.workers.Go(func() { r.announceLeadership(changes) })
	r.workers.Go(r.stopOnFailure)
	return r, nil
}

func (r *Replica) openPort(opts Options) error {
	identity, err := r.folder.identity()
	if err != nil {
		return err
	}
	var own *pki.OwnCertificate
	if opts.CertFile != "" || opts.KeyFile != "" {
		if own, err = pki.LoadOwnCertificate(opts.CertFile, opts.KeyFile, r.log); err != nil {
			return err
		}
	}
	p := r.port
	if p.tcp == nil {
		if p.tcp, err = listen(r.folder.Address, opts.Listen, r.log); err != nil {
			return fmt.Errorf("cannot open the port of %s: %w", r.folder.path, err)
		}
	}
	p.config = identity.Server(own)
	p.log = r.log
	p.api = newLane(p.tcp.Addr())
	p.raft = newLane(p.tcp.Addr())
	r.stream = &stream{
		lane:   p.raft,
		self:   r.folder.server().Address,
		dialer: raftDialer(identity),
		open:   map[*tls.Conn]bool{},
	}
	// HTTP/1.1, so that a large file holds up no other request.
	r.peers = &http.Client{Transport: &http.Transport{
		DialContext:         (&net.Dialer{Timeout: dialTimeout}).DialContext,
		TLSClientConfig:     identity.Client("http/1.1"),
		TLSHandshakeTimeout: handshakeTimeout,
		MaxIdleConnsPerHost: 128,
		IdleConnTimeout:     time.Minute,
		DisableCompression:  true,
	}}
	return nil
}

func raftConfig(ctx context.Context, id string, log *slog.Logger) *raft.Config {
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(id)
	config.Logger = raftLogger(ctx, log)
	config.HeartbeatTimeout = electionTimeout
	config.ElectionTimeout = electionTimeout
	config.LeaderLeaseTimeout = electionTimeout
	config.MaxAppendEntries = maxInFlight
	config.BatchApplyCh = true
	config.ShutdownOnRemove = false
	config.NoLegacyTelemetry = true
	config.SnapshotThreshold = math.MaxUint64 // compact decides
	return config
}

func (r *Replica) startRaft() (err error) {
	config := raftConfig(r.ctx, r.folder.ID, r.log)
	r.transport = &transport{
		NetworkTransport: raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
			Stream: r.stream, Logger: config.Logger, MaxPool: maxIdleConns, Timeout: rpcTimeout,
			MaxRPCsInFlight: 1, // a pipeline would bypass transport.AppendEntries
		}),
		ctx:       r.ctx,
		inbox:     make(chan raft.RPC),
		stuck:     make(chan struct{}, 1),
		followers: map[raft.ServerID]progress{},
		probes:    map[raft.ServerID]probe{},
		logs:      r.logs,
	}
	// Nothing is connected yet, so a store that fails now need not wait.
	unwatch := context.AfterFunc(r.halt.failed, r.halt.isolate)
	r.raft, err = raft.NewRaft(config, r.fsm, r.logs, r.logs, r.snapshots, r.transport)
	if !unwatch() || err != nil {
		return cmp.Or(r.halt.cause(), err)
	}
	r.transport.raft.Store(r.raft)
	if !r.alone() {
		return nil
	}
	// A sole voter has nobody to wait for. Raft looks for a leader at once when
	// its timeout is lowered.
	usual := r.raft.ReloadableConfig()
	longer := usual
	longer.HeartbeatTimeout++
	longer.ElectionTimeout++
	return errors.Join(r.raft.ReloadConfig(longer), r.raft.ReloadConfig(usual))
}

func (r *Replica) stopOnFailure() {
	select {
	case <-r.ctx.Done():
	case <-r.halt.failed.Done():
		err := withRemedy(r.halt.cause(), r.folder)
		r.failed <- err
		r.port.api.end(err)
		r.disconnect()
		r.shutDownRaft()
	}
}

// disconnect ends all contact with others, and only then lets a waiting store go.
func (r *Replica) disconnect() {
	r.stop()
	if r.port.tcp != nil {
		r.port.tcp.Close()
	}
	if r.transport != nil {
		r.transport.Close()
		r.port.api.Close()
		r.peers.CloseIdleConnections()
	}
	r.halt.isolate()
}

// shutDownRaft waits for Raft's goroutines only in its first caller, so
// release also waits for the workers.
func (r *Replica) shutDownRaft() { _ = r.raft.Shutdown().Error() }

func (r *Replica) release() (err error) {
	if r.raft != nil {
		r.shutDownRaft()
	}
	r.workers.Wait()
	// A heartbeat may still be on its way through Raft, and must write nothing.
	r.halt.fail(net.ErrClosed)
	if r.logs != nil {
		err = r.logs.close()
	}
	if r.pages != nil {
		err = errors.Join(err, r.pages.close())
	}
	if r.lock != nil {
		r.lock.Close()
	}
	return err
}

// Close hands leadership over if it can, stops the replica and frees its folder.
// The machine is not called afterwards.
func (r *Replica) Close() error {
	r.closeOnce.Do(func() {
		ctx, cancel := context.WithTimeout(r.ctx, 3*electionTimeout)
		defer cancel()
		if err := r.HandOver(ctx); err != nil && r.ctx.Err() == nil {
			r.log.Warn("stopping without a successor", "error", err)
		}
		r.disconnect()
		r.closeErr = r.release()
	})
	return r.closeErr
}

// Failed delivers the error that has stopped the replica, if one ever does.
// Close must still be called.
func (r *Replica) Failed() <-chan error { return r.failed }

// Listener yields the API's TLS connections, for http.Server.Serve. Closing it
// leaves Raft running.
func (r *Replica) Listener() net.Listener { return r.port.api }

// Self is this replica's HOST:PORT.
func (r *Replica) Self() string { return r.self }

// Fingerprint is that of the pool's CA, as tokens hold it.
func (r *Replica) Fingerprint() string { return r.folder.pool.Fingerprint() }

// FilesDir is the place in the replica's folder for stored files.
func (r *Replica) FilesDir() string { return r.folder.join(filesDir) }

// PeerClient calls https://HOST:PORT of other replicas under mutual TLS.
func (r *Replica) PeerClient() *http.Client { return r.peers }

// IsPeer reports whether a request from Listener came from a PeerClient of this pool.
func (r *Replica) IsPeer(request *http.Request) bool { return pki.PeerID(request.TLS) != "" }
