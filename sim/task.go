package sim

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/internal/jobmodel"
	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/node/site"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// jobModel is a job that the queue has accepted.
type jobModel struct {
	*scenario.Job
	number    int // in the scenario
	id        int64
	submitted time.Duration
	steps     map[string]*stepModel
	// model is set if the job is small, and its user may give commands.
	model *jobmodel.Model
}

type stepModel struct {
	*api.Step
	job     *jobModel
	index   int
	work    *scenario.Work
	class   *matcher.Class
	kind    int
	tasks   []taskModel
	running int
	// committed counts its tasks that have been; the last of them was at committedAt.
	committed   int
	committedAt time.Duration
	// made names the committed tasks' files. In a growing step, parts holds what
	// those tasks worked on, and partsDone counts its items or files.
	made      []string
	parts     map[string][]*part
	partsDone int64
}

// task adds the tasks that a growing step has got since it was last asked.
func (s *stepModel) task(index int) *taskModel {
	if missing := index + 1 - len(s.tasks); missing > 0 {
		s.tasks = append(s.tasks, make([]taskModel, missing)...)
	}
	return &s.tasks[index]
}

// groupSize is how many of its tasks belong to one group of a generated job.
func (s *stepModel) groupSize() int { return int(s.For[1].Range.Last) }

// taskModel is what is true of a task, whatever the cores believe.
type taskModel struct {
	committed   *execution
	committedAt time.Duration
	lastLease   api.LeaseID // that began, and is no backup
	saved       *save
	failures    int
	failedAt    time.Duration
}

func (w *world) addJob(result state.Result, number int) {
	job := &w.Jobs[number]
	if result.Refusal != nil {
		w.refuse("%s: %w", job.Place, result.Refusal)
		return
	}
	status, _ := w.queue.state.Job(result.Job) // it has just been added
	j := &jobModel{Job: job, number: number, id: result.Job, submitted: w.now, steps: map[string]*stepModel{}}
	for i, shown := range status.Steps {
		step := &job.Job.Steps[i]
		kind := fmt.Sprint(step.Needs, step.Requirements, step.Sites)
		if step.MaxRunning > 0 || step.Needs.Uses != "" {
			kind = fmt.Sprint(j.id, "/", i)
		}
		if w.kinds[kind] == 0 {
			w.kinds[kind] = len(w.kinds) + 1
		}
		model := &stepModel{Step: step, job: j, index: i, work: &job.Steps[i], kind: w.kinds[kind], tasks: make([]taskModel, shown.Tasks.Total())}
		j.steps[step.Name] = model
		if step.Requirements != "" {
			model.class = w.Class(job.Owner, step)
		}
	}
	if w.options.Faults == allFaults && job.Tasks <= maxModelledTasks {
		j.model = jobmodel.New(&job.Job)
	}
	w.jobs[j.id] = j
	w.submitted = append(w.submitted, j)
	w.open = append(w.open, j)
}

// execution is one run of a task on a pilot.
type execution struct {
	pilot   *pilot
	step    *stepModel
	index   int
	lease   api.LeaseID
	attempt int
	part    *part
	read    int // inputs
	// tempHolder has its temp files. remade says that the queue took back its result.
	tempHolder *pilot
	remade     bool
	// exited says that it no longer holds resources, and storing that it counts in its pilot's storing.
	// end is set once its pilot has its outcome.
	exited, storing bool
	end             api.End
	detail          *executionDetail // dropped once it is over
}

type executionDetail struct {
	site.Run
	outcome api.Outcome
	// freeAt is when the task before it on this core ended, or zero.
	beganAt, freeAt time.Duration
	// nextInput is the first input not yet asked for, and staging counts those on their way.
	nextInput, staging int
	// diskFreeAt is when the inputs that have arrived will be in the sandbox.
	diskFreeAt time.Duration
	// whole is how long all of the task's work would take on this pilot.
	whole time.Duration
	// workFrom is when it has started up and begins to work; zero while its inputs are staged.
	workFrom time.Duration
	// endedAt is when its processes ended by themselves; zero until then.
	endedAt time.Duration
	resumed float64 // the share of the work that its restored checkpoint holds
	serial  int64   // of its last checkpoint
	stopped bool
}

func (x *execution) task() *taskModel { return x.step.task(x.index) }

func (x *execution) id() api.TaskID {
	return api.TaskID{Job: x.step.job.id, Step: x.step.Name, Index: x.index}
}

func (x *execution) runTime() time.Duration {
	s := x.step
	items := 1.0
	if x.part != nil {
		items += float64(x.part.last - x.part.first)
	}
	return time.Duration(items * float64(s.work.Draw(x.pilot.world.options.Seed, s.job.number, s.index, x.index)) / x.pilot.speed)
}

func (p *pilot) begin(run site.Run) {
	w := p.world
	id := run.Task.ID
	x := &execution{
		pilot: p, step: w.jobs[id.Job].steps[id.Step], index: id.Index, lease: run.Lease, attempt: run.Attempt,
		detail: &executionDetail{Run: run, outcome: api.Outcome{Lease: run.Lease}, beganAt: w.now},
	}
	x.part = partOf(x.step.Step, &run.Task)
	if n := len(p.freed); n > 0 {
		x.detail.freeAt = p.freed[n-1]
		p.freed = p.freed[:max(0, n-x.cores())]
	}
	p.runs = append(p.runs, x)
	w.tally.running++
	w.tally.busyAt = w.now // it may be over before the world next looks
	x.step.running++
	w.record.Mark(w.now, p.serial, uint64(run.Lease))
	if w.options.Log != nil {
		w.note("%s: begins %s under lease %d", p.info.ID, id, run.Lease)
	}
	w.checker.began(x)
	x.takePartners()
	if p.site.Broken == scenario.LosesTasks {
		x.detail.outcome.Reason = "the node is broken"
		x.then(stopTime, func() { x.finish(api.Lost) })
		return
	}
	x.stage()
}

