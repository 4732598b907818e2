package batch

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// slurmStuckReasons are the reasons for which a pending job will not start by itself.
var slurmStuckReasons = []string{"BadConstraints", "DependencyNeverSatisfied", "JobHeldAdmin"}

// slurmObstacle says what to change for a pending job that waiting will not help, or returns "".
// Such a job keeps its place, since an admin may have lowered a limit only for a while.
func slurmObstacle(reason string) string {
	switch reason {
	case "PartitionTimeLimit", "QOSMaxWallDurationPerJobLimit", "AssocMaxWallDurationPerJobLimit":
		return "ask for a shorter wall time, or for a partition or QOS that allows this one"
	case "InvalidAccount", "InvalidQOS", "AccountNotAllowed", "QOSNotAllowed":
		return "name an account and a QOS that may use the partition"
	case "PartitionDown", "PartitionInactive":
		return "name another partition, or wait until an admin opens this one"
	case "JobHeldUser":
		return "release it with scontrol release"
	case "PartitionNodeLimit", "PartitionConfig", "MaxMemPerLimit":
		return askForLess
	}
	if slurmRequestLimit.MatchString(reason) {
		return askForLess
	}
	return ""
}

// slurmRequestLimit matches the limits on a single job. Those on a user or group pass when other jobs end.
var slurmRequestLimit = regexp.MustCompile(`^(QOS|Assoc)(Max\w*Per(Job|Node)|Min)`)

var slurm = system{
	submit: func(s *Site, tag string) string {
		r := s.request()
		argv := words{"sbatch", "--parsable", "--nodes=1", "--ntasks=1", "--no-requeue"}
		if slurmSpread.spansNodes(s) {
			// Each node gets one task unless told otherwise. Without --no-kill, the loss of one would end the job.
			argv = words{"sbatch", "--parsable", fmt.Sprintf("--nodes=%d", max(r.Nodes, 1)), "--no-kill", "--no-requeue"}
		}
		argv.amount("--cpus-per-task=%d", int64(r.Cpus))
		argv.amount("--mem=%dM", divideUp(r.MemoryBytes, mebibyte))
		argv.amount("--tmp=%dM", divideUp(r.DiskBytes, mebibyte))
		argv.amount("--gres=gpu:%d", int64(r.GPUs))
		argv.amount("--time=%d", divideUp(r.Walltime, time.Minute))
		return argv.plus(s.Args...).plus("--job-name="+tag, "--output="+tag+".log", tag+".sh").String()
	},
	uncounted: slurmUncounted,
	// A user's own defaults for squeue and scancel would hide jobs.
	list: `unset SQUEUE_ACCOUNT SQUEUE_LICENSES SQUEUE_NAMES SQUEUE_PARTITION SQUEUE_QOS SQUEUE_FORMAT2
squeue --noheader --all --states=all --user="$(id -u)" --format='%i|%j|%T|%r'`,
	parse: func(output string) ([]Entry, error) {
		return parseRows(output, "|", 4, func(fields []string) Entry {
			e := Entry{ID: fields[0], Tag: fields[1], State: policy.Running, Detail: fields[2]}
			reason := strings.ReplaceAll(fields[3], "_", " ")
			switch fields[2] {
			case "PENDING", "CONFIGURING", "REQUEUED", "REQUEUE_FED":
				e.State = policy.Queued
				e.Obstacle = slurmObstacle(reason)
				if strings.Contains(reason, "requeued held") || slices.Contains(slurmStuckReasons, reason) {
					e.State = policy.Stuck
				}
			case "REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT":
				e.State = policy.Stuck
			case "BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT":
				e.State = ""
			}
			if reason != "None" {
				e.Detail = fmt.Sprintf("%s (%s)", e.Detail, fields[3])
			}
			return e
		})
	},
	cancel: `unset SCANCEL_ACCOUNT SCANCEL_BATCH SCANCEL_INTERACTIVE SCANCEL_NAME SCANCEL_PARTITION SCANCEL_QOS SCANCEL_STATE
scancel --quiet`,
	spread:  &slurmSpread,
	refused: []string{"--array", "-a", "--wait", "-W", "--wrap", "--test-only", "--clusters", "--cluster", "-M", "--chdir", "-D", "--error", "-e"},
}
