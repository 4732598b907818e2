package sbatch

import (
	_ "embed"
	"fmt"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

var (
	//go:embed launch.sh
	launchScript string
	//go:embed srun.sh
	srunScript string
)

// launcher writes the shell program that does for a task what slurmd does for a
// batch job. It holds a copy of the script, so later edits do not reach the job.
type launcher struct {
	*request
	file      source.File
	submitDir string
	exported  []string // NAME=VALUE
}

// command returns the step's arguments.
func (l *launcher) command(args []string) ([]string, error) {
	interpreter := interpreterOf(l.file.Text)
	if len(interpreter) == 0 {
		return nil, l.file.At(1).Errorf("the first line names no interpreter: write #!/bin/bash")
	}
	var text strings.Builder
	fmt.Fprintf(&text, "# %q, as sbatch runs it\n", path.Base(l.file.Name))
	for _, entry := range slices.Concat(l.variables(), l.exported) {
		name, value, _ := strings.Cut(entry, "=")
		fmt.Fprintf(&text, "export %s=%s\n", name, source.ShellQuote(value))
	}
	stdin, stdout, stderr := l.streamWords()
	fmt.Fprintf(&text, "gaggle_name_files() { gaggle_in=%s gaggle_out=%s gaggle_err=%s; }\n", stdin, stdout, stderr)
	fmt.Fprintf(&text, "gaggle_appends=%t\n", l.appends)
	fmt.Fprintf(&text, "gaggle_interpreter=%s\n", source.ShellQuote(interpreter[0]))
	fmt.Fprintf(&text, "gaggle_option=%s\n", source.ShellQuote(strings.Join(interpreter[1:], "")))
	fmt.Fprintf(&text, "gaggle_script=%s\n", quoteText(l.file.Text))
	fmt.Fprintf(&text, "gaggle_srun=%s\n", quoteText(withoutComments(srunScript)))
	text.WriteString(withoutComments(launchScript))
	if text.Len() > maxLauncherBytes {
		return nil, l.file.At(1).Errorf("the script is longer than about 120 KiB: move most of it to a file that it runs")
	}
	return append([]string{shellFor(interpreter), "-c", text.String(), path.Base(l.file.Name)}, args...), nil
}

// interpreterOf reads a #! line as Linux does: a program, and at most one argument.
func interpreterOf(script string) []string {
	line, _, _ := strings.Cut(strings.TrimPrefix(script, "#!"), "\n")
	line = strings.TrimSpace(line)
	end := strings.IndexAny(line, " \t")
	if end < 0 {
		return strings.Fields(line)
	}
	return []string{line[:end], strings.TrimSpace(line[end:])}
}

// shellFor launches a bash script from bash, since another shell would drop exported functions such as module.
func shellFor(interpreter []string) string {
	for _, word := range strings.Fields(strings.Join(interpreter, " ")) {
		if path.Base(word) == "bash" {
			return word
		}
	}
	return "/bin/sh"
}

// quoteText quotes a file's text, and keeps the queue from replacing the step's variable in it.
func quoteText(text string) string {
	split := strings.NewReplacer("$"+IndexVariable, "$''"+IndexVariable, "${"+IndexVariable, "$''{"+IndexVariable)
	return split.Replace(source.ShellQuote(text))
}

// withoutComments shortens one of this package's scripts, which travels with every task.
func withoutComments(script string) string {
	var out strings.Builder
	for line := range strings.Lines(script) {
		line = strings.TrimLeft(line, "\t")
		if line != "\n" && !strings.HasPrefix(line, "# ") {
			out.WriteString(line)
		}
	}
	return out.String()
}

// variables lists those of Slurm's variables that are known at submission. Like
// Slurm, it leaves out one whose option was not given.
func (l *launcher) variables() []string {
	host, _ := os.Hostname() // an unknown name stays empty
	list := []string{"SLURM_JOB_NAME=" + l.name, "SLURM_SUBMIT_DIR=" + l.submitDir, "SLURM_SUBMIT_HOST=" + host}
	add := func(name string, value int) { list = append(list, "SLURM_"+name+"="+strconv.Itoa(value)) }
	addIfGiven := func(name string, value int) {
		if value > 0 {
			add(name, value)
		}
	}
	needs := l.needs()
	if l.nodes == 0 { // only the pilot knows the cores of whole nodes
		add("CPUS_ON_NODE", needs.Cpus)
		add("JOB_CPUS_PER_NODE", needs.Cpus)
	}
	list = append(list, "SLURM_TASKS_PER_NODE="+l.tasksOnEachNode())
	if l.tasks > 0 || l.tasksPerNode > 0 {
		add("NTASKS", l.allProcesses())
		add("NPROCS", l.allProcesses())
	}
	addIfGiven("NTASKS_PER_NODE", l.tasksPerNode)
	addIfGiven("CPUS_PER_TASK", l.cpusPerTask)
	addIfGiven("CPUS_PER_GPU", l.cpusPerGPU)
	addIfGiven("GPUS", needs.GPUs*max(l.nodes, 1))
	addIfGiven("GPUS_ON_NODE", needs.GPUs)
	addIfGiven("GPUS_PER_NODE", needs.GPUs)
	addIfGiven("GPUS_PER_TASK", l.gpusPerTask)
	addIfGiven("MEM_PER_NODE", int(l.memory>>20))
	if l.memory == 0 {
		addIfGiven("MEM_PER_CPU", int(l.memoryPerCPU>>20))
		addIfGiven("MEM_PER_GPU", int(l.memoryPerGPU>>20))
	}
	if l.array != nil {
		add("ARRAY_TASK_COUNT", len(l.array.indexes))
		add("ARRAY_TASK_MIN", l.array.first())
		add("ARRAY_TASK_MAX", l.array.last())
		add("ARRAY_TASK_STEP", l.array.stride())
	}
	return list
}
