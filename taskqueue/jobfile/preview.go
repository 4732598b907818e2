package jobfile

import (
	"cmp"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
)

// PreviewTask is a task as a dry run shows it. Its lists are never nil.
type PreviewTask struct {
	ID   string   `json:"id"` // STEP/INDEX, as the job has no number yet
	Argv []string `json:"argv"`
	Env  []string `json:"env"`
	// Inputs are names in the sandbox. What other tasks will make is shown as
	// the job file asks for it, which may be a glob.
	Inputs []string `json:"inputs"`
	// Outputs are names under the output folder, standard output and error included.
	Outputs     []string `json:"outputs"`
	Cpus        int      `json:"cpus"`
	MemoryBytes int64    `json:"memory_bytes"`
	DiskBytes   int64    `json:"disk_bytes"`
	GPUs        int      `json:"gpus"`
	GPUShare    float64  `json:"gpu_share,omitempty"`
	Nodes       int      `json:"nodes,omitempty"`
	// Grows says that it stands for the tasks that split or each will make.
	Grows bool `json:"grows,omitempty"`
	// Error says why the task would fail before it starts.
	Error string `json:"error,omitempty"`
}

// Preview returns the number of tasks and the first n of them.
func (l *Loaded) Preview(n int) (count int, tasks []PreviewTask) {
	tasks = []PreviewTask{}
	for i := range min(n, l.graph.Size()) {
		t, err := l.graph.Task(i, nil)
		step := &l.Job.Steps[l.graph.StepOf(i)]
		needs := step.Needs
		p := PreviewTask{
			ID: t.ID.Step + "/" + strconv.Itoa(t.ID.Index), Argv: t.Argv, Env: append([]string{}, t.Env...),
			Inputs: []string{}, Outputs: outputNames(t),
			Cpus: max(1, needs.Cpus), MemoryBytes: needs.MemoryBytes, DiskBytes: needs.DiskBytes, GPUs: needs.GPUs,
			GPUShare: needs.GPUShare, Nodes: needs.Nodes, Grows: step.Grows(),
		}
		for _, in := range t.Inputs {
			p.Inputs = append(p.Inputs, in.Name)
		}
		if err != nil {
			p.Error = err.Error()
		}
		tasks = append(tasks, p)
	}
	return l.graph.Size(), tasks
}

func outputNames(t api.Task) []string {
	names := []string{}
	for _, out := range t.Outputs {
		name := cmp.Or(out.As, out.Name)
		if out.Glob && out.As != "" {
			name = path.Join(out.As, path.Base(out.Name))
		}
		names = append(names, strings.TrimSuffix(name, fold.SharedMark))
	}
	for _, stream := range []string{t.Stdout, t.Stderr} {
		if stream != "" {
			names = append(names, stream)
		}
	}
	return slices.Compact(names)
}
