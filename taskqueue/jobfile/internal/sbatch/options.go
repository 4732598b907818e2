package sbatch

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

var (
	honouredOptions = strings.Fields(`array chdir cpus-per-gpu cpus-per-task error export get-user-env gpus gpus-per-node gpus-per-task gres
		input job-name mem mem-per-cpu mem-per-gpu mincpus nice nodes ntasks ntasks-per-node open-mode output requeue tasks-per-node
		time tmp workdir`)
	// placementOptions say where a batch job runs and who pays for it.
	placementOptions = strings.Fields(`account clusters constraint exclude exclusive licenses nodefile nodelist partition prefer qos
		reservation wckey`)
	otherOptions = strings.Fields(`acctg-freq begin comment container contiguous core-spec cores-per-socket cpu-freq deadline dependency
		distribution export-file extra-node-info gpu-bind gpu-freq gres-flags hint hold kill-on-invalid-dep mail-type mail-user mem-bind
		no-kill no-requeue ntasks-per-core ntasks-per-gpu ntasks-per-socket overcommit oversubscribe parsable priority profile propagate
		quiet signal sockets-per-node spread-job switches threads-per-core time-min verbose wait wait-all-nodes`)
)

func optionNames() []string { return slices.Concat(honouredOptions, placementOptions, otherOptions) }

// whyIgnored says what follows from ignoring an option, or what to do instead.
func whyIgnored(name string) string {
	switch name {
	case "mail-type", "mail-user":
		return ": gaggle sends no mail, but --on-finish runs a command at the end"
	case "dependency", "begin", "hold":
		return ", so the job may start at once"
	case "no-requeue":
		return ": a task whose pilot ends runs again"
	case "wait":
		return ": use gaggle submit --wait"
	}
	known := optionNames()
	if slices.Contains(placementOptions, name) {
		return ": tasks run wherever the pool's pilots do"
	}
	if slices.Contains(known, name) {
		return ""
	}
	if meant := spelling.Suggest(name, known); meant != "" {
		return ": did you mean --" + meant + "?"
	}
	return ""
}

// request is what a script's directives ask for. A zero value means that none does.
type request struct {
	name, chdir, export   string
	stdin, stdout, stderr string
	appends, loginEnv     bool
	array                 *Array
	priority              int
	time                  time.Duration

	nodes, tasks, tasksPerNode       int
	cpusPerTask, cpusPerGPU, minCpus int
	gpus, gpusPerTask                int
	// gpusInAll says that gpus counts those of all nodes together.
	gpusInAll bool
	// The sizes are in bytes.
	memory, memoryPerCPU, memoryPerGPU, disk int64
}

// apply takes one directive. A later one replaces an earlier one of the same name.
func (r *request) apply(s *source.Session, d directive) (err error) {
	if !slices.Contains(honouredOptions, d.name) {
		s.Warnf(d.at, "--%.40s is ignored%s", d.name, whyIgnored(d.name))
		return nil
	}
	needsValue := !slices.Contains([]string{"get-user-env", "nice", "requeue"}, d.name)
	if needsValue && d.value == "" {
		return errors.New("it needs a value")
	}
	if field := r.textField(d.name); field != nil {
		*field = d.value
		if strings.Contains(d.value, "$") || strings.HasPrefix(d.value, "~") {
			s.Warnf(d.at, "%.80q is taken as it is written: like Slurm, gaggle replaces no $variable or ~ in a directive", d.value)
		}
		return nil
	}
	if field := r.countField(d.name); field != nil {
		*field, err = parseCount(d.value, 1)
		return err
	}
	if field := r.sizeField(d.name); field != nil {
		*field, err = units.Size(d.value, 1<<20)
		if err == nil && *field == 0 && d.name == "mem" {
			s.Warnf(d.at, "--mem=0 is ignored: the task reserves no memory, and has no limit")
		}
		return err
	}
	switch d.name {
	case "array":
		r.array, err = ParseArray(d.value)
	case "time":
		r.time, err = parseTime(d.value)
	case "nice":
		r.priority, err = parseNice(d.value)
	case "open-mode":
		r.appends, err = parseOpenMode(d.value)
	case "get-user-env":
		r.loginEnv = true
	case "nodes":
		least, _, _ := strings.Cut(d.value, "-")
		r.nodes, err = parseCount(least, 1)
	case "gpus", "gpus-per-node":
		r.gpus, err = parseGPUs(s, d, d.value)
		r.gpusInAll = d.name == "gpus"
	case "gpus-per-task":
		r.gpusPerTask, err = parseGPUs(s, d, d.value)
	case "gres":
		err = r.applyGres(s, d)
	case "requeue": // a task whose pilot ends always runs again
	}
	return err
}

