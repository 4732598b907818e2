// Package fold turns the tasks that another system's file spells out one by one
// into a job: it gives their paths names in one tree, finds which task makes
// which input, and folds tasks that differ only in text into steps.
package fold

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// MaxTasks bounds the tasks that a file may spell out, as each is held in memory.
const MaxTasks = 500_000

// Counter stands, in a Task with a Count, for its number from 0.
const Counter = "\ue002"

// Task is one task, or Count of them that differ only where they hold Counter.
//
// The texts of its Step are final, not templates. Input.From, Output.As, Collect,
// Stdout and Stderr are local paths: absolute, or relative to the job file's
// folder. Every input and output has its As.
type Task struct {
	api.Step
	Count  int
	Vars   []Var // what sets it apart, which gives a folded step readable variables
	Places *source.Places
}

// Var is a name and its value in one task.
type Var struct{ Name, Value string }

// Node is a run of tasks that wait for the same nodes. It may have none.
type Node struct {
	Name    string
	Tasks   []Task
	Parents []int // earlier nodes
	// View, if set, is a local folder. The tasks get all that earlier nodes put
	// there under ViewFolder, and under OverlayFolder the files that must replace those.
	View string
}

// Folders of the sandbox of a Node with a View.
const (
	ViewFolder    = "in"
	OverlayFolder = "overlay"
)

// Job makes a draft from nodes, which it changes. Outputs go to the job file's
// folder, or to the nearest one above it that holds them all.
func Job(s *source.Session, start source.Pos, nodes []Node) (*source.Draft, error) {
	t := newTree(s, nodes)
	d := &source.Draft{Job: api.Job{OutputDir: t.relativeRoot()}, Top: source.Places{Start: start}}
	l := newLinker(s, t, nodes)
	taken := map[string]bool{}
	for i := range nodes {
		node := &nodes[i]
		after, err := l.link(i)
		if err != nil {
			return nil, err
		}
		for tasks := node.Tasks; len(tasks) > 0; {
			if len(d.Job.Steps) == api.MaxStepsPerJob {
				return nil, tasks[0].Places.Start.Errorf("the job needs more than %d steps, as its tasks differ in more than text: split it", api.MaxStepsPerJob)
			}
			n := 1
			for n < len(tasks) && sameShape(&tasks[0], &tasks[n]) {
				n++
			}
			step := foldTasks(tasks[:n])
			step.Name = stepName(node.Name, len(l.steps[i]), taken)
			step.After = after
			l.steps[i] = append(l.steps[i], step.Name)
			d.Job.Steps = append(d.Job.Steps, step)
			d.Steps = append(d.Steps, *tasks[0].Places)
			tasks = tasks[n:]
		}
	}
	if len(d.Job.Steps) == 0 {
		return nil, start.Errorf("the file describes no task to run")
	}
	d.Folders = t.folders
	return d, nil
}

// stepName makes a valid and unused name for the part of a node.
func stepName(node string, part int, taken map[string]bool) string {
	base := strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("_-.+", r) {
			return r
		}
		return '_'
	}, node)
	base = strings.ToValidUTF8(base[:min(len(base), 180)], "")
	if strings.Trim(base, ".") == "" {
		base = "_" + base
	}
	name := base
	if part > 0 {
		name += "-" + strconv.Itoa(part+1)
	}
	for n := len(taken); taken[name]; n++ {
		name = fmt.Sprintf("%s_%d", base, n)
	}
	taken[name] = true
	return name
}

// OnEveryNode says whether a program is one that nodes have themselves, so that it need not be sent.
func OnEveryNode(program string) bool {
	return slices.ContainsFunc([]string{"/bin/", "/sbin/", "/usr/bin/", "/usr/sbin/", "/cvmfs/"}, func(folder string) bool {
		return strings.HasPrefix(program, folder)
	})
}
