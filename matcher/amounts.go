package matcher

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// A pilot counts only the names that it offers. Any other name that a task uses is a limit of
// the pool, which the queue counts, or else the pilot declines the task's class.

// addAmounts adds (+1) or takes away (-1) what a task uses. It keeps the names of have, also those that reach zero.
func addAmounts(have, uses api.Amounts, sign int) api.Amounts {
	if have == "" || uses == "" {
		return have
	}
	var items []string
	for name, amount := range have.All() {
		used, _ := uses.Of(name)
		items = append(items, name+"="+strconv.Itoa(amount+sign*used))
	}
	return api.Amounts(strings.Join(items, ","))
}

// timesFitting says how many tasks fit in what a pilot has, as far as its named resources go.
func timesFitting(have, uses api.Amounts) int {
	times := math.MaxInt32
	for name, amount := range have.All() {
		if used, _ := uses.Of(name); used > 0 {
			times = min(times, max(amount, 0)/used)
		}
	}
	return times
}

// lacksUses returns the first name of which the pilot has too few for a class, or "".
func (b *Bidder) lacksUses(c *Class) string {
	for name, used := range c.Needs.Uses.All() {
		have, offered := b.Resources.named.Of(name)
		if have < used && (offered || !slices.Contains(c.Limits, name)) {
			return name
		}
	}
	return ""
}

// usesMismatch completes the account of a pilot that lacks a named resource.
func (m *mismatch) usesMismatch(c *Class, b *Bidder, who string) {
	name := b.lacksUses(c)
	used, _ := c.Needs.Uses.Of(name)
	have, offered := b.Resources.named.Of(name)
	m.offer = float64(have) / float64(used)
	m.detail = fmt.Sprintf("it uses %s: %d, and %s offers %d", name, used, who, have)
	if !offered {
		m.detail = fmt.Sprintf("it uses %s, which is neither a limit of the pool nor a resource of a pilot that suits it: "+
			"set one with `gaggle limit %[1]s N`, or start pilots with --resource %[1]s=N", name)
	}
}

// wouldDelayOnNamed says whether a small task would leave a wide one too few of a named resource that both use.
func (p *pilot) wouldDelayOnNamed(small, wide Resources) bool {
	for name, free := range p.free.named.All() {
		taken, _ := small.named.Of(name)
		needed, _ := wide.named.Of(name)
		if taken > 0 && free-taken < needed {
			return true
		}
	}
	return false
}

// freesNamed says whether one task holds all that another needs of the pilot's named resources. What is
// free now does not count, since other tasks may take that meanwhile.
func (p *pilot) freesNamed(taken, needs Resources) bool {
	for name := range p.total.named.All() {
		held, _ := taken.named.Of(name)
		if needed, _ := needs.named.Of(name); held < needed {
			return false
		}
	}
	return true
}
