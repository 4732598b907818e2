package dag

import (
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/submit"
)

// scope is one DAG file: the top one, a splice or a sub-DAG.
type scope struct {
	*workflow
	prefix       string // of its nodes' names
	dir          string
	depth        int
	owner        *node
	nodes        []*node
	byName       map[string]*node
	descriptions map[string]*description
}

// node is what JOB, FINAL, SPLICE or SUBDAG declares.
type node struct {
	statement
	scope      *scope
	name       string // with the scope's prefix
	file, dir  string
	noop, done bool

	before, after     []submit.Macro
	retries, priority int
	category          string
	pre, post         *statement // their words are a program and its arguments

	parents     []dependency
	hasChildren bool
	inner       *scope
	state       visit
	cluster     int
	last        int // the fold.Node that ends it
}

// dependency is a parent, and the line that made it one.
type dependency struct {
	node *node
	at   source.Pos
}

func (w *workflow) load(file source.File, owner *node) (*scope, error) {
	sc := &scope{workflow: w, dir: ".", owner: owner, byName: map[string]*node{}, descriptions: map[string]*description{}}
	if owner != nil {
		sc.prefix = owner.name + "+"
		sc.dir = owner.dir
		sc.depth = owner.scope.depth + 1
	}
	statements, err := w.statements(file, sc.dir, sc.depth)
	if err != nil {
		return nil, err
	}
	// A line may name a node that a later line declares.
	var others []statement
	for _, s := range statements {
		switch s.keyword {
		case "JOB", "NODE", "FINAL", "SPLICE", "SUBDAG", "SERVICE":
			err = sc.declare(s)
		case "SUBMIT-DESCRIPTION":
			if s.inline == nil || len(s.words) != 2 {
				return nil, s.usage("NAME {, then the commands, then } on a line of its own")
			}
			sc.descriptions[s.words[0]] = s.inline
		default:
			others = append(others, s)
		}
		if err != nil {
			return nil, err
		}
	}
	for _, s := range others {
		if err := sc.apply(s); err != nil {
			return nil, err
		}
	}
	return sc, sc.loadInner()
}

func (sc *scope) declare(s statement) error {
	form := "NAME FILE [DIR FOLDER] [NOOP] [DONE]"
	if s.keyword == "SUBDAG" {
		form = "EXTERNAL " + form
		if len(s.words) == 0 || !strings.EqualFold(s.words[0], "EXTERNAL") {
			return s.usage(form)
		}
		s.words = s.words[1:]
	}
	if len(s.words) < 2 {
		return s.usage(form)
	}
	n := &node{statement: s, scope: sc, name: sc.prefix + s.words[0], file: s.words[1], dir: sc.dir}
	for rest := s.words[2:]; len(rest) > 0; rest = rest[1:] {
		switch option := strings.ToUpper(rest[0]); {
		case option == "DIR" && len(rest) > 1:
			n.dir = source.Join(sc.dir, rest[1])
			rest = rest[1:]
		case option == "NOOP":
			n.noop = true
		case option == "DONE":
			n.done = true
		default:
			return s.usage(form)
		}
	}
	if other := sc.byName[s.words[0]]; other != nil {
		return s.at.Errorf("node %s is already declared at %s", s.words[0], other.at)
	}
	sc.declared++
	if sc.declared > maxNodes {
		return s.at.Errorf("the workflow has more than %d nodes: split it", maxNodes)
	}
	switch s.keyword {
	case "FINAL":
		sc.session.Warnf(s.at, "the FINAL node runs only if all other nodes succeed")
	case "SERVICE":
		sc.session.Warnf(s.at, "SERVICE is not honoured: the node does not run")
		n.done = true
	}
	sc.byName[s.words[0]] = n
	sc.nodes = append(sc.nodes, n)
	return nil
}

