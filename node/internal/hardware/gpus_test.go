package hardware

import (
	"crypto/rand"
	"errors"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/node/internal/host"
)

// devices returns GPUs that no other test on the machine has.
func devices(allotment host.Allotment, ids ...string) host.Devices {
	found := host.Devices{Vendor: host.NVIDIA, Allotment: allotment}
	for _, id := range ids {
		found.List = append(found.List, host.GPU{ID: id, Identity: rand.Text()})
	}
	return found
}

func wantGPUs(t *testing.T, found host.Devices, wanted *int, group, ids, warning string) *GPUs {
	t.Helper()
	g := ClaimGPUs(found, wanted, group)
	t.Cleanup(g.Release)
	warnings := strings.Join(g.Warnings, "\n")
	if got := strings.Join(g.ids(), ","); got != ids || !strings.Contains(warnings, warning) || (warning == "" && warnings != "") {
		t.Errorf("got %q and the warnings %q, want %q and %q", got, warnings, ids, warning)
	}
	return g
}

func TestNoDeviceIsInvented(t *testing.T) {
	wantGPUs(t, devices(host.Named, "5"), new(3), "a", "5", "offers 1 GPUs and not 3")
	wantGPUs(t, devices(host.Counted), new(1), "a", "", "finds only 0")
	wantGPUs(t, devices(host.Unnamed, "0"), new(0), "a", "", "")
}

func TestTheOwnersWordCountsOnlyWithNoDriverAndNoBatchJob(t *testing.T) {
	stated, _ := OrStated(devices(host.Unnamed), new(2))
	pool := rand.Text()
	wantGPUs(t, stated, new(2), pool, "0,1", "")
	wantGPUs(t, stated, new(2), pool, "", "on this node have 0,1")

	brokenDriver := devices(host.Unnamed)
	brokenDriver.Undescribed = errors.New("nvidia-smi: exit status 9")
	for name, found := range map[string]host.Devices{
		"a job that counts": devices(host.Counted), "an empty list": devices(host.Named),
		"fewer devices": devices(host.Unnamed, "0"), "a broken driver": brokenDriver,
	} {
		if got, isStated := OrStated(found, new(2)); isStated || len(got.List) != len(found.List) {
			t.Errorf("with %s the pilot has %v", name, got.List)
		}
	}
}

func TestPilotsThatAreOnlyToldACountGetDifferentDevices(t *testing.T) {
	found := devices(host.Counted, "0", "1", "2")
	found.List[0].Busy = true
	wantGPUs(t, found, nil, "job 1", "", "")
	first := wantGPUs(t, found, new(1), "job 2", "1", "does not say which GPUs")
	wantGPUs(t, found, new(1), "job 3", "2", "does not say which GPUs")
	wantGPUs(t, found, new(1), "job 4", "", "on this node have 0,1,2")
	first.Release()
	wantGPUs(t, found, new(1), "job 5", "1", "does not say which GPUs")
}

func TestAWorkstationsDevicesGoToOnePilotEach(t *testing.T) {
	found := devices(host.Unnamed, "0", "1")
	found.List[0].Busy = true
	wantGPUs(t, found, new(1), "pool a", "1", "")
	wantGPUs(t, found, nil, "pool b", "0", "on this node have 1")
	wantGPUs(t, found, nil, "pool c", "", "on this node have")
}

func TestNamedDevicesAreDividedWithinTheirGroup(t *testing.T) {
	found := devices(host.Named, "0", "1")
	wantGPUs(t, found, new(1), "job 1", "0", "")
	wantGPUs(t, found, new(1), "job 2", "1", "")
	wantGPUs(t, found, new(2), "job 1", "1", "also given to a pilot of another")
	wantGPUs(t, found, nil, "job 1", "", "on this node have 0,1")
	// Under cgroups each job has its own device 0.
	wantGPUs(t, devices(host.Named, "0"), nil, "job 1", "0", "")
}

// The names are those of condor_gpu_discovery -properties, and of the slot ads that are made of its output.
func TestAttributesHaveHTCondorsNames(t *testing.T) {
	g := GPUs{Vendor: host.NVIDIA, cudaVersion: 12040, List: []host.GPU{
		{ID: "0", UUID: "GPU-ab", Model: `A100"]`, MemoryMiB: 40960, Capability: 8}, {ID: "1", Model: `A100"]`, MemoryMiB: 81920, Capability: 8},
	}}
	attributes := g.Attributes()
	for name, want := range map[string]string{
		"GPUs_DeviceName": `"A100\"]"`, "CUDACapability": "8.0", "GPUs_DriverVersion": "12.4", "GPUs_MaxSupportedVersion": "12040",
		"GPUs_GlobalMemoryMb": "undefined",
	} {
		if got := attributes[name].String(); got != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
	if list := attributes["AvailableGPUs"]; len(list.Ads()) != 2 || !strings.Contains(list.String(), "GlobalMemoryMb = 81920") {
		t.Errorf("the list is %s", list)
	}
}
