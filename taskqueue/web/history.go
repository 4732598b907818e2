package web

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

// This file answers what a job was asked to run, and where and when it ran.

// Bounds on what is shown of a definition.
const (
	maxAxisRows        = 100
	maxDefinitionBytes = 200_000
)

type definitionView struct {
	Text string `json:"text"`
	// Omitted names each part that the text leaves out.
	Omitted []string `json:"omitted,omitempty"`
}

func (d *Dashboard) definition(r *http.Request) (definitionView, error) {
	s, err := selection(r)
	if err != nil {
		return definitionView{}, err
	}
	job, err := d.queue.Definition(r.Context(), s.Job)
	if err != nil {
		return definitionView{}, err
	}
	if s.Step != "" {
		job.Steps = slices.DeleteFunc(job.Steps, func(step api.Step) bool { return step.Name != s.Step })
	}
	if len(job.Steps) == 0 {
		return definitionView{}, &api.Error{Status: http.StatusNotFound, Message: fmt.Sprintf("job %d has no step %q", s.Job, s.Step)}
	}
	return spell(job)
}

// spell cuts a job down to what a page can show, and writes it as a job file.
func spell(job api.Job) (view definitionView, err error) {
	if len(job.Steps) > maxSteps {
		view.Omitted = append(view.Omitted, fmt.Sprintf("all but the first %d of its %d steps", maxSteps, len(job.Steps)))
		job.Steps = job.Steps[:maxSteps]
	}
	for _, step := range job.Steps {
		for i, axis := range step.For {
			if len(axis.Rows) > maxAxisRows {
				view.Omitted = append(view.Omitted, fmt.Sprintf("all but the first %d of the %d values of %s in step %s", maxAxisRows, len(axis.Rows), axis.Vars[0], step.Name))
				step.For[i].Rows = axis.Rows[:maxAxisRows]
			}
		}
	}
	text, err := jobfile.YAML(job)
	if len(text) > maxDefinitionBytes {
		view.Omitted = append(view.Omitted, fmt.Sprintf("the last %d bytes", len(text)-maxDefinitionBytes))
		text = text[:maxDefinitionBytes]
	}
	view.Text = string(text)
	return view, err
}

func (d *Dashboard) timeline(r *http.Request) (api.Timeline, error) {
	s, err := selection(r)
	if err != nil {
		return api.Timeline{}, err
	}
	return d.queue.JobTimeline(r.Context(), s.Job)
}

type pilotView struct {
	// Live is nil once the pilot has left the pool.
	Live     *api.PilotStatus `json:"live"`
	Timeline api.Timeline     `json:"timeline"`
}

func (d *Dashboard) pilot(r *http.Request) (view pilotView, err error) {
	id := api.PilotID(r.FormValue("id"))
	pilots, err := d.queue.Pilots(r.Context())
	if err != nil {
		return view, err
	}
	if i := slices.IndexFunc(pilots, func(p api.PilotStatus) bool { return p.ID == id }); i >= 0 {
		view.Live = &pilots[i]
	}
	if id != "" {
		view.Timeline, err = d.queue.PilotTimeline(r.Context(), id)
	}
	if err == nil && view.Live == nil && len(view.Timeline.Attempts) == 0 {
		err = &api.Error{Status: http.StatusNotFound, Message: fmt.Sprintf("pilot %.80q is not in the pool, and has run none of your latest tasks", id)}
	}
	return view, err
}
