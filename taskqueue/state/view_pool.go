package state

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Pilots lists the live pilots by site and id.
func (s *State) Pilots() []api.PilotStatus {
	list := []api.PilotStatus{}
	for _, t := range s.sites.tenures.Values() {
		busy := map[api.PilotID]int{}
		cpus := t.busyCpus()
		for _, l := range t.leases.Values() {
			busy[l.Pilot]++
			for _, partner := range l.partners() {
				busy[partner]++
			}
		}
		for _, m := range t.members.Values() {
			build, level := version.OfPilot(m.Pilot.Attributes)
			list = append(list, api.PilotStatus{
				Version: build, Level: level,
				Pilot: m.Pilot, Master: m.Pilot.ID == t.Master.ID, Draining: m.Draining, Banned: m.Banned, AsideUntil: s.future(m.AsideUntil),
				Suspicion: m.suspicion(time.Unix(0, s.Time)),
				Running:   busy[m.Pilot.ID], BusyCpus: cpus[m.Pilot.ID], Joined: time.Unix(0, m.Joined).UTC(),
			})
		}
	}
	slices.SortFunc(list, func(a, b api.PilotStatus) int { return cmp.Or(cmp.Compare(a.Site, b.Site), cmp.Compare(a.ID, b.ID)) })
	return list
}

// busyCpus counts the cores of each pilot's tasks, up to all that it has: a task
// whose outputs are being stored has passed its cores on already.
func (t *tenure) busyCpus() map[api.PilotID]int {
	busy := map[api.PilotID]int{}
	for _, l := range t.leases.Values() {
		if m, ok := t.members.Get(l.Pilot); ok && l.job != nil {
			busy[l.Pilot] = min(busy[l.Pilot]+l.class.Needs.Cpus, m.Pilot.Cpus)
		}
		if l.Gang == nil || l.job == nil {
			continue
		}
		for _, id := range append([]api.PilotID{l.Pilot}, l.Gang.Partners...) {
			if m, ok := t.members.Get(id); ok {
				busy[id] = m.Pilot.Cpus
			}
		}
	}
	return busy
}

// future returns a time unless it has passed, as of the last command.
func (s *State) future(nanoseconds int64) time.Time {
	if nanoseconds <= s.now.UnixNano() || nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanoseconds).UTC()
}

// Sites lists the sites that have live pilots or are barred, by name.
func (s *State) Sites() []api.SiteStatus {
	list := []api.SiteStatus{}
	names := slices.AppendSeq(s.barredSites(s.now), maps.Keys(s.sites.bySite))
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		tenures := s.sites.bySite[name]
		site := api.SiteStatus{Name: name, Masters: []api.PilotID{}, Banned: s.Bars[name].Banned, AsideUntil: s.future(s.Bars[name].AsideUntil)}
		if len(tenures) > 0 {
			site.Master = tenures[0].Master.ID
			site.Epoch = tenures[0].Epoch
		}
		for _, t := range tenures {
			site.Masters = append(site.Masters, t.Master.ID)
			site.Pilots += t.members.Len()
			busy := t.busyCpus()
			for _, m := range t.members.Values() {
				site.Cpus += m.Pilot.Cpus
				site.BusyCpus += busy[m.Pilot.ID]
			}
			for _, l := range t.leases.Values() {
				if l.Pilot != "" {
					site.Running++
				} else if l.job != nil {
					site.Leased++
				}
			}
		}
		list = append(list, site)
	}
	return list
}

func (s *State) barredSites(now time.Time) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.Bars)), func(site string) bool { return !s.barred(site, now) })
}

// Usage lists what one owner's jobs took, or all owners' if owner is empty.
// Purged jobs are summed up as job 0.
func (s *State) Usage(owner string) []api.Usage {
	list := []api.Usage{}
	for _, account := range s.shares.Accounts() {
		list = append(list, account.Purged...)
	}
	for j := range s.everyJob() {
		list = append(list, j.header().Usage...)
	}
	return slices.DeleteFunc(list, func(u api.Usage) bool { return owner != "" && u.User != owner })
}

// Demand lists the tasks that could start now if there were pilots, by step, class and sites.
func (s *State) Demand(now time.Time) []api.Demand {
	list := []api.Demand{}
	barred := s.barredSites(now)
	index := map[bucketKey]int{}
	room := map[*limit]int{}
	add := func(st *step, c *class, p place, count int) (added int) {
		if count <= 0 || s.Paused.Dispatch || now.Before(st.spec.NotBefore) {
			return 0
		}
		key := bucketKey{step: st, class: c, place: place{Only: p.Only}}
		if _, ok := index[key]; !ok {
			index[key] = len(list)
			list = append(list, api.Demand{
				Job: st.job.ID, Step: st.spec.Name, Class: c.Class, Sites: p.sites(st), Barred: barred,
				Running: st.counts[running], RunTime: st.MeanRunTime,
			})
		}
		list[index[key]].Ready += count
		return count
	}
	for _, c := range s.classes.byID.Values() {
		for _, l := range c.unstarted.Values() {
			add(l.job.stepOf(l.Task), c, l.Place, 1)
		}
		left := s.withinLimits(c, math.MaxInt)
		for b := range c.allBuckets() {
			if b.step.restraint() != "" {
				continue
			}
			count := min(b.tasksAhead(), left)
			if limit := b.step.limit; limit != nil {
				count = max(0, min(count, limit.most-limit.leased-room[limit]))
				room[limit] += count
			}
			left -= add(b.step, c, b.place, count)
		}
	}
	slices.SortStableFunc(list, func(a, b api.Demand) int { return cmp.Or(cmp.Compare(a.Job, b.Job), cmp.Compare(a.Step, b.Step)) })
	return list
}

// tasksAhead counts a bucket's tasks. For chunks it counts as many as its items would make at the size of the latest.
func (b *bucket) tasksAhead() int {
	st := b.step
	j := st.job
	if st.spec.Split == nil {
		return b.tasks.Len()
	}
	if st.size() == 1 {
		return 1
	}
	var items int64
	for task := range b.tasks.From(0) {
		items += j.child(task).items()
	}
	latest := j.child(st.task(st.size() - 2)) // the last task is the uncut rest
	return int(min(api.MaxTasksPerJob, 1+items/latest.items()))
}
