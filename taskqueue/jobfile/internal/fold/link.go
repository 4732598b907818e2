package fold

import (
	"path"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// maxMentions bounds how often steps name other steps, which must fit in a job.
const maxMentions = 4_000_000

// linker finds where each input comes from. On the submitting machine a task
// would find whatever its ancestors had left there, so it is given the same.
type linker struct {
	*claims
	tree     *tree
	nodes    []Node
	children [][]int
	steps    [][]string // by node, once it is folded
	frontier [][]string // by node: the steps to wait for in order to wait for it
	mentions int        // how often steps have named other steps so far

	node      int   // the one being linked
	ancestors []int // its ancestors, in order
	marks     []int // by node: 1 + the last linked node of which it was found to be an ancestor
}

func newLinker(s *source.Session, t *tree, nodes []Node) *linker {
	n := len(nodes)
	l := &linker{
		claims: newClaims(s, nodes), tree: t, nodes: nodes,
		children: make([][]int, n), steps: make([][]string, n), frontier: make([][]string, n), marks: make([]int, n),
	}
	for child, node := range nodes {
		for _, parent := range node.Parents {
			l.children[parent] = append(l.children[parent], child)
		}
	}
	return l
}

// link gives a node's inputs their names in the tree, and returns the steps that it waits for.
func (l *linker) link(n int) (after []string, err error) {
	node := &l.nodes[n]
	seen := map[string]bool{}
	for _, parent := range node.Parents {
		for _, step := range slices.Concat(l.steps[parent], l.frontier[parent]) {
			l.mentions++
			if !seen[step] && l.mentions <= maxMentions {
				seen[step] = true
				after = append(after, step)
			}
		}
	}
	if len(node.Tasks) == 0 {
		l.frontier[n] = after
	}
	l.node = n
	l.ancestors = nil
	for i := range node.Tasks {
		t := &node.Tasks[i]
		work := 0
		if l.ancestors == nil && (len(t.Inputs) > 0 || node.View != "") {
			work = l.findAncestors()
		}
		for j := range t.Inputs {
			work += l.resolve(&t.Inputs[j], node.View != "")
		}
		if node.View != "" {
			l.addView(t, node.View)
		}
		if l.mentions > maxMentions {
			return nil, t.Places.Start.Errorf("too many nodes could have made each input: list what nodes make in transfer_output_files, or split the workflow")
		}
		if err := l.session.Spend(t.Places.Start, work); err != nil {
			return nil, err
		}
	}
	return after, nil
}

func (l *linker) findAncestors() (work int) {
	found := []int{l.node}
	for i := 0; i < len(found); i++ {
		for _, parent := range l.nodes[found[i]].Parents {
			work++
			if l.marks[parent] != l.node+1 {
				l.marks[parent] = l.node + 1
				found = append(found, parent)
			}
		}
	}
	l.ancestors = found[1:]
	slices.Sort(l.ancestors)
	return work
}

func (l *linker) isAncestor(node int) bool { return l.marks[node] == l.node+1 }

func (l *linker) stepsOf(nodes []int) []string {
	var steps []string
	for _, node := range nodes {
		steps = append(steps, l.steps[node]...)
	}
	l.mentions += len(steps)
	return steps
}

// lastClaim finds the last ancestor that declares a name.
func (l *linker) lastClaim(name string) (claim, bool) {
	if len(l.ancestors) > 0 {
		for _, c := range l.byName[name] {
			if l.isAncestor(c.node) {
				return c, true
			}
		}
	}
	return claim{}, false
}

// resolve names one input. In a view it must agree with the glob that fills the view.
func (l *linker) resolve(in *api.Input, view bool) (work int) {
	if graph.IsURL(in.From) || l.mentions > maxMentions {
		return 0
	}
	name, inside := l.tree.inside(in.From)
	local := in.From
	in.From = name
	if inside && view {
		in.Steps = l.stepsOf(l.ancestors)
	} else if inside && len(l.ancestors) > 0 {
		var makers []int
		in.From, makers, work = l.makers(name)
		in.Steps = l.stepsOf(makers)
	}
	mistakenForOutput := len(in.Steps) == 0 && (name == "." || l.touches(name))
	switch {
	case !inside || mistakenForOutput:
		in.From = l.tree.uploadOnly(local)
	case name == "." && in.As != ".":
		in.From = "*"
	}
	globAtTop := graph.IsGlob(in.From) && !strings.Contains(in.From, "/")
	if in.As == in.From || (in.As == "." && globAtTop) {
		in.As = ""
	}
	return work
}

// makers lists the ancestors that can make a name, and returns what it is called there.
func (l *linker) makers(name string) (actual string, nodes []int, work int) {
	if c, ok := l.lastClaim(name); ok {
		nodes = []int{c.node}
		// What comes between may have replaced the file.
		seen := map[int]bool{}
		for todo := []int{c.node}; len(todo) > 0; todo = todo[1:] {
			for _, child := range l.children[todo[0]] {
				work += 4
				if l.isAncestor(child) && !seen[child] {
					seen[child] = true
					todo = append(todo, child)
					if l.mayMakeUndeclared(child, name) {
						nodes = append(nodes, child)
					}
				}
			}
		}
		slices.Sort(nodes)
		return c.actual, nodes, work
	}
	for folder := path.Dir(name); folder != "."; folder = path.Dir(folder) {
		if c, ok := l.lastClaim(folder); ok {
			nodes = append(nodes, c.node)
			if c.actual != folder {
				return c.actual + name[len(folder):], nodes[len(nodes)-1:], 0
			}
		}
	}
	declaring := l.under[name]
	if graph.IsGlob(name) {
		declaring = l.ancestors
	}
	for _, node := range declaring {
		if l.isAncestor(node) {
			nodes = append(nodes, node)
		}
	}
	for _, node := range l.ancestors {
		work += 1 + len(l.openFolders[node])
		if l.mayMakeUndeclared(node, name) {
			nodes = append(nodes, node)
		}
	}
	slices.Sort(nodes)
	return name, slices.Compact(nodes), work + len(declaring)
}

// addView gives a task all that its ancestors put in a folder.
func (l *linker) addView(t *Task, local string) {
	folder, _ := l.tree.inside(local) // the task's outputs go there
	steps := l.stepsOf(l.ancestors)
	if len(steps) == 0 {
		return
	}
	// Names with a leading dot would include the folders of uploadOnly.
	t.Inputs = append(t.Inputs, api.Input{From: path.Join(folder, "[!.]*"), As: ViewFolder, Steps: steps})
	seen := map[string]bool{}
	for _, node := range l.ancestors {
		for _, name := range l.renamed[node] {
			if seen[name] || !within(name, folder) {
				continue
			}
			seen[name] = true
			if c, _ := l.lastClaim(name); c.actual != name {
				as := path.Join(OverlayFolder, strings.TrimPrefix(name, folder+"/"))
				t.Inputs = append(t.Inputs, api.Input{From: c.actual, As: as, Steps: l.stepsOf([]int{c.node})})
			}
		}
	}
}
