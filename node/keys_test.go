package node

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
	"github.com/gaggle-sched/gaggle/node/site"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "message", Type: reflect.TypeFor[site.Message]()},
		keytest.Format{Name: "temp", Type: reflect.TypeFor[tempFile]()},
	)
}
