package source

import "github.com/gaggle-sched/gaggle/taskqueue/api"

// Draft is a job as a file describes it, before its files are looked for.
// Job.OutputDir is as written, and so may be relative to the job file's folder.
type Draft struct {
	Job api.Job
	// Folders gives local paths to folders at the top of the job's tree, or to
	// the tree itself under ".". The tree is otherwise the job file's folder.
	Folders map[string]string
	Top     Places
	Steps   []Places
}

// Places says where a step, or the job, and each of its keys were written.
type Places struct {
	Start Pos
	Keys  map[string][]Pos // the key itself, then each of its items
}

// Add notes the place of a key or, if that is known, of its next item.
func (p *Places) Add(key string, at Pos) {
	if p.Keys == nil {
		p.Keys = map[string][]Pos{}
	}
	p.Keys[key] = append(p.Keys[key], at)
}

// At returns the closest known place. An item of -1 means the key itself.
func (p Places) At(key string, item int) Pos {
	switch known := p.Keys[key]; {
	case item+1 < len(known):
		return known[item+1]
	case len(known) > 0:
		return known[0]
	}
	return p.Start
}

// At returns the place of a step's key. A step of -1 means the job.
func (d *Draft) At(step int, key string, item int) Pos {
	if step < 0 || step >= len(d.Steps) {
		return d.Top.At(key, item)
	}
	return d.Steps[step].At(key, item)
}
