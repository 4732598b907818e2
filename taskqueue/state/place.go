package state

import (
	"fmt"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// maxRelated bounds the producers looked at to place a task near its files. A task
// with more gathers from everywhere anyway.
const maxRelated = 16

// place is where a task's files would have it run.
type place struct {
	// Home is the site at which most of its input bytes were made, or "".
	Home string `cbor:"Home,omitempty"`
	// Firm says that its temp inputs are there. It runs elsewhere only if Home cannot run it.
	Firm bool `cbor:"Firm,omitempty"`
	// Only, unless empty, lists the sites that can read its inputs, between spaces.
	Only string `cbor:"Only,omitempty"`
}

// allows says whether a task of a step may run at a site at all.
func (p place) allows(st *step, site string) bool {
	if len(st.spec.Sites) > 0 && !slices.Contains(st.spec.Sites, site) {
		return false
	}
	return p.Only == "" || strings.Contains(p.Only, " "+site+" ")
}

// mayMove says whether another site may take a task from the one that has it.
func (p place) mayMove(st *step, site string) bool {
	return p.allows(st, site) && (!p.Firm || p.Home == site)
}

// sites lists those that the task may run at; none if any will do.
func (p place) sites(st *step) []string {
	if p.Only == "" {
		return st.spec.Sites
	}
	return strings.Fields(p.Only)
}

func (j *job) placeOf(task int32) place {
	related := maxRelated
	if j.state.Level == 1 {
		related = level1MaxRelated // its leases take their place from here
	}
	p := j.home(task, related)
	storage := j.state.Storage
	st := j.stepOf(task)
	if !st.inputsLimitSites() {
		return p
	}
	// A task that no site can serve is offered to all, to be failed with the reason.
	expanded, err := j.expand(task)
	if err != nil {
		return p
	}
	if sites, err := sitesThatRead(storage, &expanded, st.spec.Sites); err == nil && len(sites) > 0 {
		p.Only = " " + strings.Join(sites, " ") + " "
	}
	return p
}

// inputsLimitSites says whether the step's tasks may have inputs that not every site can read.
func (st *step) inputsLimitSites() bool {
	hasInputs := len(st.spec.Inputs) > 0 || st.spec.Each != nil
	return hasInputs && slices.ContainsFunc(st.job.state.Storage, func(entry api.Storage) bool { return len(entry.Sites) > 0 })
}

// sitesThatRead narrows a list of sites, in which none means all, to those that can read all of a task's inputs.
func sitesThatRead(storage api.StorageList, task *api.Task, sites []string) ([]string, error) {
	for _, input := range task.Inputs {
		able, ok := storage.SitesOfStore(input.Store)
		if !ok {
			return nil, fmt.Errorf("input %s is in storage %s, which the pool no longer has", input.Name, input.Store)
		}
		if input.URL != "" {
			var err error
			if able, err = storage.SitesOfURL(input.URL); err != nil {
				return nil, fmt.Errorf("input %s: %w", input.Name, err)
			}
		}
		if len(able) == 0 {
			continue // every site can read it
		}
		if len(sites) == 0 {
			sites = able
			continue
		}
		sites = slices.DeleteFunc(slices.Clone(sites), func(site string) bool { return !slices.Contains(able, site) })
		if len(sites) == 0 {
			return nil, fmt.Errorf("input %s can be read only at %s, where the task's other inputs or its sites do not let it run", input.Name, strings.Join(able, ", "))
		}
	}
	return sites, nil
}

// CheckInputs refuses a job if the first task of a step names a URL that nobody may read.
func (s *State) CheckInputs(c *Submit) error {
	for i := range c.Job.Steps {
		step := &c.Job.Steps[i]
		first, _ := c.graph.Span(i)
		if task, err := c.graph.Task(first, nil); err == nil {
			if _, err := sitesThatRead(s.Storage, &task, step.Sites); err != nil {
				return refusal(Invalid, "step %s: %v", step.Name, err)
			}
		}
	}
	return nil
}

// home finds the site that made most of a task's input bytes. It looks at no more than related producers, and at related files of each.
func (j *job) home(task int32, related int) (p place) {
	own := j.record(task)
	if own != nil && own.Pin != "" {
		return place{Home: own.Pin, Firm: true}
	}
	if j.graph.Gates() == 0 {
		return p
	}
	var bytes map[string]int64
	seen := 0
	for producer := range j.producers(task) {
		seen++
		if seen > related {
			break
		}
		r := j.record(producer)
		if r == nil {
			continue
		}
		if bytes == nil {
			bytes = map[string]int64{}
		}
		site := r.last().Site
		for _, file := range r.Outputs[:min(len(r.Outputs), related)] {
			bytes[site] += file.Size + 1
			if file.Temp && !file.Stored {
				// A temp file outweighs any that could be read from storage instead.
				bytes[site] += 1 << 50
				p.Firm = true
			}
		}
		if bytes[site] > bytes[p.Home] {
			p.Home = site
		}
	}
	// If the task was leased before, its home has had its chance.
	if !p.Firm && (own != nil || seen > related) {
		return place{}
	}
	return p
}

// siblings calls visit for the tasks whose files are read together with this one's.
func (j *job) siblings(task int32, visit func(int32)) {
	if j.child(task) != nil {
		return
	}
	feeds := j.graph.Feeds(int(task))
	for _, fed := range feeds[:min(len(feeds), 2)] {
		needs := j.graph.Needs(int(j.graph.Consumers(fed)[0]))
		related := 0
		for _, gate := range needs[:min(len(needs), maxRelated+1)] {
			related += len(j.graph.Producers(gate))
		}
		if related > maxRelated {
			continue
		}
		for _, gate := range needs {
			for _, producer := range j.graph.Producers(gate) {
				visit(producer)
			}
		}
	}
}

// withTempOutputs returns those of some tasks that are done and made one of these temp files.
func (j *job) withTempOutputs(tasks []int32, cids []string) []int32 {
	wanted := map[string]bool{}
	for _, cid := range cids {
		wanted[cid] = true
	}
	return slices.DeleteFunc(tasks, func(task int32) bool {
		return j.phase(task) != done || !slices.ContainsFunc(j.record(task).Outputs, func(f api.File) bool { return f.Temp && wanted[f.CID] })
	})
}

// boundAway says whether a done task is known not to run at a site: it may not, or it was sent there and ran elsewhere.
func (j *job) boundAway(task int32, site string) bool {
	r := j.record(task)
	return r.last().Site != site && (r.Pin == site || !place{}.allows(j.stepOf(task), site))
}

func (s *State) setStorage(list api.StorageList) Result {
	s.Storage = list
	s.StorageVersion++
	for _, j := range s.jobs.Values() {
		if j.active() {
			j.rebuild()
		}
	}
	return Result{Count: len(list)}
}

// StorageList returns the pool's storage with its secrets, and a number that grows when it changes.
func (s *State) StorageList() (api.StorageList, int64) { return s.Storage, s.StorageVersion }
