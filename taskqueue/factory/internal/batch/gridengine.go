package batch

import (
	"cmp"
	"encoding/xml"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

var gridEngine = system{
	submit: func(s *Site, tag string) string {
		// Without -notify, qdel kills a job with no warning.
		r := s.request()
		argv := words{"qsub", "-terse", "-notify", "-r", "n", "-m", "n"}
		if slots := max(r.Cpus, 1) * max(r.Nodes, 1); slots > 1 {
			argv = argv.plus("-pe", cmp.Or(s.ParallelEnvironment, "smp"), strconv.Itoa(slots))
		}
		if r.MemoryBytes > 0 {
			// The request is for each slot. h_vmem would bound address space, of which Go takes far more than it uses.
			argv = argv.plus("-l", fmt.Sprintf("mem_free=%dM", divideUp(r.MemoryBytes, mebibyte*int64(max(s.Pilot.Cpus, 1)))))
		}
		if r.GPUs > 0 {
			argv = argv.plus("-l", fmt.Sprintf("gpu=%d", r.GPUs))
		}
		if r.Walltime > 0 {
			argv = argv.plus("-l", "h_rt="+clock(r.Walltime))
		}
		return argv.plus(s.Args...).plus("-b", "n", "-S", "/bin/sh", "-cwd", "-N", tag, "-j", "y", "-o", tag+".log", tag+".sh").String()
	},
	// The plain list cuts names short.
	list: `qstat -xml -u "$(id -un)"`,
	parse: func(output string) (entries []Entry, err error) {
		type job struct {
			ID    string `xml:"JB_job_number"`
			Name  string `xml:"JB_name"`
			State string `xml:"state"`
		}
		var list struct {
			XMLName xml.Name `xml:"job_info"`
			Started []job    `xml:"queue_info>job_list"`
			Pending []job    `xml:"job_info>job_list"`
		}
		// The user's other jobs may have names in any encoding.
		decoder := xml.NewDecoder(strings.NewReader(strings.ToValidUTF8(output, "?")))
		decoder.Strict = false
		if err := decoder.Decode(&list); err != nil {
			return nil, err
		}
		for _, j := range slices.Concat(list.Started, list.Pending) {
			e := Entry{ID: j.ID, Tag: j.Name, State: policy.Running, Detail: j.State}
			if strings.Contains(j.State, "E") {
				e.State = policy.Stuck
			} else if strings.ContainsAny(j.State, "qw") {
				e.State = policy.Queued
			}
			entries = append(entries, e)
		}
		return entries, nil
	},
	// qalter -w p changes nothing. It tries the job against the cluster as it is now.
	reason: func(e Entry) string {
		if e.State == policy.Stuck {
			return "qstat -j " + e.ID + ` | sed -n 's/^error reason[ 0-9]*://p'`
		}
		return "qalter -w p " + e.ID + ` 2>&1 | sed -n 's/^Job [0-9]* \(([^)]*) \)\{0,1\}//p'`
	},
	cancel:  "qdel",
	spread:  &gridEngineSpread,
	refused: []string{"-t", "-sync", "-verify", "-o", "-wd"},
}
