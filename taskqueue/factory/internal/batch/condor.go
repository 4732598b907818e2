package batch

import (
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// A pilot asks for these many MiB for each core unless its site says otherwise. HTCondor's
// own default is 128 MB of memory for the whole job, which it holds when it uses more.
const (
	condorMemoryPerCore = 2000
	condorDiskPerCore   = 4000
)

// condorRequest returns the MiB of memory or disk to ask for, or zero if the site asks in its own way.
func condorRequest(s *Site, resource string, bytes, perCore int64) int64 {
	if bytes > 0 {
		return divideUp(bytes, mebibyte)
	}
	// An assignment among condor_submit's arguments yields to one in the file.
	args := strings.ToLower(strings.ReplaceAll(strings.Join(s.Args, " "), "_", ""))
	if slices.Contains(s.Omit, resource) || strings.Contains(args, "request"+resource) {
		return 0
	}
	return perCore * int64(max(s.Pilot.Cpus, 1))
}

var condor = system{
	submit: func(s *Site, tag string) string {
		inputs := tokenName
		if s.Gaggle == "" {
			inputs += ", " + programName
		}
		r := s.request()
		lines := words{
			"universe = vanilla", "executable = " + tag + ".sh", "output = " + tag + ".log", "batch_name = " + tag,
			"should_transfer_files = YES", "when_to_transfer_output = ON_EXIT", "transfer_input_files = " + inputs, `transfer_output_files = ""`,
			"notification = Never", "want_graceful_removal = true",
		}
		lines.amount("request_cpus = %d", int64(r.Cpus))
		lines.amount("request_memory = %dMB", condorRequest(s, "memory", r.MemoryBytes, condorMemoryPerCore))
		lines.amount("request_disk = %dMB", condorRequest(s, "disk", r.DiskBytes, condorDiskPerCore))
		lines.amount("request_gpus = %d", int64(r.GPUs))
		// HTCondor has no wall time of its own, but many pools' policies read this.
		lines.amount("+MaxRuntime = %d", divideUp(r.Walltime, time.Second))
		return "cat >" + tag + ".sub <<'END' &&\n" + strings.Join(lines, "\n") + "\nqueue\nEND\n" +
			words{"condor_submit", "-terse"}.plus(s.Args...).plus(tag+".sub").String()
	},
	list: `condor_q "$(id -un)" -af:t ClusterId JobBatchName JobStatus HoldReason LastRejMatchReason`,
	parse: func(output string) ([]Entry, error) {
		return parseRows(output, "\t", 4, func(fields []string) Entry {
			held, rejected, _ := strings.Cut(fields[3], "\t")
			e := Entry{ID: fields[0], Tag: fields[1], State: policy.Running, Detail: "running"}
			switch fields[2] {
			case "1":
				e.State = policy.Queued
				e.Detail = "idle"
				if rejected != "" && rejected != "undefined" {
					e.Detail += " (" + rejected + ")"
				}
			case "3":
				e.State = ""
				e.Detail = "removed"
			case "4":
				e.State = ""
				e.Detail = "completed"
			case "5":
				e.State = policy.Stuck
				e.Detail = "held (" + held + ")"
			}
			return e
		})
	},
	cancel:  "condor_rm",
	staged:  true,
	refused: []string{"-name", "-remote", "-spool", "-queue", "-batch-name", "-interactive", "-dry-run"},
}
