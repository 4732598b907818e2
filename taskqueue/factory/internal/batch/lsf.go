package batch

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

var lsf = system{
	submit: func(s *Site, tag string) string {
		r := s.request()
		argv := words{"bsub", "-rn"}
		switch cpus := max(r.Cpus, 1); {
		case lsfNodesIn(s.Args) != 0: // LSF takes only one span
		case r.Nodes > 1:
			argv = argv.plus("-n", strconv.Itoa(r.Nodes*cpus), "-R", fmt.Sprintf("span[ptile=%d]", cpus))
		case r.Cpus > 0:
			argv = argv.plus("-n", strconv.Itoa(r.Cpus), "-R", "span[hosts=1]")
		}
		if r.MemoryBytes > 0 {
			// A bare number would have the unit and the scope that the site has set.
			argv = argv.plus("-R", fmt.Sprintf("rusage[mem=%dMB/host]", divideUp(r.MemoryBytes, mebibyte)))
		}
		if r.GPUs > 0 {
			argv = argv.plus("-gpu", fmt.Sprintf("num=%d/host", r.GPUs))
		}
		if r.Walltime > 0 {
			argv = argv.plus("-W", fmt.Sprint(divideUp(r.Walltime, time.Minute)))
		}
		return argv.plus(s.Args...).plus("-J", tag, "-o", tag+".log").String() + " <" + tag + ".sh"
	},
	// An old LSF does not know the field pend_reason.
	list: `bjobs -noheader -o "jobid job_name stat pend_reason delimiter='|'" 2>/dev/null ||
bjobs -noheader -o "jobid job_name stat delimiter='|'"`,
	harmless: []string{"No unfinished job found"},
	parse: func(output string) ([]Entry, error) {
		return parseRows(output, "|", 3, func(fields []string) Entry {
			state, reason, _ := strings.Cut(fields[2], "|")
			e := Entry{ID: fields[0], Tag: fields[1], State: policy.Running, Detail: state}
			if reason != "" && reason != "-" {
				e.Detail += " (" + strings.TrimSuffix(reason, ";") + ")"
			}
			switch state {
			case "PEND", "PROV", "WAIT", "PSUSP":
				e.State = policy.Queued
			case "DONE", "EXIT", "ZOMBI":
				e.State = ""
			}
			return e
		})
	},
	cancel:  "bkill",
	spread:  &lsfSpread,
	refused: []string{"-K", "-I", "-Ip", "-Is", "-cwd", "-oo"},
}
