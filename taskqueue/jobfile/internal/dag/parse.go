package dag

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/submit"
)

// Keywords are the words that can start a line of a DAG file.
var Keywords = strings.Fields(`JOB NODE PARENT WEAK VARS RETRY SCRIPT PRIORITY CATEGORY MAXJOBS SPLICE SUBDAG DONE FINAL INCLUDE
	SUBMIT-DESCRIPTION ABORT-DAG-ON PRE_SKIP CONFIG DOT ENV SET_JOB_ATTR NODE_STATUS_FILE JOBSTATE_LOG SAVE_POINT_FILE REJECT
	SERVICE PROVISIONER TOLERANCE CONNECT PIN_IN PIN_OUT`)

// statement is one line, with the description in braces that may follow it.
type statement struct {
	at      source.Pos
	keyword string
	words   []string // after the keyword
	text    string   // the same, as written
	inline  *description
}

// description is the text of a submit file, which may lie inside a DAG file.
type description struct {
	file source.File
	line int
}

var (
	word      = regexp.MustCompile(`"[^"]*"(?:\s|$)|\S+`)
	blockOpen = regexp.MustCompile(`\s(\{|@=\w*)$`)
)

// statements reads a file and those that it includes.
func (w *workflow) statements(file source.File, dir string, depth int) ([]statement, error) {
	if err := w.session.Spend(file.At(1), 10_000+10*len(file.Text)); err != nil {
		return nil, err
	}
	var out []statement
	lines := strings.Split(file.Text, "\n")
	for i := 0; i < len(lines); i++ {
		s := statement{at: file.At(i + 1)}
		parts := []string{strings.TrimSpace(lines[i])}
		if parts[0] == "" || parts[0][0] == '#' {
			continue
		}
		for last := 0; strings.HasSuffix(parts[last], `\`) && i+1 < len(lines); last++ {
			i++
			parts = append(parts[:last], strings.TrimSuffix(parts[last], `\`), strings.TrimSpace(lines[i]))
		}
		text := strings.Join(parts, "")
		if m := blockOpen.FindStringSubmatch(text); m != nil && !strings.EqualFold(strings.Fields(text)[0], "SCRIPT") {
			end := strings.NewReplacer("{", "}", "=", "").Replace(m[1])
			n := slices.IndexFunc(lines[i+1:], func(line string) bool { return strings.HasPrefix(strings.TrimSpace(line), end) })
			if n < 0 {
				return nil, s.at.Errorf("no line starts with %s to end this description", end)
			}
			s.inline = &description{source.File{Name: file.Name, Text: strings.Join(lines[i+1:i+1+n], "\n")}, i + 1}
			i += n + 1
			text += " " + strings.TrimSpace(lines[i])[len(end):]
		}
		s.split(text)
		if s.keyword == "" {
			continue
		}
		if s.keyword != "INCLUDE" {
			out = append(out, s)
			continue
		}
		included, err := w.include(s, dir, depth)
		if err != nil {
			return nil, err
		}
		out = append(out, included...)
	}
	return out, nil
}

func (s *statement) split(text string) {
	for _, w := range word.FindAllString(text, -1) {
		w = strings.TrimSpace(w)
		if w == "" { // a space that the pattern does not know, such as a no-break one
			continue
		} else if w[0] == '#' {
			break
		}
		if len(w) >= 2 && w[0] == '"' && w[len(w)-1] == '"' {
			w = w[1 : len(w)-1]
		}
		s.words = append(s.words, w)
	}
	if len(s.words) > 0 {
		s.keyword = strings.ToUpper(s.words[0])
		s.words = s.words[1:]
		s.text = text
	}
}

func (w *workflow) include(s statement, dir string, depth int) ([]statement, error) {
	if len(s.words) != 1 {
		return nil, s.usage("FILE")
	}
	if depth >= maxDepth {
		return nil, s.at.Errorf("files nest more than %d deep: does one include itself?", maxDepth)
	}
	file, found, err := w.session.Read(s.at, source.Join(dir, s.words[0]))
	if !found {
		return nil, err
	}
	return w.statements(file, dir, depth+1)
}

func (s statement) usage(form string) error { return s.at.Errorf("write %s %s", s.keyword, form) }

// number reads word i, for a statement of the given form.
func (s statement) number(i int, form string) (int, error) {
	if i < len(s.words) {
		if n, err := strconv.ParseInt(s.words[i], 10, 32); err == nil {
			return int(n), nil
		}
	}
	return 0, s.usage(form)
}

var (
	varsStart  = regexp.MustCompile(`(?i)^\S+\s+\S+\s+(?:(APPEND|PREPEND)\s+)?`)
	varsEntry  = regexp.MustCompile(`^(\+?[\w.]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^\s"]+)(?:\s|$))\s*`)
	varsEscape = strings.NewReplacer(`\"`, `"`, `\\`, `\`)
)

// vars reads the macros of a VARS line.
func (s statement) vars() (macros []submit.Macro, appended bool, err error) {
	const form = `NODE [APPEND] NAME="VALUE"..., with \" for a quote inside a value`
	start := varsStart.FindStringSubmatch(s.text)
	if start == nil {
		return nil, false, s.usage(form)
	}
	for rest := s.text[len(start[0]):]; rest != "" && rest[0] != '#'; {
		m := varsEntry.FindStringSubmatch(rest)
		if m == nil {
			return nil, false, s.usage(form)
		}
		macros = append(macros, submit.Macro{Name: m[1], Value: varsEscape.Replace(m[2]) + m[3], At: s.at})
		rest = rest[len(m[0]):]
	}
	return macros, strings.EqualFold(start[1], "APPEND"), nil
}
