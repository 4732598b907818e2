package matcher

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Explain settles why tasks wait for a pilot, from what the live pilots said of
// themselves when they joined. It leaves a wait of any other cause as it is.
// It adds what the factories say of the sites, unless sites is nil.
func Explain(wait api.Wait, pilots []api.PilotStatus, sites []api.SiteStatus, now time.Time) api.Wait {
	if wait.Cause != api.CausePilot || wait.Class == nil {
		return wait
	}
	wait = explainByPilots(wait, pilots, sites, now)
	if sites == nil {
		return wait
	}
	return addFactories(wait, sites)
}

func explainByPilots(wait api.Wait, pilots []api.PilotStatus, sites []api.SiteStatus, now time.Time) api.Wait {
	because := func(cause api.Cause, format string, args ...any) api.Wait {
		wait.Cause = cause
		wait.Detail = fmt.Sprintf(format, args...)
		return wait
	}
	class := Compile(*wait.Class)
	var closest *mismatch
	var excluded string
	gangs := gangTally{}
	for i := range pilots {
		p := &pilots[i]
		if len(wait.Sites) > 0 && !slices.Contains(wait.Sites, p.Site) {
			continue
		}
		if m := findMismatch(class, p, now); m != nil {
			if closest == nil || m.closer(closest) {
				closest = m
			}
			continue
		}
		if why := whyGivenNoTasks(p, sites, now); why != "" {
			excluded = why
			continue
		}
		if s := p.Suspicion; s != nil && s.Until.After(now) && slices.Contains(s.Users, class.Owner) {
			excluded = fmt.Sprintf("pilot %s is paused for %s until %s, because their last tasks failed on it", p.ID, class.Owner, s.Until.Format(time.RFC3339))
			continue
		}
		if !gangs.completes(p, class.Needs.Nodes) {
			continue
		}
		// This pilot could run the tasks, so they only wait for their turn.
		if wait.Behind != nil {
			return because(wait.Behind.Cause, "%s", wait.Behind.Detail)
		}
		return because(api.CauseBusy, "%s", whyBusy(class, p))
	}
	switch {
	case len(gangs) > 0:
		return because(api.CauseResources, "%s", gangs.shortage(class.Needs.Nodes, excluded, closest))
	case excluded != "":
		return because(api.CauseBan, "the pilots that could run it get no work: %s", excluded)
	case closest != nil:
		return because(closest.cause, "%s", closest.detail)
	case len(wait.Sites) > 0:
		return because(api.CauseNoPilots, "it may run only at %s, where there is no pilot", strings.Join(wait.Sites, ", "))
	}
	return because(api.CauseNoPilots, "the pool has no pilots")
}

// whyGivenNoTasks says why the queue gives a pilot no tasks at all, or returns "" if it does give it some.
func whyGivenNoTasks(p *api.PilotStatus, sites []api.SiteStatus, now time.Time) string {
	var site api.SiteStatus
	if i := slices.IndexFunc(sites, func(s api.SiteStatus) bool { return s.Name == p.Site }); i >= 0 {
		site = sites[i]
	}
	switch {
	case site.Banned:
		return "site " + p.Site + " is banned"
	case site.AsideUntil.After(now):
		return "site " + p.Site + " is set aside until " + site.AsideUntil.Format(time.RFC3339)
	case p.Banned:
		return "pilot " + string(p.ID) + " is banned"
	case p.AsideUntil.After(now):
		return "pilot " + string(p.ID) + " is set aside until " + p.AsideUntil.Format(time.RFC3339)
	case p.Draining:
		return "pilot " + string(p.ID) + " is draining"
	}
	return ""
}

// mismatch is the first thing that keeps a pilot from a class.
type mismatch struct {
	cause  api.Cause
	detail string
	// passed counts the tests that the pilot does pass.
	passed int
	// offer is the fraction that the pilot has of the resource that it lacks.
	offer float64
}

func (m *mismatch) closer(other *mismatch) bool {
	return m.passed > other.passed || (m.passed == other.passed && m.offer > other.offer)
}