func (sc *scope) loadInner() error {
	for _, n := range sc.nodes {
		if n.keyword == "FINAL" {
			for _, other := range sc.nodes {
				if other != n && !other.hasChildren {
					n.parents = append(n.parents, dependency{other, n.at})
					other.hasChildren = true
				}
			}
		}
		namesDAG := n.keyword == "SPLICE" || n.keyword == "SUBDAG"
		if !namesDAG || n.done || n.noop {
			continue
		}
		if sc.depth >= maxDepth {
			return n.at.Errorf("DAG files nest more than %d deep: does one name itself?", maxDepth)
		}
		file, found, err := n.read()
		if found {
			n.inner, err = sc.load(file, n)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (sc *scope) find(s statement, name string) (*node, error) {
	if n := sc.byName[name]; n != nil {
		return n, nil
	}
	var names []string
	for _, n := range sc.nodes[:min(len(sc.nodes), 1000)] {
		names = append(names, n.words[0])
	}
	if nearest, edits := spelling.Nearest(name, names); nearest != "" && edits <= 2 {
		return nil, s.at.Errorf("there is no node %.80q: did you mean %s?", name, nearest)
	}
	return nil, s.at.Errorf("there is no node %.80q: declare it with JOB", name)
}

// each changes the node that a statement's first word names, or all of them.
func (sc *scope) each(s statement, change func(*node)) error {
	if len(s.words) == 0 {
		return s.usage("NODE ...")
	}
	if strings.EqualFold(s.words[0], "ALL_NODES") {
		for _, n := range sc.nodes {
			if n.keyword != "SPLICE" && n.keyword != "FINAL" {
				change(n)
			}
		}
		return sc.session.Spend(s.at, len(sc.nodes)*(100+20*len(s.text)))
	}
	n, err := sc.find(s, s.words[0])
	if err != nil {
		return err
	}
	if n.keyword == "SPLICE" {
		return s.at.Errorf("%s cannot apply to the splice %s: write it inside %s", s.keyword, s.words[0], n.file)
	}
	change(n)
	return nil
}

// ignored maps the commands that get a warning to what happens instead.
var ignored = map[string]string{
	"CONFIG":           "DAGMan's settings do not apply; use CATEGORY and MAXJOBS to bound what runs at once",
	"DOT":              "no drawing is written",
	"ENV":              "write getenv or environment in the submit files",
	"SET_JOB_ATTR":     "there is no job for DAGMan itself",
	"NODE_STATUS_FILE": "gaggle status shows progress",
	"JOBSTATE_LOG":     "gaggle tasks shows what happened",
	"SAVE_POINT_FILE":  "gaggle retry carries a job on from where it failed",
	"TOLERANCE":        "a node fails if any of its jobs does",
}

// refused maps the commands without which the result would be wrong to what to write instead.
var refused = map[string]string{
	"PRE_SKIP":    "mark the node DONE, or let its program make the same check and exit with 0",
	"PROVISIONER": "start pilots with gaggle factory",
	"CONNECT":     "join the splices with PARENT and CHILD",
	"PIN_IN":      "join the splices with PARENT and CHILD",
	"PIN_OUT":     "join the splices with PARENT and CHILD",
}

func (sc *scope) apply(s statement) error {
	switch s.keyword {
	case "WEAK":
		sc.session.Warnf(s.at, "WEAK is not honoured: the children run only if the parents succeed")
		s.keyword = "PARENT"
		s.words = s.words[min(1, len(s.words)):]
		return sc.connect(s)
	case "PARENT":
		return sc.connect(s)
	case "SCRIPT":
		return sc.script(s)
	case "DONE":
		return sc.each(s, func(n *node) { n.done = true })
	case "VARS":
		macros, appended, err := s.vars()
		if err != nil {
			return err
		}
		return sc.each(s, func(n *node) {
			if appended {
				n.after = append(n.after, macros...)
			} else {
				n.before = append(n.before, macros...)
			}
		})
	case "CATEGORY":
		if len(s.words) != 2 {
			return s.usage("NODE NAME")
		}
		return sc.each(s, func(n *node) { n.category = sc.categoryName(s.words[1]) })
	case "RETRY", "PRIORITY", "MAXJOBS", "ABORT-DAG-ON":
		return sc.applyNumber(s)
	case "REJECT":
		return s.at.Errorf("the file says REJECT, so it is not to be run")
	}
	if instead := ignored[s.keyword]; instead != "" {
		sc.session.Warnf(s.at, "%s is not honoured: %s", s.keyword, instead)
		return nil
	}
	if instead := refused[s.keyword]; instead != "" {
		return s.at.Errorf("%s is not supported: %s", s.keyword, instead)
	}
	nearest, _ := spelling.Nearest(s.keyword, Keywords)
	return s.at.Errorf("unknown command %.40q: the nearest known one is %s", s.keyword, nearest)
}

func (sc *scope) applyNumber(s statement) error {
	value, err := s.number(1, "NAME NUMBER")
	switch {
	case err != nil:
		return err
	case value < 0 && (s.keyword == "RETRY" || s.keyword == "MAXJOBS"):
		return s.at.Errorf("%s cannot be negative", s.keyword)
	case s.keyword == "PRIORITY":
		return sc.each(s, func(n *node) { n.priority = value })
	case s.keyword == "MAXJOBS":
		// Files are read from the outside in, and the outer one has the last word.
		if name := sc.categoryName(s.words[0]); sc.limits[name].scope == nil || sc.limits[name].scope == sc {
			sc.limits[name] = limit{value, sc}
		}
		return nil
	case s.keyword == "RETRY":
		if len(s.words) > 2 {
			sc.session.Warnf(s.at, "UNLESS-EXIT is not honoured: the node is retried whatever its exit code")
		}
		return sc.each(s, func(n *node) { n.retries = value })
	case value == 0 || len(s.words) == 4 && s.words[3] == "0":
		return s.at.Errorf("ABORT-DAG-ON cannot end a workflow early with success: let the later nodes check whether there is work left")
	}
	sc.session.Warnf(s.at, "ABORT-DAG-ON is not honoured: the node's descendants do not run, but other nodes carry on")
	return sc.each(s, func(*node) {}) // only to check that the node exists
}

// categoryName is the same in every file for a category that starts with +.
func (sc *scope) categoryName(name string) string {
	if strings.HasPrefix(name, "+") {
		return name
	}
	return sc.prefix + name
}

func (sc *scope) connect(s statement) error {
	at := slices.IndexFunc(s.words, func(w string) bool { return strings.EqualFold(w, "CHILD") })
	if at < 1 || at == len(s.words)-1 {
		return s.usage("NODE... CHILD NODE...")
	}
	if err := sc.session.Spend(s.at, 250*at*(len(s.words)-at-1)); err != nil {
		return err
	}
	var parents []dependency
	for i, name := range s.words {
		if i == at {
			continue
		}
		n, err := sc.find(s, name)
		switch {
		case err != nil:
			return err
		case i < at:
			parents = append(parents, dependency{n, s.at})
			n.hasChildren = true
		default:
			n.parents = append(n.parents, parents...)
		}
	}
	return nil
}

func (sc *scope) script(s statement) error {
	for len(s.words) > 3 && (strings.EqualFold(s.words[0], "DEFER") || strings.EqualFold(s.words[0], "DEBUG")) {
		if strings.EqualFold(s.words[0], "DEFER") {
			sc.session.Warnf(s.at, "DEFER is not honoured: the script fails if it exits with %s", s.words[1])
		} else {
			sc.session.Warnf(s.at, "DEBUG is not honoured: gaggle logs shows what the script printed")
		}
		s.words = s.words[3:]
	}
	if len(s.words) < 3 || !slices.Contains([]string{"PRE", "POST", "HOLD"}, strings.ToUpper(s.words[0])) {
		return s.usage("PRE|POST NODE PROGRAM [ARGUMENTS]")
	}
	kind := strings.ToUpper(s.words[0])
	script := s
	script.words = s.words[2:]
	s.words = s.words[1:]
	return sc.each(s, func(n *node) {
		switch kind {
		case "PRE":
			n.pre = &script
		case "POST":
			n.post = &script
		default:
			sc.session.Warnf(s.at, "SCRIPT HOLD is not honoured: the script never runs")
		}
	})
}
