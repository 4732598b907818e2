// Package dag reads DAGMan workflows.
package dag

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/submit"
)

const (
	maxDepth = 16
	maxNodes = api.MaxStepsPerJob
)

// workflow is a DAG with all its splices and sub-DAGs, which become one job.
type workflow struct {
	session  *source.Session
	declared int
	limits   map[string]limit // by category
	totals   submit.Totals
	out      []fold.Node
	path     []*node // being emitted, for the message about a cycle

	// Whether scripts see files through a shared file system or through a view
	// depends on all the jobs, so they are finished last.
	scripts               []pending
	sharing, transferring *node               // the first node of each kind
	mentions              map[string][]string // the words of each script
	warnedOfView          bool
}

type limit struct {
	jobs  int
	scope *scope
}

type visit int

const (
	unseen visit = iota
	open
	emitted
)

// Parse reads a DAG file, and the submit files and other DAG files that it names.
func Parse(s *source.Session, file source.File) (*source.Draft, error) {
	w := &workflow{session: s, limits: map[string]limit{}, mentions: map[string][]string{}}
	top, err := w.load(file, nil)
	if err != nil {
		return nil, err
	}
	if _, err := top.emit(nil); err != nil {
		return nil, err
	}
	if w.sharing != nil && w.transferring != nil {
		s.Warnf(w.sharing.at, "node %s works on a shared file system and node %s transfers its files, so neither sees what the other makes: "+
			"give all nodes the same should_transfer_files", w.sharing.name, w.transferring.name)
	}
	for _, p := range w.scripts {
		if err := w.finishScript(p); err != nil {
			return nil, err
		}
	}
	if _, err := os.Stat(s.Local(filepath.Base(file.Name) + ".rescue001")); err == nil {
		s.Warnf(file.At(1), "the rescue file is not read, so every node runs: copy its DONE lines into this file to skip those")
	}
	return fold.Job(s, file.At(1), w.out)
}

func (w *workflow) add(name string, parents []int, tasks ...fold.Task) int {
	w.out = append(w.out, fold.Node{Name: name, Parents: parents, Tasks: tasks})
	return len(w.out) - 1
}

// emit adds a scope's nodes, parents first, and returns those that end it.
func (sc *scope) emit(entry []int) (exits []int, err error) {
	for _, n := range sc.nodes {
		if err := n.emit(entry); err != nil {
			return nil, err
		}
		if !n.hasChildren {
			exits = append(exits, n.last)
		}
	}
	if exits == nil {
		return entry, nil
	}
	return exits, nil
}

func (n *node) emit(entry []int) error {
	if n.state == emitted {
		return nil
	}
	w := n.scope.workflow
	n.state = open
	w.path = append(w.path, n)
	var parents []int
	for _, p := range n.parents {
		if p.node.state == open {
			return p.at.Errorf("the nodes form a cycle: %s", w.cycle(p.node))
		}
		if err := p.node.emit(entry); err != nil {
			return err
		}
		parents = append(parents, p.node.last)
	}
	n.state = emitted
	w.path = w.path[:len(w.path)-1]
	if parents == nil {
		parents = entry
	}
	if n.done {
		n.last = w.add(n.name, parents)
		return nil
	}
	return n.emitParts(parents)
}

func (w *workflow) cycle(start *node) string {
	names := []string{start.name}
	for _, n := range slices.Backward(w.path[slices.Index(w.path, start):]) {
		names = append(names, n.name)
	}
	if len(names) > 20 {
		names = append(names[:19], "...", start.name)
	}
	return strings.Join(names, " -> ")
}

// emitParts adds a node's PRE script, its jobs and its POST script, each after the last.
func (n *node) emitParts(parents []int) (err error) {
	w := n.scope.workflow
	if n.pre != nil {
		parents = []int{n.addScript(".pre", n.pre, parents, 0)}
	}
	jobs := 0
	switch {
	case n.inner != nil:
		if n.retries > 0 || n.category != "" || len(n.before)+len(n.after) > 0 {
			w.session.Warnf(n.at, "RETRY, CATEGORY and VARS are not honoured for a SUBDAG: write them inside %s", n.file)
		}
		if parents, err = n.inner.emit([]int{w.add(n.name, parents)}); err != nil {
			return err
		}
		n.last = w.add(n.name, parents)
	case n.noop:
		n.last = w.add(n.name, parents)
	default:
		result, err := n.jobs()
		if err != nil {
			return err
		}
		n.last = w.add(n.name, parents, result.Tasks...)
		jobs = len(result.Tasks)
		if result.Local {
			w.scripts = append(w.scripts, pending{node: n, index: n.last, local: true})
			jobs = 0
		} else {
			n.prepare(result.Tasks)
		}
	}
	if n.post != nil {
		n.last = n.addScript(".post", n.post, []int{n.last}, jobs)
	}
	return nil
}

