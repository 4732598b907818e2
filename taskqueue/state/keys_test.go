package state

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "command", Type: reflect.TypeFor[Command](), Replicated: true},
		keytest.Format{Name: "pool", Type: reflect.TypeFor[poolImage](), Replicated: true},
		keytest.Format{Name: "job", Type: reflect.TypeFor[jobImage](), Replicated: true},
		keytest.Format{Name: "archived", Type: reflect.TypeFor[archivedJob](), Replicated: true},
		keytest.Format{Name: "record", Type: reflect.TypeFor[record](), Replicated: true},
	)
}
