package hardware

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// maxStated bounds the devices that a pilot takes on its owner's word.
const maxStated = 64

// GPUs are the devices that a pilot offers.
type GPUs struct {
	Vendor string
	List   []host.GPU
	// Warnings say where they are not what the pilot's owner may expect.
	Warnings []string

	cudaVersion int
	claims      []claim
}

// Release lets other pilots have the devices.
func (g *GPUs) Release() {
	release(g.claims)
	g.claims = nil
}

// OrStated returns the devices that a pilot has found, or else those that its owner says the machine has.
// That word counts only outside a batch job, and on a machine with no driver that could list them.
func OrStated(found host.Devices, stated *int) (devices host.Devices, isStated bool) {
	hasDriver := len(found.List) > 0 || found.Undescribed != nil
	statesSome := stated != nil && *stated > 0
	if !statesSome || found.Allotment != host.Unnamed || hasDriver {
		return found, false
	}
	found.Allotment = host.Named
	for id := range min(*stated, maxStated) {
		found.List = append(found.List, host.GPU{ID: strconv.Itoa(id)})
	}
	return found, true
}

// ClaimGPUs takes some of the devices that a pilot has found: as many as wanted, or all if that is nil.
//
// A device that nothing names goes to only one pilot on the node. One that is named was
// given to a group of pilots, such as a batch job's, and goes to only one of that group.
// Other groups avoid it if they can, but may have been given it too.
func ClaimGPUs(found host.Devices, wanted *int, group string) *GPUs {
	g := &GPUs{Vendor: found.Vendor, cudaVersion: found.CUDAVersion}
	count := len(found.List)
	if wanted != nil {
		count = *wanted
	} else if found.Allotment == host.Counted {
		count = 0
	}
	var passedOver []host.GPU
	for _, gpu := range found.List {
		if len(g.List) < count && (gpu.Busy || !g.take(gpu, "node", group)) {
			passedOver = append(passedOver, gpu)
		}
	}
	var refused []string
	for _, gpu := range passedOver {
		if len(g.List) < count && !g.takeSecondBest(gpu, found.Allotment, group) {
			refused = append(refused, gpu.ID)
		}
	}
	if len(g.List) < count {
		g.warnOfShortage(count, found, refused)
	}
	if len(g.List) > 0 && found.Allotment == host.Counted {
		g.warn("the batch system does not say which GPUs are this job's, so the pilot takes %s, which no other pilot has. "+
			"Other jobs may still use them: ask the site to set CUDA_VISIBLE_DEVICES", strings.Join(g.ids(), ","))
	}
	if len(g.List) > 0 && found.Undescribed != nil {
		g.warn("the models of the GPUs are unknown, so tasks with require_gpus will not run here: %v", found.Undescribed)
	}
	return g
}

// take claims a device within each of some scopes, or within none.
func (g *GPUs) take(gpu host.GPU, scopes ...string) bool {
	var claims []claim
	for _, scope := range scopes {
		c, ok := tryClaim("gpu/" + digest(scope+" "+cmp.Or(gpu.Identity, g.Vendor+gpu.ID)))
		if !ok {
			release(claims)
			return false
		}
		claims = append(claims, c)
	}
	g.claims = append(g.claims, claims...)
	g.List = append(g.List, gpu)
	return true
}

// takeSecondBest takes a device that something else uses, if the pilot has a right to it all the same.
func (g *GPUs) takeSecondBest(gpu host.GPU, allotment host.Allotment, group string) bool {
	switch allotment {
	case host.Unnamed:
		return g.take(gpu, "node", group)
	case host.Named:
		taken := g.take(gpu, group)
		// Without an identity, the same id may well be another device under another cgroup.
		if taken && gpu.Identity != "" {
			g.warn("GPU %s was also given to a pilot of another pool or batch job, so the tasks of both will use it", gpu.ID)
		}
		return taken
	}
	return false
}

func (g *GPUs) warnOfShortage(count int, found host.Devices, refused []string) {
	cause := fmt.Sprintf("it finds only %d that it may use. If others are its own, list them in CUDA_VISIBLE_DEVICES or ROCR_VISIBLE_DEVICES", len(found.List))
	if len(refused) > 0 {
		cause = "other pilots or jobs on this node have " + strings.Join(refused, ",") + ". To divide a node's GPUs, give each pilot --gpus"
	}
	g.warn("the pilot offers %d GPUs and not %d, as %s", len(g.List), count, cause)
}

func (g *GPUs) warn(format string, args ...any) {
	g.Warnings = append(g.Warnings, fmt.Sprintf(format, args...))
}

func (g *GPUs) ids() (ids []string) {
	for _, gpu := range g.List {
		ids = append(ids, gpu.ID)
	}
	return ids
}
