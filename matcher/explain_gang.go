package matcher

import (
	"fmt"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// gangTally counts the pilots that could be in a task's gang, by site and batch job.
type gangTally map[[2]string]int

// completes counts a pilot, and says whether there are now enough for a task with that many nodes.
func (g gangTally) completes(p *api.PilotStatus, nodes int) bool {
	key := [2]string{p.Site, p.Attributes[api.BatchJobAttribute]}
	g[key]++
	return g[key] >= nodes
}

// shortage says why no gang is complete. excluded and closest tell of pilots that were not counted, if any.
func (g gangTally) shortage(nodes int, excluded string, closest *mismatch) string {
	most := 0
	together := "site"
	for key, count := range g {
		most = max(most, count)
		if key[1] != "" {
			together = "batch job"
		}
	}
	text := fmt.Sprintf("it needs %d nodes, which are whole pilots of one %s, and none has more than %d that can run it", nodes, together, most)
	switch {
	case excluded != "":
		return text + "; " + excluded
	case closest != nil:
		return text + "; of the others, " + closest.detail
	case together == "batch job":
		return text + fmt.Sprintf(": ask for larger batch jobs with `gaggle up --nodes %d`, or with pilot.nodes in the factory file", nodes)
	}
	return text
}

// whyBusy says what tasks wait for when p could run them.
func whyBusy(c *Class, p *api.PilotStatus) string {
	if nodes := c.Needs.Nodes; nodes > 0 {
		return fmt.Sprintf("it waits until enough pilots are idle at once: it takes %d whole, and they first finish their tasks", nodes)
	}
	const busy = "the pilots that can run it are busy, or their nodes' owners are using them"
	if p.Cpus-p.BusyCpus >= Taken(c.Needs).Cpus {
		return busy + "; idle cores may be saved for a wider task, and then take only tasks whose `time` is short enough"
	}
	return busy
}
