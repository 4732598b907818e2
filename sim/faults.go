package sim

import (
	"slices"
	"time"
)

// faults is what goes wrong in a run. Each seed draws its own mix, since a fault
// that is always there can hide what another would show.
type faults struct {
	active bool
	until  time.Duration
	// The chances that a message is lost, held up, or arrives twice.
	loss, delay, repeat float64
	longestDelay        time.Duration
	kinds               []func(*world)
	islands             int
}

// planFaults has faults go on until the last job has had the time for five tasks in a row.
func (w *world) planFaults() {
	if w.options.Faults == noFaults {
		return
	}
	f := &w.faults
	pilots := w.Pilots()
	for i := range w.Jobs {
		for _, work := range w.Jobs[i].Steps {
			f.until = max(f.until, w.Jobs[i].At+max(5*work.RunTime, time.Minute))
		}
	}
	f.active = true
	f.kinds = []func(*world){(*world).killPilot, (*world).freezePilot, (*world).dismissPilot}
	if w.options.Faults == allFaults {
		all := append(f.kinds, (*world).splitSite, (*world).isolateAll, (*world).cutOff, (*world).failOver, (*world).giveCommands)
		f.kinds = slices.DeleteFunc(all, func(func(*world)) bool { return w.chance(0.3) })
		rate := func() float64 { return []float64{0, 0.002, 0.02, 0.1}[w.random.IntN(4)] }
		f.loss = rate()
		f.delay = rate()
		f.repeat = rate()
		f.longestDelay = w.upTo(30 * time.Second)
	}
	// On average a fault strikes each pilot once or twice.
	w.scheduleFault(2 * f.until / time.Duration(max(20, pilots)*(1+w.random.IntN(3))))
	w.after(f.until, func() { f.active = false })
}

func (w *world) scheduleFault(longestGap time.Duration) {
	w.after(w.upTo(longestGap), func() {
		if f := &w.faults; f.active && len(f.kinds) > 0 {
			f.kinds[w.random.IntN(len(f.kinds))](w)
			w.scheduleFault(longestGap)
		}
	})
}

// drawFaultLength draws how long a fault lasts: often around the timeouts, and never past the end of all faults.
func (w *world) drawFaultLength() time.Duration {
	most := []time.Duration{3 * time.Second, 12 * time.Second, 30 * time.Second, 3 * time.Minute}[w.random.IntN(4)]
	return min(w.upTo(most), w.faults.until-w.now)
}

func (w *world) drawClock() clock {
	if w.options.Faults != allFaults {
		return clock{}
	}
	return clock{offset: w.upTo(2*time.Hour) - time.Hour, drift: (w.random.Float64() - 0.5) / 10}
}

func (w *world) someSite() *siteModel { return w.sites[w.random.IntN(len(w.sites))] }

// victims returns a pilot, often a master, and sometimes others of its site with it.
func (w *world) victims() (victims []*pilot) {
	s := w.someSite()
	if len(s.pilots) == 0 {
		return nil
	}
	p := s.pilots[w.random.IntN(len(s.pilots))]
	if p.core != nil && w.chance(0.4) {
		if master, _ := p.core.Master(); master.ID != "" && !w.pilots[master.ID].dead {
			p = w.pilots[master.ID]
		}
	}
	share := 0.0
	if w.chance(0.15) {
		share = min(w.random.Float64()*1.5, 16/float64(len(s.pilots)))
	}
	return slices.DeleteFunc(slices.Clone(s.pilots), func(other *pilot) bool { return other != p && !w.chance(share) })
}

func (w *world) killPilot() {
	silently := w.chance(0.5)
	for _, p := range w.victims() {
		w.note("fault: %s is killed, silently: %v", p.info.ID, silently)
		p.die(silently)
	}
}

func (w *world) freezePilot() {
	faultLength := w.drawFaultLength()
	for _, p := range w.victims() {
		w.note("fault: %s freezes for %v", p.info.ID, faultLength)
		p.thawsAt = max(p.thawsAt, w.now+faultLength)
	}
}

func (w *world) dismissPilot() {
	for _, p := range w.victims() {
		p.dismiss()
	}
}

// separate puts pilots on islands for a while.
func (w *world) separate(pilots []*pilot, together bool) {
	faultLength := w.drawFaultLength()
	w.faults.islands++
	for _, p := range pilots {
		if !together {
			w.faults.islands++
		}
		island := w.faults.islands
		w.note("fault: %s is on island %d for %v", p.info.ID, island, faultLength)
		p.island = island
		w.after(faultLength, func() {
			if p.island == island {
				p.island = 0
			}
		})
	}
}

func (w *world) splitSite() {
	w.separate(slices.DeleteFunc(slices.Clone(w.someSite().pilots), func(*pilot) bool { return w.chance(0.5) }), true)
}

func (w *world) isolateAll() { w.separate(w.victims(), false) }

func (w *world) cutOff() {
	pilots := w.victims()
	faultLength := w.drawFaultLength()
	if w.chance(0.5) {
		pilots = slices.Clone(w.someSite().pilots)
	}
	for _, p := range pilots {
		w.note("fault: %s is cut off from the queue for %v", p.info.ID, faultLength)
		p.cutOff = true
		w.after(faultLength, func() { p.cutOff = false })
	}
}

func (w *world) failOver() {
	faultLength := w.drawFaultLength()
	w.note("fault: the queue is away for %v", faultLength)
	w.queue.failOver(faultLength)
}