func (r *request) textField(option string) *string {
	return map[string]*string{
		"job-name": &r.name, "chdir": &r.chdir, "workdir": &r.chdir, "export": &r.export,
		"input": &r.stdin, "output": &r.stdout, "error": &r.stderr,
	}[option]
}

func (r *request) countField(option string) *int {
	return map[string]*int{
		"ntasks": &r.tasks, "ntasks-per-node": &r.tasksPerNode, "tasks-per-node": &r.tasksPerNode,
		"cpus-per-task": &r.cpusPerTask, "cpus-per-gpu": &r.cpusPerGPU, "mincpus": &r.minCpus,
	}[option]
}

func (r *request) sizeField(option string) *int64 {
	return map[string]*int64{"mem": &r.memory, "mem-per-cpu": &r.memoryPerCPU, "mem-per-gpu": &r.memoryPerGPU, "tmp": &r.disk}[option]
}

func parseCount(text string, least int) (int, error) {
	const most = 1 << 16
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		return 0, fmt.Errorf("%.40q is not a whole number from %d to %d", text, least, most)
	}
	return n, nil
}

// parseNice returns a priority, which is lower for a nicer job.
func parseNice(text string) (int, error) {
	nice, err := strconv.ParseInt(cmp.Or(text, "100"), 10, 31)
	if err != nil {
		return 0, fmt.Errorf("%.40q is not a whole number below a billion", text)
	}
	return -int(nice), nil
}

func parseOpenMode(text string) (appends bool, err error) {
	mode := strings.ToLower(text)
	if !strings.HasPrefix("append", mode) && !strings.HasPrefix("truncate", mode) {
		return false, fmt.Errorf("%.40q is neither append nor truncate", text)
	}
	return mode[0] == 'a', nil
}

var slurmTime = regexp.MustCompile(`^(?:(\d{1,4})-)?(\d{1,6})(?::(\d{1,6}))?(?::(\d{1,6}))?$`)

// parseTime reads a time limit, which Slurm rounds up to whole minutes. Zero means none.
func parseTime(text string) (time.Duration, error) {
	if slices.Contains([]string{"unlimited", "infinite", "-1"}, strings.ToLower(text)) {
		return 0, nil
	}
	m := slurmTime.FindStringSubmatch(text)
	if m == nil {
		return 0, fmt.Errorf("%.40q is not a time: write MINUTES, MM:SS, HH:MM:SS, DAYS-HH or DAYS-HH:MM:SS", text)
	}
	scales := []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second}
	if m[1] == "" && m[4] == "" {
		scales = []time.Duration{0, time.Minute, time.Second, 0}
	}
	var total time.Duration
	for i, scale := range scales {
		n, _ := strconv.Atoi(m[i+1]) // a part that is left out counts as zero
		total += time.Duration(n) * scale
	}
	return (total + time.Minute - 1).Truncate(time.Minute), nil
}

// parseGPUs reads COUNT, TYPE or TYPE:COUNT.
func parseGPUs(s *source.Session, d directive, text string) (int, error) {
	kind, count, hasBoth := strings.Cut(text, ":")
	if !hasBoth {
		if strings.Trim(text, "-0123456789") == "" {
			return parseCount(cmp.Or(text, "1"), 0)
		}
		count = "1"
	}
	s.Warnf(d.at, "the GPU type %.40q is ignored: the task takes any of a pilot's GPUs", kind)
	return parseCount(count, 0)
}

