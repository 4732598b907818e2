package cluster

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "manifest", Type: reflect.TypeFor[manifest](), JSON: true},
		keytest.Format{Name: "backup", Type: reflect.TypeFor[backupHead](), JSON: true},
		keytest.Format{Name: "head", Type: reflect.TypeFor[logHead]()},
	)
}
