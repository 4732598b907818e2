package state

import (
	"iter"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// span is the indexes [from, to) of a step. If whole, it takes in the tasks that the step has yet to get.
type span struct {
	*step
	from, to int32
	whole    bool
}

func (sp span) tasks() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for index := sp.from; index < sp.to; index++ {
			if !yield(sp.task(index)) {
				return
			}
		}
	}
}

// list returns the span's tasks in the order of their indexes.
func (sp span) list() runs.List {
	if sp.spec.Grows() {
		return runs.ListOf(sp.children[sp.from:sp.to])
	}
	return runs.List{{First: sp.first + sp.from, End: sp.first + sp.to}}
}

// runs yields the span's runs in the order of their indexes. See job.runs.
func (sp span) runs() iter.Seq2[runs.Range, phase] {
	if !sp.spec.Grows() {
		return sp.job.runs(sp.list()...)
	}
	return func(yield func(runs.Range, phase) bool) {
		for task := range sp.tasks() {
			if !yield(runs.One(task), sp.job.phase(task)) {
				return
			}
		}
	}
}

// tasksIn yields the span's tasks whose phase passes a test.
func (sp span) tasksIn(test func(phase) bool) iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for run, p := range sp.runs() {
			for task := run.First; test(p) && task < run.End; task++ {
				if !yield(task) {
					return
				}
			}
		}
	}
}

// wholeSpan covers all of a step's tasks.
func (st *step) wholeSpan() span { return span{step: st, to: st.size(), whole: true} }

// find returns what a selection names.
func (s *State) find(sel api.Selection) (j *job, spans []span, refused *Refusal) {
	j, refused = s.findJob(sel.Job)
	if refused != nil {
		return nil, nil, refused
	}
	if sel.Step == "" {
		for _, st := range j.steps {
			spans = append(spans, st.wholeSpan())
		}
		return j, spans, nil
	}
	index, ok := j.graph.Step(sel.Step)
	if !ok {
		return nil, nil, refusal(NotFound, "job %d has no step %q", j.ID, sel.Step)
	}
	st := j.steps[index]
	r := sel.Indexes
	if r == nil {
		return j, []span{st.wholeSpan()}, nil
	}
	if r.First < 0 || r.Last < r.First || r.First >= int64(st.size()) {
		return nil, nil, refusal(NotFound, "there is no task %s: the step has %d, counted from 0", sel, st.size())
	}
	last := min(r.Last, int64(st.size())-1)
	return j, []span{{step: st, from: int32(r.First), to: int32(last) + 1}}, nil
}

// findTask returns the task that an id names, if there is one.
func (s *State) findTask(id api.TaskID) (j *job, task int32, ok bool) {
	j, spans, refused := s.find(id.Selection())
	if refused != nil {
		return nil, 0, false
	}
	return j, spans[0].task(spans[0].from), true
}
