package native

import (
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// variableUse finds a name where a shell or a program could read the variable of that name.
var variableUse = regexp.MustCompile(`(?:\$\{?[#!]?|(?i:env)\w*[.\[({ ]\s*(?:get\()?["']?)(\w+)|\(\(([^\n]*?)\)\)`)

// warnOfUnused points at each axis none of whose variables the step mentions. A table may well have columns to spare.
func warnOfUnused(session *source.Session, s *api.Step, at source.Pos, hint string) {
	command := slices.Concat(s.Args, []string{s.Shell})
	used := map[string]bool{}
	for _, text := range slices.Concat(templates(s), s.Adapt.Checkpoint, []string{s.Shell, s.Setup}) {
		noteUses(used, text)
	}
	isUsed := func(name string) bool { return used[name] }
	scriptsRead := false
	for _, axis := range s.For {
		if !scriptsRead && !slices.ContainsFunc(axis.Vars, isUsed) {
			noteUsesInScripts(session, used, command)
			scriptsRead = true
		}
		// Tasks that look at their own id are meant to be copies.
		if len(axis.Vars) == 0 || slices.ContainsFunc(axis.Vars, isUsed) || used["GAGGLE_TASK"] {
			continue
		}
		name := "$" + axis.Vars[0]
		if len(axis.Vars) > 1 {
			name += " or the other columns"
		}
		session.Warnf(at, "step %s: the command never mentions %.100s, which is fine if the program reads it from its environment%s", s.Name, name, hint)
	}
}

func noteUses(used map[string]bool, text string) {
	for _, m := range variableUse.FindAllStringSubmatch(text, -1) {
		used[m[1]] = true
		for _, name := range identifier.FindAllString(m[2], -1) { // in arithmetic, a name needs no $
			used[name] = true
		}
	}
}

var identifier = regexp.MustCompile(`\w+`)

// noteUsesInScripts looks into the local files that a command's first words name.
func noteUsesInScripts(session *source.Session, used map[string]bool, command []string) {
	const mostWords, mostBytes = 8, 256 << 10
	words := strings.Fields(strings.Join(command, " "))
	for _, word := range words[:min(len(words), mostWords)] {
		path := session.Local(word)
		if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || info.Size() > mostBytes {
			continue
		}
		data, _, _ := textfile.ReadPrefix(path, mostBytes) // a file that cannot be read shows no use
		noteUses(used, string(data))
	}
}
