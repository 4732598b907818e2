package api

import (
	"reflect"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/keytest"
)

func TestKeysAreThoseThatWerePinned(t *testing.T) {
	keytest.Check(t,
		keytest.Format{Name: "join", Type: reflect.TypeFor[JoinRequest]()},
		keytest.Format{Name: "joined", Type: reflect.TypeFor[JoinResponse]()},
		keytest.Format{Name: "sync", Type: reflect.TypeFor[SyncRequest]()},
		keytest.Format{Name: "synced", Type: reflect.TypeFor[SyncResponse]()},
		keytest.Format{Name: "tail", Type: reflect.TypeFor[TailAnswer]()},
		keytest.Format{Name: "needed", Type: reflect.TypeFor[[]TaskID]()},
		keytest.Format{Name: "token", Type: reflect.TypeFor[Token](), JSON: true},
		keytest.Format{Name: "submission", Type: reflect.TypeFor[Submission](), JSON: true},
		keytest.Format{Name: "submitted", Type: reflect.TypeFor[Submitted](), JSON: true},
		keytest.Format{Name: "job", Type: reflect.TypeFor[JobStatus](), JSON: true},
		keytest.Format{Name: "tasks", Type: reflect.TypeFor[TaskPage](), JSON: true},
		keytest.Format{Name: "control", Type: reflect.TypeFor[Control](), JSON: true},
		keytest.Format{Name: "steer", Type: reflect.TypeFor[Steer](), JSON: true},
		keytest.Format{Name: "changed", Type: reflect.TypeFor[Changed](), JSON: true},
		keytest.Format{Name: "wait", Type: reflect.TypeFor[Wait](), JSON: true},
		keytest.Format{Name: "log", Type: reflect.TypeFor[LogPart](), JSON: true},
		keytest.Format{Name: "pilot", Type: reflect.TypeFor[PilotStatus](), JSON: true},
		keytest.Format{Name: "site", Type: reflect.TypeFor[SiteStatus](), JSON: true},
		keytest.Format{Name: "queue", Type: reflect.TypeFor[QueueStatus](), JSON: true},
		keytest.Format{Name: "share", Type: reflect.TypeFor[Share](), JSON: true},
		keytest.Format{Name: "usage", Type: reflect.TypeFor[Usage](), JSON: true},
		keytest.Format{Name: "demand", Type: reflect.TypeFor[Demand](), JSON: true},
		keytest.Format{Name: "unserved", Type: reflect.TypeFor[Unserved](), JSON: true},
		keytest.Format{Name: "factory", Type: reflect.TypeFor[FactoryReport](), JSON: true},
		keytest.Format{Name: "storage", Type: reflect.TypeFor[Storage](), JSON: true},
		keytest.Format{Name: "grant", Type: reflect.TypeFor[NewGrant](), JSON: true},
		keytest.Format{Name: "issuer", Type: reflect.TypeFor[IssuerStatus](), JSON: true},
		keytest.Format{Name: "identity", Type: reflect.TypeFor[Identity](), JSON: true},
		keytest.Format{Name: "error", Type: reflect.TypeFor[Error](), JSON: true},
	)
}