// Describe returns a pilot as a Bidder, from its resources and the attributes that it has listed.
func Describe(p *api.Pilot) *Bidder {
	b := &Bidder{Resources: Offered(p), Ends: p.Ends, Containers: p.Containers, Ad: new(classad.Ad)}
	b.Ad.Set("Site", classad.String(p.Site))
	b.Ad.Set("GPUs", classad.Int(int64(p.GPUs)))
	for name, amount := range map[string]int64{"Cpus": int64(p.Cpus), "Memory": p.MemoryBytes >> 20, "Disk": p.DiskBytes >> 10} {
		if amount > 0 {
			b.Ad.Set(name, classad.Int(amount))
		}
	}
	b.SetAttributes(p.Attributes)
	return b
}

// SetAttributes takes in expressions by name, but for those that do not parse.
func (b *Bidder) SetAttributes(sources map[string]string) {
	// Names ignore case, so the order could matter.
	for _, name := range slices.Sorted(maps.Keys(sources)) {
		if expr, err := classad.Parse(sources[name]); err == nil {
			b.Ad.SetExpr(name, expr)
		}
	}
}

// findMismatch returns why a pilot declines a class, or nil if it does not.
func findMismatch(c *Class, p *api.PilotStatus, now time.Time) *mismatch {
	b := Describe(&p.Pilot)
	if b.Bid(c, now, 0).Verdict != Declines {
		return nil
	}
	who := fmt.Sprintf("the closest pilot, on %s at %s,", p.Host, p.Site)
	if lack := b.Lacks(c, now); lack != "" {
		return resourceMismatch(lack, c, b, now, who)
	}
	m := &mismatch{cause: api.CauseRequirements, detail: "no pilot meets its requirements", passed: len(resourceOrder)}
	failed := false
	for _, clause := range c.requirements.Clauses() {
		if clause.Eval(&c.ad, b.Ad).IsTrue() {
			m.passed++
			continue
		}
		if failed {
			continue
		}
		var has []string
		for _, name := range append(slices.Sorted(maps.Keys(p.Attributes)), "TimeLeft") {
			if reference, err := classad.Parse(name); err == nil && clause.Mentions(name) {
				has = append(has, name+" = "+reference.Eval(b.Ad, nil).String())
			}
		}
		if has == nil {
			has = []string{"none of the attributes that it names"}
		}
		failed = true
		m.detail = fmt.Sprintf("no pilot meets all its requirements: %s fails %s, having %s", who, clause, strings.Join(has, ", "))
	}
	return m
}

// resourceOrder is the order in which Lacks looks.
var resourceOrder = []string{"version", "cpus", "memory", "disk", "gpus", "time", "container", "require_gpus", "uses"}

func resourceMismatch(lack string, c *Class, b *Bidder, now time.Time, who string) *mismatch {
	needs := Taken(c.Needs)
	m := &mismatch{cause: api.CauseResources, passed: slices.Index(resourceOrder, lack)}
	amount := func(need, have int64, show func(int64) string) {
		m.offer = float64(have) / float64(max(need, 1))
		m.detail = fmt.Sprintf("it needs %s: %s, and %s offers %s", lack, show(need), who, show(have))
	}
	bytes := func(n int64) string { return humanize.IBytes(uint64(max(n, 0))) }
	switch lack {
	case "cpus":
		amount(int64(needs.Cpus), int64(b.Resources.Cpus), humanize.Comma)
	case "gpus":
		m.offer = float64(b.Resources.GPUs) / float64(c.Needs.GPUs)
		m.detail = fmt.Sprintf("it needs gpus: %s, and %s offers %d", c.Needs.GPUsText(), who, b.Resources.GPUs)
	case "require_gpus":
		suitable := b.suitableGPUs(c)
		m.cause = api.CauseRequirements
		m.offer = float64(suitable) / float64(c.Needs.GPUs)
		m.detail = fmt.Sprintf("it needs gpus: %s that meet %.200s, and %s has %d such: its %s is %.400s",
			c.Needs.GPUsText(), c.requireGPUs, who, suitable, api.GPUsAttribute, availableGPUs.Eval(b.Ad, nil))
	case "uses":
		m.usesMismatch(c, b, who)
	case "memory":
		amount(needs.MemoryBytes, b.Resources.MemoryBytes, bytes)
	case "disk":
		amount(needs.DiskBytes, b.Resources.DiskBytes, bytes)
	case "time":
		amount(int64(c.Needs.Time), int64(b.Ends.Sub(now)), func(n int64) string { return time.Duration(n).Round(time.Second).String() })
	case "container":
		m.detail = "it needs a container, and " + who + " has neither Apptainer nor Podman"
	default:
		m.detail = "this gaggle cannot read its expressions"
	}
	return m
}
