package runner

import "fmt"

// Wait is what keeps a task from starting. The zero Wait says that nothing does any more.
type Wait struct {
	// Cause goes on from "it waits for".
	Cause string
	// Blocked says that the wait is not the usual short one, so another pilot may well be quicker.
	Blocked bool
}

func (spec *Spec) waitFor(blocked bool, format string, args ...any) {
	if spec.Waiting != nil {
		spec.Waiting(Wait{Cause: fmt.Sprintf(format, args...), Blocked: blocked})
	}
}

func (spec *Spec) endWait() {
	if spec.Waiting != nil {
		spec.Waiting(Wait{})
	}
}
