package dht

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestANewKeySpreadsAndShutsOutHoldersOfTheOld(t *testing.T) {
	var current atomic.Pointer[[]byte]
	current.Store(&siteKey)
	fetch := func(context.Context) ([]byte, error) { return *current.Load(), nil }
	down := make(chan api.PilotID, 16)
	received := make(chan []byte, 16)
	master := openPilot(t, Config{
		FetchKey: fetch, proofPatience: 3 * time.Second,
		Down: func(peer api.PilotID) { down <- peer }, Receive: func(_ api.PilotID, m []byte) { received <- m },
	})
	worker := openPilot(t, Config{FetchKey: fetch})
	apart := openPilot(t, Config{FetchKey: fetch}) // connected to nobody when the key changes
	revoked := openPilot(t, Config{FetchKey: func(context.Context) ([]byte, error) { return nil, errors.New("revoked") }})
	for _, o := range []*Overlay{worker, revoked} {
		o.Send(master.Self(), []byte("before"))
		next(t, received)
	}
	before := worker.host.Network().ConnsToPeer(master.host.ID())

	current.Store(new(bytes.Repeat([]byte{8}, 32)))
	master.CheckKey()
	if peer := next(t, down); peer != revoked.Self().ID {
		t.Fatal("the master lost a pilot that can get the new key")
	}
	if after := worker.host.Network().ConnsToPeer(master.host.ID()); !slices.Equal(before, after) {
		t.Error("the worker's connection did not last")
	}
	if err := apart.Join(t.Context(), []Peer{master.Self()}); err != nil {
		t.Errorf("a pilot that was behind could not connect at the first try: %v", err)
	}
	for _, o := range []*Overlay{master, worker} {
		if err := openPilot(t, Config{Key: siteKey}).Join(t.Context(), []Peer{o.Self()}); err == nil {
			t.Error("the old key still admits a pilot")
		}
	}
}
