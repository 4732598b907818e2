package state

import (
	"fmt"
	"slices"
)

const (
	// maxStrandings is how often a task must seem unable to meet its temp files before it
	// fails. A site that is troubled for a while looks like one that can never run a task.
	maxStrandings = 3
	// maxDiscarded bounds the results that a task loses to remakes before it may cause no more.
	// Two readers at different sites could otherwise undo each other's work for ever.
	maxDiscarded = 5
)

// judgeMissing decides where the temp inputs that a task could not find are made again, if anywhere.
func (g *judge) judgeMissing(l *lease, r *record, missing []string, v *verdict) {
	j := l.job
	v.Pin = l.Site
	if r.Discarded >= maxDiscarded {
		v.Fail = true
		v.Reason = "gave up: each time that its temp inputs were made again, its other inputs came out differently: list the temp files under outputs instead"
		return
	}
	producers := j.withTempOutputs(j.inputProducers(l.Task), missing)
	if i := slices.IndexFunc(producers, func(producer int32) bool { return g.seemsStranded(l, producer) }); i >= 0 {
		v.Strandings = 1
		certain := !l.Place.allows(j.stepOf(l.Task), j.record(producers[i]).last().Site) && !j.mayRunAt(producers[i], l.Site)
		if certain || r.Strandings+1 >= maxStrandings {
			v.Fail = true
			v.Reason = fmt.Sprintf("step %s makes its temp inputs at another site than it can run at, and temp files never leave their site: list them under outputs instead",
				j.stepOf(producers[i]).spec.Name)
			return
		}
		v.Unpin = producers // while that is in doubt, they try the task's site again
	}
	for _, producer := range producers {
		there := j.record(producer).last().Site
		isAway := j.boundAway(producer, l.Site)
		if len(v.Unpin) > 0 {
			isAway = there != l.Site && !j.mayRunAt(producer, l.Site)
		}
		if !isAway {
			continue
		}
		// The files cannot come to the task, so the task goes to them.
		v.Pin = there
		if g.state.sites.isLive(there) {
			return
		}
		break
	}
	v.Remake = producers
}

// seemsStranded says whether a producer cannot come to the lease's site, and the lease's task cannot go to the producer's.
func (g *judge) seemsStranded(l *lease, producer int32) bool {
	j := l.job
	if !j.boundAway(producer, l.Site) {
		return false
	}
	there := j.record(producer).last().Site
	if !l.Place.allows(j.stepOf(l.Task), there) {
		return true
	}
	// Had that site been willing, it would have got the task.
	wasOffered := l.Place.Firm && l.Place.Home == there
	return wasOffered && g.state.sites.isLive(there) && !g.state.barred(there, g.now)
}

func (j *job) mayRunAt(task int32, site string) bool { return place{}.allows(j.stepOf(task), site) }

// inputProducers lists the tasks whose files a task may read, with those of the steps that its inputs name.
func (j *job) inputProducers(task int32) []int32 {
	producers := slices.Collect(j.producers(task))
	for _, input := range j.stepOf(task).spec.Inputs {
		for _, name := range input.Steps {
			index, _ := j.graph.Step(name)
			producers = slices.AppendSeq(producers, j.steps[index].wholeSpan().tasks())
		}
	}
	slices.Sort(producers)
	return slices.Compact(producers)
}
