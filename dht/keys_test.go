package dht

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "request", Type: reflect.TypeFor[request]()},
		keytest.Format{Name: "reply", Type: reflect.TypeFor[reply]()},
	)
}
