package dht

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/gaggle-sched/gaggle/dht/internal/frame"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// MaxMessage is the size of the largest message that Send delivers.
	MaxMessage = 64 << 20

	messageProtocol = "/gaggle/messages/1"
	// maxQueued bounds the bytes waiting for one peer, with messageCost added for each message.
	maxQueued   = 2 * (MaxMessage + messageCost)
	messageCost = 64
)

var errLeaving = errors.New("this pilot is leaving")

// writers are shared, so that a master's thousands of quiet links hold no write buffer.
var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 32<<10) }}

// links holds a link for each peer that this pilot exchanges messages with.
type links struct {
	overlay *Overlay

	mu     sync.Mutex // also guards every link
	byPeer map[api.PilotID]*link
}

// link is the exchange of messages with one peer, from the first message until something
// fails. It has one stream, or two if both ends opened one at once; each end
// reads all of them and writes to the first that it had.
type link struct {
	to      Peer
	out     network.Stream // nil until a stream is attached
	queue   [][]byte
	queued  int  // the cost of the queue, and of the batch being written
	writing bool // a goroutine is emptying the queue
	users   int  // goroutines; the last to end reports the peer down

	ctx  context.Context
	fail context.CancelCauseFunc
	done chan struct{}
}

func (o *Overlay) startLinks() {
	o.links.overlay = o
	o.links.byPeer = map[api.PilotID]*link{}
	o.handle(messageProtocol, o.links.accept)
}

// Send queues a message and returns at once. The caller must not change the
// message afterwards. Messages to one peer markNewcomer in order, or else Down is
// called. Addrs may be empty, which costs a lookup if the peer is unknown.
func (o *Overlay) Send(to Peer, message []byte) {
	o.links.mu.Lock()
	defer o.links.mu.Unlock()
	if o.leaving.Load() || o.ctx.Err() != nil {
		return
	}
	l := o.links.linkTo(to.ID)
	if len(to.Addrs) > 0 {
		l.to = to
	}
	switch {
	case len(message) > MaxMessage:
		o.log.Error("a message is too large to send", "peer", to.ID, "bytes", len(message), "limit", MaxMessage)
		l.fail(errors.New("a message was too large"))
	case l.queued+len(message)+messageCost > maxQueued:
		l.fail(fmt.Errorf("the peer is %d bytes behind", l.queued))
	default:
		l.queue = append(l.queue, message)
		l.queued += len(message) + messageCost
	}
	o.links.startWriter(l)
}

// linkTo needs links.mu, and the caller must give the link a user.
func (ls *links) linkTo(id api.PilotID) *link {
	l := ls.byPeer[id]
	if l == nil || l.ctx.Err() != nil {
		l = &link{to: Peer{ID: id}, done: make(chan struct{})}
		l.ctx, l.fail = context.WithCancelCause(ls.overlay.ctx)
		ls.byPeer[id] = l
	}
	return l
}

// startWriter needs links.mu.
func (ls *links) startWriter(l *link) {
	if l.writing {
		return
	}
	l.writing = true
	l.users++
	ls.overlay.spawn(func() { ls.endGoroutine(l, ls.write(l)) })
}

// endGoroutine ends one of a link's goroutines, and with an error the link.
func (ls *links) endGoroutine(l *link, err error) {
	o := ls.overlay
	if err != nil {
		l.fail(err)
	}
	ls.mu.Lock()
	l.users--
	id := l.to.ID
	over := l.users == 0 && l.ctx.Err() != nil
	if over && ls.byPeer[id] == l {
		delete(ls.byPeer, id)
	}
	ls.mu.Unlock()
	if !over {
		return
	}
	close(l.done)
	if o.ctx.Err() == nil && !o.leaving.Load() {
		o.log.Debug("peer is down", "peer", id, "cause", context.Cause(l.ctx))
		o.config.Down(id)
	}
}

