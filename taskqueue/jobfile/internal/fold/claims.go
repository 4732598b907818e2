package fold

import (
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// SharedMark ends an output that several tasks have. It makes the name a glob
// that matches only itself, and so lets them merge their folders.
const SharedMark = "{,}"

// claim is a name that a task writes to.
type claim struct {
	node   int
	task   *Task
	actual string // differs if a later task has the name
}

// openFolder is a folder in which a node may put files that it does not name.
type openFolder struct {
	folder string
	deep   bool // in its subfolders too
}

// claims knows which node writes to which name. Other systems let one task
// overwrite another's file and gaggle does not, so the last keeps the name.
type claims struct {
	session     *source.Session
	byName      map[string][]claim // the last claim first
	under       map[string][]int   // for each folder, the nodes with claims in it
	openFolders [][]openFolder     // by node
	renamed     [][]string         // by node: the names that a later task took from it
	globs       bool               // some output is a glob or a merged folder
	warned      map[source.Pos]bool
}

func newClaims(s *source.Session, nodes []Node) *claims {
	c := &claims{
		session: s, byName: map[string][]claim{}, under: map[string][]int{}, warned: map[source.Pos]bool{},
		openFolders: make([][]openFolder, len(nodes)), renamed: make([][]string, len(nodes)),
	}
	shared := sharedNames(nodes)
	number := 0
	for _, node := range nodes {
		number += len(node.Tasks)
	}
	for n, node := range slices.Backward(nodes) {
		for i := range slices.Backward(node.Tasks) {
			number--
			c.addTask(n, &node.Tasks[i], number, shared)
		}
	}
	return c
}

// allWriteTo says whether t stands for several tasks, and the name is the same in each.
func (t *Task) allWriteTo(name string) bool { return t.Count > 1 && !strings.Contains(name, Counter) }

// sharedNames finds the names and folders that more than one task writes to.
func sharedNames(nodes []Node) map[string]bool {
	first := map[string]*Task{}
	shared := map[string]bool{}
	for _, node := range nodes {
		for i := range node.Tasks {
			t := &node.Tasks[i]
			destinations(&t.Step, func(p *string) {
				for name := *p; name != "." && !shared[name]; name = path.Dir(name) {
					owner := first[name]
					hasOtherWriter := owner != nil && owner != t
					if hasOtherWriter || t.allWriteTo(name) {
						shared[name] = true
					}
					first[name] = t
				}
			})
		}
	}
	return shared
}

func (c *claims) addTask(node int, t *Task, number int, shared map[string]bool) {
	if t.Collect != "" {
		c.addOpenFolder(node, openFolder{t.Collect, false})
	}
	for i := range t.Outputs {
		out := &t.Outputs[i]
		switch {
		case *out == graph.NoOutputs:
			continue
		case graph.IsGlob(out.Name) || out.As == ".":
			c.globs = true
			c.addOpenFolder(node, openFolder{out.As, true})
		case shared[out.As] && mayMerge(out):
			c.globs = true
			c.addOpenFolder(node, openFolder{out.As, true})
			c.warnOnce(t, "outputs", "several tasks write to %s: if it is a folder they are merged, and if it is a file only one is kept", out.As)
			out.Name += SharedMark
			out.As = path.Dir(out.As)
		default:
			out.As = c.add(node, t, number, "outputs", out.As)
		}
		if out.As == out.Name {
			out.As = ""
		}
	}
	if t.Stdout != "" {
		t.Stdout = c.add(node, t, number, "stdout", t.Stdout)
	}
	if t.Stderr != "" {
		t.Stderr = c.add(node, t, number, "stderr", t.Stderr)
	}
}

// mayMerge says whether an output could be a folder, and keeps its name.
func mayMerge(out *api.Output) bool {
	return path.Ext(out.As) == "" && path.Base(out.As) == path.Base(out.Name) && !strings.ContainsAny(out.Name, `[]{}\`)
}

func (c *claims) addOpenFolder(node int, one openFolder) {
	if list := c.openFolders[node]; len(list) == 0 || list[len(list)-1] != one {
		c.openFolders[node] = append(list, one)
	}
}

// add notes that a task writes to a name, and returns the name that it gets.
func (c *claims) add(node int, t *Task, number int, key, name string) string {
	earlier := c.byName[name]
	actual := name
	switch {
	case len(earlier) > 0 && earlier[len(earlier)-1].task == t:
		return earlier[len(earlier)-1].actual
	case t.allWriteTo(name):
		actual += "." + Counter
		c.warnOnce(t, key, "every task writes to %s, so each gets its number added to the name", name)
	case len(earlier) > 0:
		actual += "." + strconv.Itoa(number)
		for c.byName[actual] != nil {
			actual += "_"
		}
		c.renamed[node] = append(c.renamed[node], name)
		c.warnOnce(t, key, "several tasks write to %s: the last keeps the name, and the others get a number added to it", name)
	}
	c.byName[name] = append(earlier, claim{node, t, actual})
	for folder := name; folder != "."; {
		folder = path.Dir(folder)
		if nodes := c.under[folder]; len(nodes) == 0 || nodes[len(nodes)-1] != node {
			c.under[folder] = append(nodes, node)
		}
	}
	return actual
}

func (c *claims) warnOnce(t *Task, key, format, name string) {
	if at := t.Places.At(key, -1); !c.warned[at] {
		c.warned[at] = true
		c.session.Warnf(at, format, name)
	}
}

// touches says whether some declared output could be taken for the name.
func (c *claims) touches(name string) bool {
	if c.under[name] != nil || graph.IsGlob(name) {
		return true
	}
	for ; name != "."; name = path.Dir(name) {
		if c.byName[name] != nil {
			return true
		}
	}
	return c.globs
}

// mayMakeUndeclared says whether a node may make the name, or files under it, without declaring them.
func (c *claims) mayMakeUndeclared(node int, name string) bool {
	return slices.ContainsFunc(c.openFolders[node], func(one openFolder) bool {
		if one.deep && within(name, one.folder) {
			return true
		}
		return within(one.folder, name) || one.folder == path.Dir(name)
	})
}
