package policy

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "policy", Type: reflect.TypeFor[stored](), JSON: true},
		keytest.Format{Name: "shape", Type: reflect.TypeFor[Shape](), JSON: true},
	)
}
