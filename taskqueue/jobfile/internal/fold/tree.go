package fold

import (
	"path"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// tree gives local paths their names in the job's tree.
type tree struct {
	session *source.Session
	root    string            // absolute
	folders map[string]string // for source.Draft
}

// destinations calls visit for each path that a task writes to.
func destinations(s *api.Step, visit func(*string)) {
	for _, p := range []*string{&s.Collect, &s.Stdout, &s.Stderr} {
		if *p != "" {
			visit(p)
		}
	}
	for i := range s.Outputs {
		if s.Outputs[i] != graph.NoOutputs {
			visit(&s.Outputs[i].As)
		}
	}
}

// newTree picks the root and gives every destination its name.
func newTree(s *source.Session, nodes []Node) *tree {
	t := &tree{session: s, root: s.Dir}
	each := func(visit func(*string)) {
		for _, node := range nodes {
			for i := range node.Tasks {
				destinations(&node.Tasks[i].Step, visit)
			}
		}
	}
	each(func(p *string) {
		for _, inside := t.inside(*p); !inside; _, inside = t.inside(*p) {
			t.root = path.Dir(t.root)
		}
	})
	each(func(p *string) { *p, _ = t.inside(*p) })
	if t.root != s.Dir {
		t.folders = map[string]string{".": t.relativeRoot()}
	}
	return t
}

func (t *tree) relativeRoot() string {
	rel, _ := filepath.Rel(t.session.Dir, t.root) // both are absolute
	return rel
}

// inside returns the name of a local path, if that lies under the root.
func (t *tree) inside(local string) (string, bool) {
	if t.root == t.session.Dir && filepath.IsLocal(local) {
		return path.Clean(local), true
	}
	rel, _ := filepath.Rel(t.root, t.session.Local(local))
	return rel, filepath.IsLocal(rel)
}

// uploadOnly returns a name for a local path that no output can have. It suits a
// file outside the root, and one that must not be taken for what a task makes.
func (t *tree) uploadOnly(local string) string {
	name := graph.UploadOnly
	folder := "."
	local = path.Clean(local)
	if path.IsAbs(local) {
		if rel, _ := filepath.Rel(t.session.Dir, local); filepath.IsLocal(rel) {
			local = rel
		} else {
			name = graph.UploadOnly + "-root"
			folder = "/"
		}
	}
	for up := 1; local == ".." || strings.HasPrefix(local, "../"); up++ {
		name = graph.UploadOnly + "-up" + strconv.Itoa(up)
		folder = path.Join(folder, "..")
		local = strings.TrimPrefix(local[2:], "/")
	}
	if t.folders == nil {
		t.folders = map[string]string{}
	}
	t.folders[name] = folder
	return path.Join(name, local)
}

// within says whether a name is folder or lies under it.
func within(name, folder string) bool {
	if folder == "." {
		return true
	}
	rest, ok := strings.CutPrefix(name, folder)
	return ok && (rest == "" || rest[0] == '/')
}
