package taskqueue

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func (s *server) listLimits(c *call) error { return show(c, (*state.State).Limits) }

func (s *server) setLimit(c *call) error {
	change, err := parse[api.LimitChange](c, maxSmallBody)
	if err != nil {
		return err
	}
	var command state.Command
	s.machine.read(func(st *state.State) { command, err = st.LimitCommand(change) })
	if err != nil {
		return err
	}
	return c.change(command)
}