func (r *request) applyGres(s *source.Session, d directive) error {
	r.gpus = 0
	r.gpusInAll = false
	for resource := range strings.SplitSeq(d.value, ",") {
		name, rest, _ := strings.Cut(resource, ":")
		if name != "gpu" {
			s.Warnf(d.at, "--gres=%.40s is ignored: of generic resources, gaggle counts only GPUs", resource)
			continue
		}
		count, err := parseGPUs(s, d, rest)
		if err != nil {
			return err
		}
		r.gpus += count
	}
	return nil
}

// override lets the command line replace what directives say.
func (r *request) override(o Overrides) {
	r.name = cmp.Or(o.Name, r.name)
	r.array = cmp.Or(o.Array, r.array)
	r.time = cmp.Or(o.Needs.Time, r.time)
	r.disk = cmp.Or(o.Needs.DiskBytes, r.disk)
	r.nodes = min(r.nodes, cmp.Or(r.tasks, r.nodes)) // as under Slurm, no node goes without a process
	if r.nodes == 1 {
		r.nodes = 0 // most scripts say -N 1, and do not mean a whole pilot by it
	}
	r.nodes = cmp.Or(o.Needs.Nodes, r.nodes)
	if r.gpusInAll {
		r.gpus = r.perNode(r.gpus)
	}
	r.gpus = cmp.Or(o.Needs.GPUs, r.gpus)
	r.memory = cmp.Or(o.Needs.MemoryBytes, r.memory)
	r.cpusPerTask = cmp.Or(o.Needs.Cpus, r.cpusPerTask)
}

// perNode returns the most that one node gets of a count that is spread over all.
func (r *request) perNode(count int) int {
	nodes := max(r.nodes, 1)
	return (count + nodes - 1) / nodes
}

// processes is the most of what Slurm calls tasks that the script has on one node.
func (r *request) processes() int {
	if r.tasks > 0 && r.tasksPerNode > 0 {
		return min(r.tasks, r.tasksPerNode)
	}
	return cmp.Or(r.perNode(r.tasks), r.tasksPerNode, 1)
}

// allProcesses counts those on all nodes.
func (r *request) allProcesses() int {
	room := r.processes() * max(r.nodes, 1)
	return min(cmp.Or(r.tasks, room), room)
}

// tasksOnEachNode spreads the processes over the nodes, in the form of SLURM_TASKS_PER_NODE.
func (r *request) tasksOnEachNode() string {
	nodes := max(r.nodes, 1)
	each := r.allProcesses() / nodes
	fuller := r.allProcesses() % nodes
	run := func(tasks, nodes int) string {
		if nodes == 1 {
			return strconv.Itoa(tasks)
		}
		return fmt.Sprintf("%d(x%d)", tasks, nodes)
	}
	if fuller == 0 {
		return run(each, nodes)
	}
	return run(each+1, fuller) + "," + run(each, nodes-fuller)
}

func (r *request) needs() api.Needs {
	gpus := cmp.Or(r.gpus, r.gpusPerTask*r.processes())
	cpus := cmp.Or(r.cpusPerTask*r.processes(), r.cpusPerGPU*gpus, r.processes())
	cpus = max(cpus, r.minCpus)
	memory := cmp.Or(r.memory, times(r.memoryPerCPU, cpus), times(r.memoryPerGPU, gpus))
	return api.Needs{Cpus: cpus, GPUs: gpus, MemoryBytes: memory, DiskBytes: r.disk, Time: r.time, Nodes: r.nodes}
}

// times multiplies a size. A product that would overflow becomes one that the job's checks refuse.
func times(bytes int64, count int) int64 {
	const tooLarge = 1 << 62
	if count > 0 && bytes > tooLarge/int64(count) {
		return tooLarge
	}
	return bytes * int64(count)
}
