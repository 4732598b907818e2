package dht

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/dht/internal/frame"
	"github.com/gaggle-sched/gaggle/dht/internal/p2p"
)

const (
	// MaxKey bounds the length of a record's key.
	MaxKey = 256
	// MaxVisited bounds the holders that a claim can rule out.
	MaxVisited = 64

	recordProtocol = "/gaggle/records/1"
	requestTimeout = 5 * time.Second
	maxOperations  = 256
	maxContacts    = 256
	maxRecordFrame = 8 << 20
	// maxText bounds an id, a CID or an address, which may hold a DNS name.
	maxText = 300
)

type verb uint8

const (
	verbPut verb = iota + 1
	verbWithdraw
	verbFind
	verbClaim
)

// request is one pilot's batch of operations for one record server. Even when empty,
// it tells the record server that the sender is a member, or is one no longer.
type request struct {
	Addrs      []string    `cbor:"1,keyasint,omitempty"`
	Operations []operation `cbor:"2,keyasint,omitempty"`
	Greeting   bool        `cbor:"3,keyasint,omitempty"` // asks for all of the record server's contacts
	Leaving    bool        `cbor:"4,keyasint,omitempty"`
}

type operation struct {
	Verb verb   `cbor:"1,keyasint"`
	Key  string `cbor:"2,keyasint"`
	// CID, Version and Lease are the sender's own statement, if Version is not zero.
	CID     string        `cbor:"3,keyasint,omitempty"`
	Version uint64        `cbor:"4,keyasint,omitempty"`
	Lease   time.Duration `cbor:"5,keyasint,omitempty"`
	// Holders are handed over by a put, and ruled out by a claim.
	Holders []Holder `cbor:"6,keyasint,omitempty"`
	// Insist makes a record server take a put though it knows closer pilots: the sender found them dead.
	Insist bool `cbor:"7,keyasint,omitempty"`
}

type reply struct {
	Results  []result `cbor:"1,keyasint,omitempty"` // one for each operation
	Contacts []Peer   `cbor:"2,keyasint,omitempty"` // the closest that the record server knows to each key
	// Newcomer says that records may still be on their way to the record server.
	Newcomer bool `cbor:"3,keyasint,omitempty"`
}

type result struct {
	Holders  []Holder `cbor:"1,keyasint,omitempty"`
	Declined bool     `cbor:"2,keyasint,omitempty"`
}

var errMalformed = errors.New("a record message is malformed or over a limit")

// decoder's options are constants, so making it cannot fail.
var decoder, _ = cbor.DecOptions{
	MaxArrayElements: max(maxOperations, maxContacts),
	MaxMapPairs:      16,
	MaxNestedLevels:  8,
}.DecMode()

func (r request) valid() bool {
	return validPeer(Peer{Addrs: r.Addrs}) && all(r.Operations, validOperation)
}

func validOperation(op operation) bool {
	if op.Verb < verbPut || op.Verb > verbClaim {
		return false
	}
	if len(op.Key) > MaxKey || len(op.Holders) > MaxVisited {
		return false
	}
	return validHolder(Holder{CID: op.CID, Lease: op.Lease}) && all(op.Holders, validHolder)
}

func (r reply) valid() bool {
	return all(r.Contacts, validPeer) && all(r.Results, func(r result) bool {
		return len(r.Holders) <= MaxHolders && all(r.Holders, validHolder)
	})
}

func validHolder(h Holder) bool { return validPeer(h.Peer) && len(h.CID) <= maxText && h.Lease >= 0 }

func validPeer(p Peer) bool {
	return len(p.ID) <= maxText && len(p.Addrs) <= p2p.MaxAddrs &&
		all(p.Addrs, func(addr string) bool { return len(addr) <= maxText })
}

func all[T any](items []T, ok func(T) bool) bool {
	return !slices.ContainsFunc(items, func(item T) bool { return !ok(item) })
}

type wireMessage interface {
	request | reply
	valid() bool
}

func writeWire[M wireMessage](w io.Writer, message M) error {
	encoded, err := cbor.Marshal(message)
	if err != nil {
		return err
	}
	return writeBatch(w, [][]byte{encoded})
}

func readWire[M wireMessage](r io.Reader) (M, error) {
	var message M
	encoded, err := frame.Read(bufio.NewReaderSize(r, 16), maxRecordFrame)
	if err != nil {
		return message, err
	}
	if err := decoder.Unmarshal(encoded, &message); err != nil {
		return message, fmt.Errorf("%w: %w", errMalformed, err)
	}
	if !message.valid() {
		return message, errMalformed
	}
	return message, nil
}

// ask sends a request to a record server, which may be this pilot, and notes in the
// routing table whether it answered.
func (o *Overlay) ask(ctx context.Context, to Contact, req request) (reply, error) {
	req.Addrs = o.self.Addrs
	req.Leaving = o.leaving.Load()
	if to.ID == o.self.ID {
		return o.server.answer(o.self.Peer, req), nil
	}
	timeout := requestTimeout
	if req.Greeting {
		// No task waits for a greeting, and there may be no other contact.
		timeout += p2p.DialTimeout
	}
	asking, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var rep reply
	err := o.Call(asking, to.Peer, recordProtocol, func(s Stream) (err error) {
		if err := writeWire(s, req); err != nil {
			return err
		}
		rep, err = readWire[reply](s)
		if err == nil && len(rep.Results) != len(req.Operations) {
			return errMalformed
		}
		return err
	})
	switch {
	case err == nil:
		o.heardFrom(to.Peer)
	case ctx.Err() == nil && o.ctx.Err() == nil:
		o.log.Debug("record server does not answer", "peer", to.ID, "cause", err)
		o.markLost(to.ID, false)
	}
	return rep, err
}
