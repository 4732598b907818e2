package batch

import (
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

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
		lines.amount("request_memory = %dMB", divideUp(r.MemoryBytes, mebibyte))
		lines.amount("request_disk = %dMB", divideUp(r.DiskBytes, mebibyte))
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
