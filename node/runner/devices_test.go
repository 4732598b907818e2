package runner

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/node/internal/host"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// ROCm's Device::init in clr's rocdevice.cpp picks by HIP_VISIBLE_DEVICES, or else by
// CUDA_VISIBLE_DEVICES, among the devices that ROCR_VISIBLE_DEVICES has left.
func TestEachMakersVariables(t *testing.T) {
	cudaForAMD := "0,1"
	if exists(nvidiaControl) {
		cudaForAMD = ""
	}
	r := newRunner(t, Options{})
	for _, c := range []struct{ vendor, ids, want string }{
		{host.NVIDIA, "1 3", "1,3||-|-|PCI_BUS_ID"},
		{host.AMD, "1 3", cudaForAMD + "|1,3|0,1|-|-"},
		{host.AMD, "", "||-|-|-"},
		{host.Intel, "0.1", "||-|0.1|-"},
		{host.Intel, "", "||-|255|-"},
	} {
		spec := shell(`echo "$CUDA_VISIBLE_DEVICES|$ROCR_VISIBLE_DEVICES|${HIP_VISIBLE_DEVICES--}|${ZE_AFFINITY_MASK--}|${CUDA_DEVICE_ORDER--}"`)
		spec.GPUVendor = c.vendor
		spec.GPUs = strings.Fields(c.ids)
		wantText(t, succeed(t, newSandbox(t, r), spec), c.want+"\n")
	}
}

func TestAContainerGetsAnAMDDevice(t *testing.T) {
	bin := t.TempDir()
	check(t, os.WriteFile(bin+"/apptainer", []byte("#!/bin/sh\necho \"$*\"; /usr/bin/env"), 0o755))
	t.Setenv("PATH", bin)
	s := sandbox(t)
	place(t, s, "image.sif", "", 0o644)
	got := succeed(t, s, Spec{Task: api.Task{Argv: []string{"cmd"}, Container: "image.sif"}, GPUVendor: host.AMD, GPUs: []string{"1"}})
	for _, want := range []string{" --rocm ", "ENV_ROCR_VISIBLE_DEVICES=1\n", "ENV_HIP_VISIBLE_DEVICES=0\n"} {
		if !strings.Contains(got, want) {
			t.Errorf("want %q in\n%s", want, got)
		}
	}
}

func TestAPinDoesNotOutliveItsTask(t *testing.T) {
	cpus, err := host.AllowedCPUs()
	check(t, err)
	last := cpus[len(cpus)-1].ID
	r := newRunner(t, Options{})
	allowed := func(cores ...int) string {
		spec := shell("grep Cpus_allowed_list /proc/self/status | cut -f2")
		spec.Cores = cores
		s := newSandbox(t, r)
		defer func() { check(t, s.Remove()) }()
		return succeed(t, s, spec)
	}
	all := allowed()
	wantText(t, allowed(last), fmt.Sprintln(last))
	wantText(t, allowed(), all)
	wantText(t, allowed(1023), all) // a CPU that the batch job has lost
}
