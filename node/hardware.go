package node

import (
	"cmp"
	"context"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/internal/hardware"
	"github.com/gaggle-sched/gaggle/node/internal/host"
	"github.com/gaggle-sched/gaggle/node/runner"
)

const (
	// A pilot that is told how many GPUs to offer tries for them this often, as the one that it replaces may still be leaving.
	gpuClaimTries = 10
	gpuClaimPause = 200 * time.Millisecond
	// unpinned, in a task's env, lets it use any of its pilot's cores.
	unpinned = "GAGGLE_PIN=off"
)

// equipment is the GPUs and cores that a pilot gives to its tasks.
type equipment struct {
	gpus  *hardware.GPUs
	cores *hardware.Cores
	// allCpus is the most that can be in use on the node at once, as far as the pilot knows.
	allCpus    int
	inBatchJob bool
}

// claimEquipment settles the GPUs of a pilot that offers some cores, and whether it pins tasks. The caller releases the GPUs.
func claimEquipment(ctx context.Context, c *Config, found *host.Share, cpus int) equipment {
	e := equipment{gpus: claimGPUs(ctx, c, found), allCpus: max(cpus, found.NodeCpus), inBatchJob: found.Batch != ""}
	for _, warning := range e.gpus.Warnings {
		c.Log.Warn(warning)
	}
	if c.NoPin {
		return e
	}
	var err error
	if e.cores, err = hardware.NewCores(found, cpus); err != nil {
		c.Log.Info("tasks are not pinned to cores", "cause", err)
	}
	return e
}

func claimGPUs(ctx context.Context, c *Config, found *host.Share) *hardware.GPUs {
	// A variable's devices were given to the task or the batch job in which the pilot runs, or else to its pool.
	group := "pool " + cmp.Or(c.Token.CA, strings.Join(c.Token.Replicas, " "))
	if task := os.Getenv("GAGGLE_TASK"); task != "" {
		group = "task " + os.Getenv("GAGGLE_PILOT") + " " + task
	} else if found.Batch != "" {
		group = found.Batch + " " + found.JobID
	}
	devices, isStated := hardware.OrStated(found.Devices, c.GPUs)
	if isStated {
		c.Log.Warn("the pilot finds no GPU driver, so it takes --gpus to mean that this machine has that many, numbered from 0. " +
			"If they have other ids, list those in CUDA_VISIBLE_DEVICES")
	}
	for try := 1; ; try++ {
		gpus := hardware.ClaimGPUs(devices, c.GPUs, group)
		enough := c.GPUs == nil || len(gpus.List) >= min(*c.GPUs, len(devices.List))
		if enough || try == gpuClaimTries || backoff.Sleep(ctx, gpuClaimPause) != nil {
			return gpus
		}
		gpus.Release()
	}
}

// describe adds the GPUs' attributes to those that the pilot's owner has given, which win.
func (e *equipment) describe(own map[string]classad.Value) {
	given := slices.Collect(maps.Keys(own))
	for name, value := range e.gpus.Attributes() {
		if !slices.ContainsFunc(given, func(other string) bool { return strings.EqualFold(other, name) }) {
			own[name] = value
		}
	}
}

// equip gives a task its GPUs and cores. Call giveBack when its processes are gone.
func (t *task) equip(spec *runner.Spec) (giveBack func()) {
	e := &t.pilot.equipment
	spec.GPUVendor = e.gpus.Vendor
	for _, position := range t.GPUs.Positions() {
		gpu := e.gpus.List[position]
		// A container may leave the batch job's cgroup, and with it the job's numbering of the devices.
		if t.Task.Container != "" && e.inBatchJob && e.gpus.Vendor == host.NVIDIA {
			gpu.ID = cmp.Or(gpu.UUID, gpu.ID)
		}
		spec.GPUs = append(spec.GPUs, gpu.ID)
	}
	cpus := max(t.Needs.Cpus, 1)
	spec.SharesNode = cpus < e.allCpus
	// A task with several nodes may start its partners' processes here, if they share the host.
	if slices.Contains(t.Task.Env, unpinned) || len(t.Nodes) > 1 {
		return func() {}
	}
	spec.Cores, giveBack = e.cores.Take(cpus)
	return giveBack
}