// read returns the file that a node names.
func (n *node) read() (source.File, bool, error) {
	s := n.scope.session
	name := source.Join(n.dir, n.file)
	_, err := os.Stat(s.Local(name))
	hasPredecessor := n.pre != nil || len(n.parents) > 0
	if os.IsNotExist(err) && hasPredecessor && !s.DryRun {
		return source.File{}, false, n.at.Errorf("%s does not exist: gaggle reads the whole workflow when it is submitted, so if an earlier node "+
			"or script writes this file, run that part first", s.Show(name))
	}
	return s.Read(n.at, name)
}

// jobs expands a node's submit description.
func (n *node) jobs() (submit.Result, error) {
	w := n.scope.workflow
	d := cmp.Or(n.inline, n.scope.descriptions[n.file])
	if d == nil {
		file, found, err := n.read()
		if !found {
			standIn := fold.Task{Step: api.Step{Args: []string{n.file}}, Places: &source.Places{Start: n.at}}
			return submit.Result{Tasks: []fold.Task{standIn}}, err
		}
		d = &description{file: file}
	}
	var parents []string
	for _, p := range n.parents {
		parents = append(parents, p.node.name)
	}
	retry := submit.Macro{Name: "RETRY", Value: "0"}
	if n.retries > 0 {
		retry.Caveat = "$(RETRY) is 0 in every attempt: the program can read $GAGGLE_ATTEMPT, which counts from 1"
	}
	given := []submit.Macro{
		retry, {Name: "JOB", Value: n.name}, {Name: "NODE_NAME", Value: n.name}, {Name: "DAG_NODE_NAME", Value: n.name},
		{Name: "DAG_PARENT_NAMES", Value: strings.Join(parents, ",")},
		{Name: "DAGManJobId", Value: "0"}, {Name: "DAG_STATUS", Value: "0"}, {Name: "FAILED_COUNT", Value: "0"},
	}
	result, err := submit.Expand(w.session, d.file, submit.Setting{
		Dir: n.dir, Totals: &w.totals, Node: true, Inline: d.line, Before: append(given, n.before...), After: n.after,
	})
	if err != nil {
		return result, &nodeError{err, n}
	}
	n.cluster = w.totals.Clusters
	for i := range result.Tasks {
		n.inherit(&result.Tasks[i].Step)
	}
	return result, nil
}

// nodeError names the node for which a submit file failed, as many may share it.
type nodeError struct {
	error
	node *node
}

func (e *nodeError) Error() string {
	return e.error.Error() + " (for node " + e.node.name + ", " + e.node.at.String() + ")"
}

// inherit gives a task what the DAG says of its node.
func (n *node) inherit(s *api.Step) {
	// HTCondor's own retries start afresh with each of DAGMan's.
	s.Retries = min((s.Retries+1)*(n.retries+1)-1, 1_000_000)
	priority := n.priority
	for owner := n.scope.owner; owner != nil; owner = owner.scope.owner {
		priority += owner.priority
	}
	s.Priority = cmp.Or(priority, s.Priority)
	if l := n.scope.limits[n.category]; l.jobs > 0 {
		s.Group = n.category
		s.MaxRunning = l.jobs
	}
}

// prepare lets what follows a node see its jobs' results.
func (n *node) prepare(tasks []fold.Task) {
	w := n.scope.workflow
	for i := range tasks {
		t := &tasks[i]
		if t.Dir == "" {
			w.transferring = cmp.Or(w.transferring, n)
		} else {
			w.sharing = cmp.Or(w.sharing, n)
			if n.hasChildren || n.post != nil || n.scope.owner != nil {
				w.writeStreamsDirectly(t)
			}
		}
		if n.post != nil {
			n.reportStatus(t, i)
		}
	}
}
