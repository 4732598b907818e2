package jobfile

import (
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAmountsOfGPUs(t *testing.T) {
	for text, want := range map[string]api.Needs{
		"0.25": {GPUs: 1, GPUShare: 0.25}, "'.5'": {GPUs: 1, GPUShare: 0.5}, "0.3333333": {GPUs: 1, GPUShare: 0.3333333},
		"2.0": {GPUs: 2}, "010": {GPUs: 10}, "0": {},
	} {
		l := load(t, "run: x\ngpus: "+text, nil)
		checkEqual(t, l.Job.Steps[0].Needs, want)
		checkConversion(t, l)
	}
	checkRefusals(t, nil, []refusal{
		{"run: x\ngpus: 1.5", "job:2", "whole ones, such as 2, or a share of one"},
		{"run: x\ngpus: 0.0001", "job:2", "smallest share"},
		{"run: x\ngpus: 1/4", "job:2", "such as 0.25"},
		{"run: x\ngpus: NaN", "job:2", "no amount of GPUs"},
		{"run: x\nrequire_gpus: Capability > 7", "job:2", "add gpus: 1"},
		{"run: x\ngpus: 1\nrequire_gpus: Capability >", "job:3", "require_gpus"},
	})
}

// The clauses are those of the RequireGPUs that condor_submit makes of the same commands.
func TestHTCondorsDemandsOnGPUs(t *testing.T) {
	l := load(t, echo+`request_gpus = 1
require_gpus = regexp("A100", DeviceName) || Capability > 8
gpus_minimum_capability = 7.5
gpus_maximum_capability = 9.0
gpus_minimum_memory = 16G
gpus_minimum_runtime = 12.1
queue
require_gpus =
gpus_minimum_capability =
gpus_maximum_capability =
gpus_minimum_runtime =
gpus_minimum_memory = 4000
queue`, nil)
	checkWarnings(t, l)
	checkConversion(t, l)
	checkEqual(t, l.Job.Steps[0].RequireGPUs, `(regexp("A100", DeviceName) || Capability > 8) && Capability >= 7.5 && Capability <= 9`+
		` && GlobalMemoryMb >= 16384 && MaxSupportedVersion >= 12010`)
	checkEqual(t, l.Job.Steps[1].RequireGPUs, "GlobalMemoryMb >= 4000")
	checkWarnings(t, load(t, echo+"gpus_minimum_memory = 1G\nqueue", nil), "gpus_minimum_memory is ignored, as the job asks for no GPU")
}