// write empties a link's queue. Whatever gathers during one write goes in the next.
func (ls *links) write(l *link) error {
	o := ls.overlay
	written := 0 // the cost of the last batch
	for l.ctx.Err() == nil {
		ls.mu.Lock()
		batch := l.queue
		out := l.out
		to := l.to
		leaving := o.leaving.Load()
		l.queue = nil
		l.queued -= written
		l.writing = len(batch) > 0
		ls.mu.Unlock()

		var err error
		switch {
		case len(batch) == 0 && !leaving:
			return nil
		case len(batch) == 0 && out == nil:
			return errLeaving
		case len(batch) == 0:
			// The peer ends the link once it has read everything.
			return out.CloseWrite()
		case to.ID == o.self.ID:
			for _, message := range batch {
				o.config.Receive(to.ID, message)
			}
		default:
			if out == nil {
				if out, err = ls.dial(l, to); err != nil {
					return err
				}
			}
			if err := writeBatch(out, batch); err != nil {
				return err
			}
		}
		written = 0
		for _, message := range batch {
			written += len(message) + messageCost
		}
	}
	return l.ctx.Err()
}

func writeBatch(out io.Writer, batch [][]byte) error {
	w := writers.Get().(*bufio.Writer)
	w.Reset(out)
	defer writers.Put(w)
	defer w.Reset(nil)
	for _, message := range batch {
		if err := frame.Write(w, message); err != nil {
			return err
		}
	}
	return w.Flush()
}

// dial opens a stream and waits for the peer's welcome, after which neither
// end trims the connection. It returns the stream to write to.
func (ls *links) dial(l *link, to Peer) (network.Stream, error) {
	o := ls.overlay
	id, err := peerID(to.ID)
	if err != nil {
		return nil, err
	}
	release := o.trimmer.Hold(id)
	s, err := o.open(l.ctx, id, to.Addrs, messageProtocol, func(s Stream) error {
		_ = s.SetDeadline(time.Now().Add(openTimeout))
		if _, err := io.ReadFull(s, make([]byte, 1)); err != nil {
			return err
		}
		return s.SetDeadline(time.Time{})
	})
	if err != nil {
		release()
	}

	ls.mu.Lock()
	defer ls.mu.Unlock()
	if err == nil {
		l.attach(s)
		o.spawn(func() {
			defer release()
			ls.endGoroutine(l, ls.read(l, to.ID, s))
		})
	}
	// The peer may have reached this pilot in the meantime, though it cannot be dialled.
	if l.out != nil {
		return l.out, nil
	}
	return nil, err
}

func (ls *links) accept(s network.Stream) error {
	if ls.overlay.leaving.Load() {
		return errLeaving
	}
	if _, err := s.Write([]byte{1}); err != nil {
		return err
	}
	from := pilotID(s.Conn().RemotePeer())
	ls.mu.Lock()
	l := ls.linkTo(from)
	l.attach(s)
	ls.mu.Unlock()
	err := ls.read(l, from, s)
	ls.endGoroutine(l, err)
	return err
}

// attach needs links.mu, and the caller must read the stream and then call endGoroutine.
func (l *link) attach(s network.Stream) {
	l.users++
	if l.out == nil {
		l.out = s
	}
	context.AfterFunc(l.ctx, func() { _ = s.Reset() })
}

// read delivers messages until the link fails, and returns why.
func (ls *links) read(l *link, from api.PilotID, s network.Stream) error {
	r := bufio.NewReaderSize(s, 2<<10)
	for l.ctx.Err() == nil {
		message, err := frame.Read(r, MaxMessage)
		if err != nil {
			return err
		}
		ls.overlay.config.Receive(from, message)
	}
	return l.ctx.Err()
}

// drain waits until every peer has received what was sent to it.
func (ls *links) drain(ctx context.Context) {
	var open []*link
	ls.mu.Lock()
	for _, l := range ls.byPeer {
		open = append(open, l)
		ls.startWriter(l)
	}
	ls.mu.Unlock()
	for _, l := range open {
		select {
		case <-l.done:
		case <-ctx.Done():
		case <-ls.overlay.ctx.Done():
		}
	}
}
