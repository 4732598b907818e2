package taskqueue

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// These routes tell what a job was asked to run, and where and when it ran.

func (s *server) showDefinition(c *call) error {
	return showOfJob(c, func(st *state.State, id int64) (api.Job, error) { return st.Definition(c.grant.User, id) })
}

func (s *server) jobTimeline(c *call) error { return showOfJob(c, (*state.State).JobTimeline) }

func (s *server) pilotTimeline(c *call) error {
	pilot := api.PilotID(c.request.PathValue("pilot"))
	return show(c, func(st *state.State) api.Timeline { return st.PilotTimeline(c.visibleOwner(), pilot) })
}

// showOfJob replies with a view of the job that the path names, if the caller may see that job.
func showOfJob[T any](c *call, view func(*state.State, int64) (T, error)) error {
	id, err := c.pathJob()
	if err != nil {
		return err
	}
	var value T
	c.server.machine.read(func(st *state.State) { value, err = view(st, id) })
	if err != nil {
		return err
	}
	return reply(c, value)
}
