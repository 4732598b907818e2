package jobfile

import (
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/dag"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/jdl"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/sbatch"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/submit"
)

type parser func(*source.Session, source.File) (*source.Draft, error)

var (
	submitStatement = regexp.MustCompile(`(?i)^(?:(?:include|use)[a-z ]*:|(?:if|queue)(?:\s|$))`)
	assignment      = regexp.MustCompile(`^\+?[\w.]+\s*@?=`)
	queueLine       = regexp.MustCompile(`(?im)^[ \t]*(?:queue(?:[ \t]+[^=\s].*)?[ \t]*$|include[a-z ]*:)`)
	jdlLine         = regexp.MustCompile(`(?im);[ \t]*(?:#.*|//.*)?$|^[ \t]*(?:(?:in|out)putsandbox|stdoutput|stderror|jobname)[ \t]*=`)
	jdlBracket      = regexp.MustCompile(`^\[\s*(?:$|#|/|[\w.]+\s*=)`)
)

// parserFor tells a file's format from its first statement. Names are no guide:
// many submit files end in .jdl.
func parserFor(text string) parser {
	if sbatch.IsScript(text) {
		return sbatch.Overrides{}.Parse
	}
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		switch {
		case assignment.MatchString(line):
			if !queueLine.MatchString(text) && jdlLine.MatchString(text) {
				return jdl.Parse
			}
			return submit.Parse
		case strings.HasPrefix(line, "//") && !jdlLine.MatchString(text): // such as JSON with a comment
			return native.Parse
		case jdlBracket.MatchString(line) || strings.HasPrefix(line, "//") || strings.HasPrefix(line, "/*"):
			return jdl.Parse
		case isDAGStatement(line):
			return dag.Parse
		case submitStatement.MatchString(line):
			return submit.Parse
		}
		break
	}
	return native.Parse
}

// isDAGStatement is false of a submit file's include, which starts with the same word as a DAG's.
func isDAGStatement(line string) bool {
	words := strings.Fields(line)
	if !slices.Contains(dag.Keywords, strings.ToUpper(words[0])) {
		return false
	}
	if len(words) > 1 && strings.Contains(words[1], ":") {
		return false
	}
	return !strings.HasPrefix(strings.ToLower(line), "include ifexist")
}
