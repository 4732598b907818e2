package p2p

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"io"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"
)

const keySize = 32

// Key is the site's key as this pilot knows it. It is safe for concurrent use.
type Key struct {
	// Refresh, if set, is called when a peer has another key. It returns once this one is up to date, or ctx has ended.
	Refresh func(ctx context.Context)

	mu    sync.Mutex
	value []byte
}

// Set replaces the key, and says whether it is a different one.
func (k *Key) Set(value []byte) (changed bool, err error) {
	if len(value) != keySize {
		return false, fmt.Errorf("the site's overlay key has %d bytes, and must have %d", len(value), keySize)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	changed = !bytes.Equal(k.value, value)
	k.value = bytes.Clone(value)
	return changed, nil
}

// Prove has two peers, which both call it, show that they hold the same key.
// If they do not, either may be behind, so both refresh theirs and try once more.
func (k *Key) Prove(ctx context.Context, conn io.ReadWriter, local, remote peer.ID) error {
	same, err := k.exchange(conn, local, remote)
	if same || err != nil {
		return err
	}
	if k.Refresh != nil {
		k.Refresh(ctx)
		same, _ = k.exchange(conn, local, remote) // a peer that cannot refresh its key has hung up
	}
	if !same {
		return errWrongKey
	}
	return nil
}

func (k *Key) exchange(conn io.ReadWriter, local, remote peer.ID) (same bool, err error) {
	k.mu.Lock()
	key := k.value
	k.mu.Unlock()
	if _, err := conn.Write(proof(key, local, remote)); err != nil {
		return false, err
	}
	theirs := make([]byte, sha256.Size)
	if _, err := io.ReadFull(conn, theirs); err != nil {
		return false, err
	}
	return hmac.Equal(theirs, proof(key, remote, local)), nil
}

// proof needs no separator between the ids, since each states its own length.
func proof(key []byte, from, to peer.ID) []byte {
	mac := hmac.New(sha256.New, key)
	mac.Write([]byte(securityID + string(from) + string(to)))
	return mac.Sum(nil)
}