// cores counts those that it has on its own pilot.
func (x *execution) cores() int {
	if x.step.Needs.Nodes > 0 {
		return x.pilot.info.Cpus
	}
	return max(x.step.Needs.Cpus, 1)
}

// then goes on with an execution later, unless it has been stopped.
func (x *execution) then(after time.Duration, do func()) {
	x.pilot.later(after, func() {
		if x.end == "" {
			do()
		}
	})
}

func (x *execution) transfer(takes time.Duration, then func()) {
	p := x.pilot
	p.site.longestAttempt = max(p.site.longestAttempt, p.world.now+takes-x.detail.beganAt)
	x.then(takes, then)
}

// stage asks for as many inputs as may be on their way at once, and starts the task when it has all.
func (x *execution) stage() {
	d := x.detail
	if d.stopped {
		return
	}
	for d.nextInput < len(d.Task.Inputs) && d.staging < filesource.TransfersPerTask {
		input := &d.Task.Inputs[d.nextInput]
		d.nextInput++
		if !input.Folder {
			d.staging++
			x.stageInput(input)
		}
	}
	if d.staging > 0 {
		return
	}
	if len(d.outcome.Missing) > 0 {
		x.finish(api.Returned)
		return
	}
	x.start()
}

func (x *execution) stageInput(input *api.TaskInput) {
	size := input.Size
	if input.URL != "" {
		size = x.step.work.URLBytes
	}
	x.fetch(site.FileKey(x.step.job.id, input), size, input, func(reads api.Reads) {
		outcome := &x.detail.outcome
		checkpoint := x.pilot.world.saves[input.CID]
		switch {
		case reads == api.Reads{}:
			outcome.Missing = append(outcome.Missing, input.CID)
		case checkpoint != nil:
			x.detail.resumed = checkpoint.done
		default:
			outcome.Reads.Add(reads)
		}
		x.detail.staging--
		x.stage()
	})
}

func (x *execution) exit() {
	if w := x.pilot.world; !x.exited {
		x.exited = true
		x.step.running--
		w.tally.running--
		w.tally.held += float64(x.cores()*max(x.step.Needs.Nodes, 1)) * (w.now - x.detail.beganAt).Seconds()
	}
}

var wildcard = regexp.MustCompile(`\*+`)

// makeOutputs gives each file content that no other execution's has, so that the
// checkers can tell whose bytes a later task reads.
func (x *execution) makeOutputs() (bytes int64) {
	p := x.pilot
	s := x.step
	outcome := &x.detail.outcome
	for _, output := range x.detail.Task.Outputs {
		names := []string{cmp.Or(output.As, output.Name)}
		if output.Glob {
			names = make([]string, s.work.DrawFiles(p.world.options.Seed, s.job.number, s.index, x.index))
			for k := range names {
				names[k] = wildcard.ReplaceAllLiteralString(output.Name, fmt.Sprint(s.Name, "-", x.index, "-", k))
			}
		}
		for _, name := range names {
			file := api.File{Name: name, CID: x.content(0, len(outcome.Outputs)), Size: s.work.OutputBytes, Temp: output.Temp}
			file.Stored = file.Temp && x.detail.Task.StoreTemp
			p.world.files[file.CID] = x
			outcome.Outputs = append(outcome.Outputs, file)
			x.noteMade(file)
			p.keep(file.CID, file.Size)
			if !file.Temp || file.Stored {
				bytes += file.Size
			} else if x.tempHolder == nil {
				x.tempHolder = p
				p.temps = append(p.temps, x)
			}
		}
	}
	return bytes
}

func (x *execution) store(bytes int64) {
	if slices.ContainsFunc(x.detail.outcome.Outputs, func(file api.File) bool { return !file.Temp || file.Stored }) {
		x.upload(bytes, func() { x.finish(api.Succeeded) })
	} else {
		x.finish(api.Succeeded)
	}
}

func (x *execution) upload(bytes int64, then func()) {
	if p := x.pilot; p.reachesStorage() {
		x.transfer(scenario.Transfer(bytes, p.site.DiskBandwidth)+p.storageTime(bytes), then)
	} else {
		x.then(time.Second, func() { x.upload(bytes, then) })
	}
}

func (x *execution) finish(end api.End) {
	p := x.pilot
	outcome := x.detail.outcome
	x.exit()
	outcome.End = end
	if end != api.Succeeded {
		outcome.Outputs = nil
	} else {
		outcome.Saved = nil
	}
	if end != api.Returned {
		outcome.Missing = nil
	}
	x.end = end
	x.detail = nil
	if x.storing {
		p.storing.Leave()
	}
	p.runs = slices.DeleteFunc(p.runs, func(other *execution) bool { return other == x })
	if p.world.options.Log != nil {
		p.world.note("%s: %s %s", p.info.ID, x.id(), end)
	}
	p.core.Finished(p.now(), outcome)
}

// stopTime is how long a task takes to die.
const stopTime = 50 * time.Millisecond
