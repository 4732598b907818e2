package p2p

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
)

const securityID = "/gaggle/noise/1"

var errWrongKey = errors.New("the peer has another overlay key, so it belongs to another site or pool")

// private admits only peers that hold the site's key. Once Noise has proved
// both identities, each side sends a MAC of the two under that key. The MAC is
// of use only between those identities and in that direction, so a stranger
// can neither replay nor reflect it.
//
// libp2p's own private networks encrypt every byte a second time, which slows
// file transfers and costs each connection two more buffers.
type private struct {
	sec.SecureTransport
	key *Key
}

func (p private) SecureInbound(ctx context.Context, raw net.Conn, remote peer.ID) (sec.SecureConn, error) {
	conn, err := p.SecureTransport.SecureInbound(ctx, raw, remote)
	if err != nil {
		return nil, err
	}
	return p.admit(ctx, conn)
}

func (p private) SecureOutbound(ctx context.Context, raw net.Conn, remote peer.ID) (sec.SecureConn, error) {
	conn, err := p.SecureTransport.SecureOutbound(ctx, raw, remote)
	if err != nil {
		return nil, err
	}
	return p.admit(ctx, conn)
}

func (p private) admit(ctx context.Context, conn sec.SecureConn) (sec.SecureConn, error) {
	stop := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(0, 1)) })
	err := p.key.Prove(ctx, conn, conn.LocalPeer(), conn.RemotePeer())
	if !stop() {
		err = ctx.Err()
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return conn, nil
}
