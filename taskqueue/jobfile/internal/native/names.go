package native

import (
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

// templates lists the texts of a step in which variables are replaced.
func templates(s *api.Step) []string {
	texts := append([]string{s.Stdin, s.Stdout, s.Stderr, s.Collect, s.Dir}, s.Args...)
	if s.Each != nil {
		texts = append(texts, s.Each.Glob)
	}
	for _, in := range s.Inputs {
		texts = append(texts, in.From, in.As)
	}
	for _, out := range s.Outputs {
		texts = append(texts, out.Name, out.As)
	}
	return slices.AppendSeq(texts, maps.Values(s.Env))
}

// scriptsOwn finds where a script sets a variable.
var scriptsOwn = regexp.MustCompile(`(?:^|[^\w-])\w+\s*=|\b(?:for|read|my|local)\s[^;\n]*`)

// WarnOfStrayNames points at a $name in a job file's step that is no variable, or else at a variable that is not used.
func WarnOfStrayNames(session *source.Session, s *api.Step, at source.Pos) {
	if !warnOfMisspelled(session, s, at) {
		warnOfUnused(session, s, at, "")
	}
}

// WarnOfCommandNames is WarnOfStrayNames for a command that has passed through the user's shell.
func WarnOfCommandNames(session *source.Session, s *api.Step, at source.Pos) {
	if !warnOfMisspelled(session, s, at) {
		warnOfUnused(session, s, at, "; if you did write it, put it in single quotes so that your shell leaves it")
	}
}

// warnOfMisspelled points at a $name that was probably meant as a variable and is none.
func warnOfMisspelled(session *source.Session, s *api.Step, at source.Pos) (warned bool) {
	const most = 100 // of each, as every pair is compared
	var vars []string
	for _, axis := range s.For {
		vars = append(vars, axis.Vars...)
	}
	if s.Each != nil {
		vars = append(vars, s.Each.Var)
	} else if s.Split != nil {
		vars = append(vars, "first", "last")
	}
	replaced := table.Used(templates(s)...)
	all := table.Used(append(templates(s), s.Shell)...)
	if len(vars) == 0 || len(vars) > most || len(all) > most {
		return false
	}
	own := strings.FieldsFunc(strings.Join(scriptsOwn.FindAllString(s.Shell+"\n"+strings.Join(s.Args, "\n"), most), " "), func(r rune) bool {
		return strings.ContainsRune(" \t\n=;$(&|{", r)
	})
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if _, inEnv := s.Env[name]; inEnv || slices.Contains(vars, name) || slices.Contains(own, name) {
			continue
		}
		hint := ""
		if i := slices.IndexFunc(vars, func(v string) bool { return strings.HasPrefix(name, v+"_") }); i >= 0 {
			hint = ": did you mean ${" + vars[i] + "}" + name[len(vars[i]):] + "?"
		} else if nearest, edits := spelling.Nearest(name, vars); edits <= len(name)/3 {
			hint = ": did you mean $" + nearest + "?"
		}
		if hint != "" || replaced[name] && name != strings.ToUpper(name) {
			session.Warnf(at, "step %s: $%s is not one of its variables%s", s.Name, name, hint)
			warned = true
		}
	}
	return warned
}
