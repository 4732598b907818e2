package graph

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

// Matching tries the alternatives in braces one by one, and they multiply.
// The limit applies to stored jobs too, so it may rise but never fall.
const maxAlternatives = 256

// IsGlob says whether text is a pattern. Text that is not a valid one, such as
// a[1.txt, is a plain name.
func IsGlob(text string) bool {
	choice := strings.Contains(text, "{") && strings.Contains(text, ",")
	return (choice || strings.ContainsAny(text, "*?[")) && doublestar.ValidatePattern(text)
}

var escaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`, `{`, `\{`, `}`, `\}`)

func escape(name string) string { return escaper.Replace(name) }

// selector is an expanded input or output: a plain name or a glob.
type selector struct {
	name     string
	glob     string        // empty for a plain name
	patterns []pathPattern // of a glob: one for each alternative
	file     bool
}

// pathPattern is a pattern without braces, cut at its slashes.
type pathPattern []element

// element is one path element of a pattern.
type element struct {
	pattern    string // empty if it has no wildcard
	head, tail string // the plain text before the first wildcard and after the last
}

func (e element) bare() bool { return e.pattern == "*" || e.pattern == "**" }

func newGlob(name, glob string, file bool, work *budget) (selector, error) {
	s := selector{name: name, glob: glob, file: file}
	if !doublestar.ValidatePattern(glob) {
		return selector{name: name, file: file}, nil
	}
	alternatives := expandBraces(glob, work)
	if alternatives == nil {
		return s, fmt.Errorf("%.200q has more than %d alternatives", name, maxAlternatives)
	}
	for _, text := range alternatives {
		work.spend(40 + 8*len(text))
		var pat pathPattern
		for part := range strings.SplitSeq(path.Clean(text), "/") {
			e := parseElement(part)
			if e.pattern == "" && (e.head == "" || e.head == "..") {
				return s, fmt.Errorf("%q can leave the job's folder or the sandbox: use a pattern inside it", name)
			}
			pat = append(pat, e)
		}
		s.patterns = append(s.patterns, pat)
	}
	if s.alsoPlain() {
		s.patterns = append(s.patterns, plainPattern(name))
	}
	return s, nil
}

// alsoPlain says that a glob, such as a[1].txt, may not match its own spelling.
// It then selects a file of that name as well.
func (s *selector) alsoPlain() bool {
	for i := 0; i < len(s.glob); i++ {
		switch s.glob[i] {
		case '\\':
			i++
		case '[', '{':
			return true
		}
	}
	return false
}

// classEnd returns the position of the bracket that closes the one at start.
func classEnd(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case ']':
			return i
		}
	}
	return len(text) - 1
}

// expandBraces lists a valid pattern's alternatives, or nothing if there are too many.
func expandBraces(glob string, work *budget) []string {
	var done []string
	for todo := []string{glob}; len(todo) > 0; {
		text := todo[0]
		todo = todo[1:]
		work.spend(len(text))
		cuts := firstBraces(text)
		if cuts == nil {
			done = append(done, text)
			continue
		}
		if len(done)+len(todo)+len(cuts)-1 > maxAlternatives || work.spent() {
			return nil
		}
		for i := range len(cuts) - 1 {
			todo = append(todo, text[:cuts[0]]+text[cuts[i]+1:cuts[i+1]]+text[cuts[len(cuts)-1]+1:])
		}
	}
	return done
}

// firstBraces finds the first opening brace, its commas and its closing brace.
func firstBraces(text string) []int {
	var cuts []int
	depth := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '[':
			i = classEnd(text, i)
		case '{':
			depth++
			if depth == 1 {
				cuts = append(cuts, i)
			}
		case ',':
			if depth == 1 {
				cuts = append(cuts, i)
			}
		case '}':
			if depth == 1 {
				return append(cuts, i)
			}
			depth = max(0, depth-1)
		}
	}
	return nil
}

func parseElement(text string) element {
	var e element
	var run []byte
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '\\' && i+1 < len(text):
			i++
			run = append(run, text[i])
		case c == '*' || c == '?' || c == '[':
			if c == '[' {
				i = classEnd(text, i)
			}
			if e.pattern == "" {
				e.pattern = text
				e.head = string(run)
			}
			run = run[:0]
		default:
			run = append(run, c)
		}
	}
	e.tail = string(run)
	if e.pattern == "" {
		e.head = e.tail
	}
	return e
}

func plainPattern(name string) pathPattern { return appendPlain(nil, name) }

func appendPlain(pat pathPattern, name string) pathPattern {
	for part := range strings.SplitSeq(name, "/") {
		pat = append(pat, element{head: part, tail: part})
	}
	return pat
}

// prefix returns the text that every match starts with, and text that must
// follow somewhere in the same path element.
func (pat pathPattern) prefix() (start, hint string) {
	var parts []string
	for _, e := range pat {
		parts = append(parts, e.head)
		if e.pattern != "" {
			hint = e.tail
			break
		}
	}
	return strings.Join(parts, "/"), hint
}

// meets says whether one path element can match both. It is exact unless both
// have wildcards, and then it errs towards yes.
func (e element) meets(other element, work *budget) bool {
	work.spend(1 + (len(e.head)+len(e.tail))/64)
	switch {
	case e.pattern == "" && other.pattern == "":
		return e.head == other.head
	case e.pattern == "":
		return other.matches(e.head, work)
	case other.pattern == "":
		return e.matches(other.head, work)
	}
	headsAgree := strings.HasPrefix(e.head, other.head) || strings.HasPrefix(other.head, e.head)
	tailsAgree := strings.HasSuffix(e.tail, other.tail) || strings.HasSuffix(other.tail, e.tail)
	return headsAgree && tailsAgree
}

// matches says whether an element with wildcards matches a plain one.
func (e element) matches(name string, work *budget) bool {
	if !strings.HasPrefix(name, e.head) || !strings.HasSuffix(name, e.tail) {
		return false
	}
	work.spend(4 + len(e.pattern)*len(name)/16)
	return !work.spent() && doublestar.MatchUnvalidated(e.pattern, name)
}

// covers returns how many leading elements of a plain name the pattern matches,
// the fewest if there is a choice, or -1. To match a folder is to match all in it.
func (pat pathPattern) covers(name pathPattern, work *budget) int {
	// i and j are positions in the pattern and the name. On a mismatch, the last ** (at
	// star) takes one more element of the name, so that matching goes on from mark.
	i := 0
	j := 0
	star := -1
	mark := 0
	for !work.spent() {
		switch {
		case i == len(pat) && j > 0:
			return j
		case i < len(pat)-1 && pat[i].pattern == "**":
			work.spend(1)
			star = i
			mark = j
			i++
		case j < len(name) && pat[i].meets(name[j], work):
			i++
			j++
		case star >= 0 && mark < len(name):
			mark++
			i = star + 1
			j = mark
		default:
			return -1
		}
	}
	return -1
}

// certainty says how well an input matches a declared output.
type certainty int

const (
	never certainty = iota
	// guessed means only if a bare * or ** stands for a folder whose name is all
	// that the other side gives.
	guessed
	likely
)

// overlap says whether a file can lie at or under a match of both patterns. A bare
// wildcard does not look inside a name that is spelled like a file; otherwise
// **/*.txt would wait for every output of the job.
func overlap(a, b pathPattern, aFile, bFile bool, work *budget) certainty {
	for i := range min(len(a), len(b)) {
		if b[i].pattern == "**" && i < len(b)-1 {
			return overlapAfterStars(b, a[i:], aFile, work)
		}
		if a[i].pattern == "**" && i < len(a)-1 {
			return overlapAfterStars(a, b[i:], bFile, work)
		}
		if !a[i].meets(b[i], work) {
			return never
		}
	}
	if len(a) == len(b) {
		return likely
	}
	// One side goes on below the name at which the other ends.
	longer := a
	shorterIsFile := bFile
	if len(a) < len(b) {
		longer = b
		shorterIsFile = aFile
	}
	switch {
	case !longer[min(len(a), len(b))-1].bare():
		return likely
	case shorterIsFile:
		return never
	}
	return guessed
}

// overlapAfterStars is overlap from the place where one pattern has a **, given the rest of the other.
func overlapAfterStars(starred, rest pathPattern, restIsFile bool, work *budget) certainty {
	last := starred[len(starred)-1]
	if slices.ContainsFunc(rest, func(e element) bool { return last.meets(e, work) }) {
		return likely
	}
	if restIsFile {
		return never
	}
	return guessed
}

// root returns the file or folder, at or above name, that the selector matches.
func (s *selector) root(name string, work *budget) (string, bool) {
	work.spend(1 + len(name)/64)
	if s.glob == "" {
		return s.name, within(name, s.name)
	}
	work.spend(len(name) / 4)
	var room [8]element
	parts := appendPlain(room[:0], name)
	for _, pat := range s.patterns {
		if n := pat.covers(parts, work); n > 0 {
			end := n - 1
			for _, e := range parts[:n] {
				end += len(e.head)
			}
			return name[:end], true
		}
	}
	return "", false
}

// place gives the new name of a file that the selector matched at root.
func (s *selector) place(name, root, as string) string {
	switch {
	case as == "":
		return name
	case s.glob != "":
		return path.Join(as, path.Base(root), name[len(root):])
	}
	return path.Join(as, name[len(root):])
}
