package batch

import (
	"errors"
	"fmt"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

// pbs asks for resources as OpenPBS and PBS Professional do. It also reads Torque's lists.
var pbs = system{
	submit: func(s *Site, tag string) string {
		r := s.request()
		argv := words{"qsub", "-r", "n", "-m", "n"}
		chunk := words{fmt.Sprintf("select=%d", max(r.Nodes, 1))}
		chunk.amount("ncpus=%d", int64(r.Cpus))
		chunk.amount("mem=%dmb", divideUp(r.MemoryBytes, mebibyte))
		chunk.amount("ngpus=%d", int64(r.GPUs))
		// PBS refuses select beside Torque's way of asking for nodes.
		if (len(chunk) > 1 || r.Nodes > 1) && !hasPBSNodes(s.Args) {
			argv = argv.plus("-l", strings.Join(chunk, ":"))
			if r.Nodes > 1 {
				argv = argv.plus("-l", "place=scatter")
			}
		}
		if r.Walltime > 0 {
			argv = argv.plus("-l", "walltime="+clock(r.Walltime))
		}
		return argv.plus(s.Args...).plus("-S", "/bin/sh", "-N", tag, "-j", "oe", "-o", tag+".log", tag+".sh").String()
	},
	// Only qstat's full form has whole names, and only qselect keeps it to one user.
	list: `set -f
ids=$(qselect -u "$(id -un)") || exit
[ -z "$ids" ] || qstat -f $ids`,
	// A job may end between the two commands.
	harmless: []string{"Unknown Job Id", "Job has finished"},
	parse: func(output string) (entries []Entry, err error) {
		// A tab starts the rest of a long value.
		for line := range strings.Lines(strings.ReplaceAll(output, "\n\t", "")) {
			if id, ok := strings.CutPrefix(line, "Job Id:"); ok {
				entries = append(entries, Entry{ID: strings.TrimSpace(id)})
			}
			name, value, ok := strings.Cut(strings.TrimSpace(line), " = ")
			if !ok || len(entries) == 0 {
				continue
			}
			switch e := &entries[len(entries)-1]; name {
			case "Job_Name":
				e.Tag = value
			case "job_state":
				e.State = pbsState(value)
				e.Detail = value
			case "comment":
				e.Detail += " (" + value + ")"
				if strings.HasPrefix(value, "Can Never Run") {
					e.Obstacle = askForLess
				}
			}
		}
		if len(entries) == 0 && strings.TrimSpace(output) != "" {
			return nil, errors.New("it names no job")
		}
		return entries, nil
	},
	cancel:  "qdel",
	spread:  &pbsSpread,
	refused: []string{"-J", "-t", "-I", "-k"},
}

func pbsState(letter string) policy.State {
	switch letter {
	case "Q", "W", "T":
		return policy.Queued
	case "H": // also what becomes of a job that fails to start too often
		return policy.Stuck
	case "C", "F", "X":
		return ""
	}
	return policy.Running
}
