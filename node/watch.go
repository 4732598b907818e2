package node

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/internal/host"
	"github.com/gaggle-sched/gaggle/node/site"
)

const (
	watchEvery   = 5 * time.Second
	probeTimeout = 30 * time.Second
	// defaultSuspension is how long tasks stay suspended before they move, unless told otherwise.
	defaultSuspension = 10 * time.Minute
)

// Owner is the policy of a node's owner. Its expressions are ClassAd source, and may be empty.
type Owner struct {
	// Accept says which tasks (TARGET) the pilot (MY) may start. The others say when
	// to suspend its tasks, to resume them, and to send them elsewhere.
	Accept, Suspend, Resume, Evict string
	MaxSuspension                  time.Duration
	// Probe is a script whose NAME = VALUE lines become attributes. It runs, and the
	// node's load is read, every Every.
	Probe string
	Every time.Duration
}

func (o *Owner) policy() (policy site.OwnerPolicy, err error) {
	parse := func(name, source string) *classad.Expr {
		if source == "" {
			return nil
		}
		expr, parseErr := classad.Parse(source)
		if parseErr != nil {
			err = fmt.Errorf("%w: --%s: %w", errConfig, name, parseErr)
		}
		return expr
	}
	policy = site.OwnerPolicy{
		Accept: parse("accept", o.Accept), Suspend: parse("suspend", o.Suspend), Resume: parse("resume", o.Resume), Evict: parse("evict", o.Evict),
		MaxSuspension: cmp.Or(o.MaxSuspension, defaultSuspension),
	}
	return policy, err
}

// watcher reads the attributes of a node that change.
type watcher struct {
	pilot *pilot
	owner Owner
	fixed map[string]classad.Value // given with --attr, and left alone
	// probed holds the names that the probe last gave.
	probed  []string
	failing bool
	// ownLoad decays as the kernel's load average does.
	ownLoad float64
}

// look returns the present values. A name that the probe no longer gives becomes undefined.
func (w *watcher) look() map[string]classad.Value {
	values := map[string]classad.Value{}
	if load, err := host.CurrentLoad(); err == nil {
		values["LoadAvg"] = classad.Real(load.Average)
		values["FreeMemory"] = classad.Int(load.FreeMemoryBytes >> 20)
		values["OwnerLoadAvg"] = classad.Real(max(0, load.Average-w.ownLoad))
	}
	if w.owner.Probe != "" {
		w.probe(values)
	}
	for name := range values {
		for fixed := range w.fixed {
			if strings.EqualFold(name, fixed) {
				delete(values, name)
			}
		}
	}
	return values
}

func (w *watcher) probe(values map[string]classad.Value) {
	p := w.pilot
	found, err := host.Probe(p.ctx, w.owner.Probe, probeTimeout)
	if err != nil && !w.failing && p.ctx.Err() == nil {
		p.log.Warn("the probe failed, so its last values stand", "cause", err)
	}
	w.failing = err != nil
	if w.failing {
		return
	}
	for _, name := range w.probed {
		values[name] = classad.Value{}
	}
	w.probed = nil
	for _, attribute := range found {
		if value, err := literalValue(attribute.Value); err == nil {
			values[attribute.Name] = value
			w.probed = append(w.probed, attribute.Name)
		}
	}
}

// tell hands the core the present values.
func (w *watcher) tell(now time.Time, values map[string]classad.Value) {
	for name, value := range values {
		w.pilot.core.SetAttribute(now, name, value)
	}
}

// run keeps the attributes current until the pilot is done.
func (w *watcher) run() {
	p := w.pilot
	every := cmp.Or(w.owner.Every, watchEvery)
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for {
		select {
		case <-p.ctx.Done():
			return
		case <-ticker.C:
		}
		values := w.look()
		p.event(func(now time.Time) {
			w.tell(now, values)
			busy := 0
			for _, t := range p.runs {
				busy += t.Needs.Cpus
			}
			if p.suspended {
				busy = 0
			}
			w.ownLoad += (float64(busy) - w.ownLoad) * min(1, every.Minutes())
		})
	}
}
