package dht

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"
)

func encode[M wireMessage](t testing.TB, message M) []byte {
	var wire bytes.Buffer
	if err := writeWire(&wire, message); err != nil {
		t.Fatal(err)
	}
	return wire.Bytes()
}

func TestRequestsPastALimitAreRefused(t *testing.T) {
	many := make([]operation, maxOperations+1)
	for i := range many {
		many[i].Verb = verbFind
	}
	if _, err := readWire[request](bytes.NewReader(encode(t, request{Operations: many[1:]}))); err != nil {
		t.Fatalf("a full batch: %v", err)
	}
	for name, operations := range map[string][]operation{
		"operations": many,
		"verb":       {{Verb: 9}},
		"key":        {{Verb: verbPut, Key: strings.Repeat("k", MaxKey+1)}},
		"lease":      {{Verb: verbPut, Lease: -1}},
		"holders":    {{Verb: verbPut, Holders: make([]Holder, MaxVisited+1)}},
		"addresses":  {{Verb: verbPut, Holders: []Holder{{Peer: Peer{Addrs: make([]string, 17)}}}}},
	} {
		if _, err := readWire[request](bytes.NewReader(encode(t, request{Operations: operations}))); !errors.Is(err, errMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// Whatever request a record server accepts, its reply is one that the asker accepts.
func FuzzRequest(f *testing.F) {
	holders := []Holder{{Peer: Peer{ID: "a", Addrs: []string{"x"}}, Version: 1, Lease: time.Second}}
	f.Add(encode(f, request{Greeting: true, Operations: []operation{
		{Verb: verbPut, Key: "k", Holders: holders}, {Verb: verbFind, Key: "k"},
		{Verb: verbClaim, Key: "k", Version: 2}, {Verb: verbWithdraw, Key: "k", Version: 2},
	}}))
	o := openPilot(f, Config{})
	f.Fuzz(func(t *testing.T, data []byte) {
		req, err := readWire[request](bytes.NewReader(data))
		if err != nil {
			return
		}
		rep, err := readWire[reply](bytes.NewReader(encode(t, o.server.answer(Peer{ID: "b", Addrs: req.Addrs}, req))))
		if err != nil || len(rep.Results) != len(req.Operations) {
			t.Fatalf("%d results for %d operations, %v", len(rep.Results), len(req.Operations), err)
		}
	})
}

func FuzzReply(f *testing.F) {
	f.Add(encode(f, reply{Contacts: []Peer{{ID: "a"}}, Results: []result{{Holders: []Holder{{Version: 1}}, Declined: true}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		rep, err := readWire[reply](bytes.NewReader(data))
		if err != nil {
			return
		}
		again, err := readWire[reply](bytes.NewReader(encode(t, rep)))
		if err != nil || !bytes.Equal(encode(t, again), encode(t, rep)) {
			t.Fatalf("%+v came back as %+v, %v", rep, again, err)
		}
	})
}
