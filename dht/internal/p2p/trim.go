package p2p

import (
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// Trimmer closes connections that are not in use. Unlike libp2p's connection
// manager, it chooses and closes under one lock, so a connection that is open
// when Hold returns is never trimmed before its release.
type Trimmer struct {
	network network.Network

	mu   sync.Mutex
	uses map[peer.ID]use
}

type use struct {
	holds int
	ended time.Time
}

// NewTrimmer returns a Trimmer for the connections of n.
func NewTrimmer(n network.Network) *Trimmer {
	return &Trimmer{network: n, uses: map[peer.ID]use{}}
}

// Hold protects the connections to a peer until release is called.
func (t *Trimmer) Hold(id peer.ID) (release func()) {
	t.add(id, 1)
	return func() { t.add(id, -1) }
}

func (t *Trimmer) add(id peer.ID, holds int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.uses[id] = use{holds: t.uses[id].holds + holds, ended: time.Now()}
}

// Trim closes the connections unused since the given time, except those to
// spared peers and the keep most recently used.
func (t *Trimmer) Trim(since time.Time, keep int, spared []peer.ID) {
	type candidate struct {
		conn network.Conn
		used time.Time
	}
	var idle []candidate
	t.mu.Lock()
	for _, conn := range t.network.Conns() {
		u := t.uses[conn.RemotePeer()]
		used := conn.Stat().Opened
		if u.ended.After(used) {
			used = u.ended
		}
		if u.holds == 0 && used.Before(since) && !slices.Contains(spared, conn.RemotePeer()) {
			idle = append(idle, candidate{conn, used})
		}
	}
	for id, u := range t.uses {
		if u.holds == 0 && t.network.Connectedness(id) != network.Connected {
			delete(t.uses, id)
		}
	}
	t.mu.Unlock()

	slices.SortFunc(idle, func(a, b candidate) int { return b.used.Compare(a.used) })
	for _, c := range idle[min(keep, len(idle)):] {
		t.mu.Lock()
		if u := t.uses[c.conn.RemotePeer()]; u.holds == 0 && u.ended.Before(since) {
			_ = c.conn.Close()
		}
		t.mu.Unlock()
	}
}
