package source

import (
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Draft is a job as a file describes it, before its files are looked for.
// Job.OutputDir is as written, and so may be relative to the job file's folder.
type Draft struct {
	Job api.Job
	// Folders gives local paths to folders at the top of the job's tree, or to
	// the tree itself under ".". The tree is otherwise the job file's folder.
	Folders map[string]string
	Top     Places
	Steps   []Places
}

// Places says where a step, or the job, and each of its keys were written.
type Places struct {
	Start Pos
	Keys  map[string][]Pos // the key itself, then each of its items
}

// Add notes the place of a key or, if that is known, of its next item.
func (p *Places) Add(key string, at Pos) {
	if p.Keys == nil {
		p.Keys = map[string][]Pos{}
	}
	p.Keys[key] = append(p.Keys[key], at)
}

// At returns the closest known place. An item of -1 means the key itself.
func (p Places) At(key string, item int) Pos {
	switch known := p.Keys[key]; {
	case item+1 < len(known):
		return known[item+1]
	case len(known) > 0:
		return known[0]
	}
	return p.Start
}

// At returns the place of a step's key. A step of -1 means the job.
func (d *Draft) At(step int, key string, item int) Pos {
	if step < 0 || step >= len(d.Steps) {
		return d.Top.At(key, item)
	}
	return d.Steps[step].At(key, item)
}

// Nearest returns the known word that is most like word, and how many edits apart they are.
func Nearest(word string, known []string) (best string, edits int) {
	word = strings.ToLower(word[:min(len(word), 64)])
	for _, candidate := range known {
		if d := distance(word, strings.ToLower(candidate)); best == "" || d < edits {
			best = candidate
			edits = d
		}
	}
	return best, edits
}

// distance counts insertions, deletions, changes and swaps of neighbours.
func distance(a, b string) int {
	older := make([]int, len(b)+1)
	old := make([]int, len(b)+1)
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := 1; i <= len(a); i++ {
		older, old, row = old, row, older
		row[0] = i
		for j := 1; j <= len(b); j++ {
			row[j] = min(old[j], row[j-1], old[j-1]) + 1
			if a[i-1] == b[j-1] {
				row[j] = min(row[j], old[j-1])
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], older[j-2]+1)
			}
		}
	}
	return row[len(b)]
}

// ShellInert says whether a shell would read text as one word, unchanged.
func ShellInert(text string) bool {
	return text != "" && !strings.ContainsFunc(text, func(r rune) bool {
		return r < 0x80 && (r|0x20 < 'a' || r|0x20 > 'z') && (r < '0' || r > '9') && !strings.ContainsRune("_-+./:,@%", r)
	})
}

// ShellQuote spells text as one word for sh.
func ShellQuote(text string) string {
	if ShellInert(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
