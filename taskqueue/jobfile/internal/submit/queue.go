package submit

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/expr"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/table"
)

// manyTasks is the count from which tasks are not spelled out if that can be avoided.
const manyTasks = 10_000

var (
	queueKeyword = regexp.MustCompile(`(?i)(?:^|[\s,])(in|from|matching)(?:$|[\s(\[])`)
	trailingVars = regexp.MustCompile(`(?:^|\s)((?:[A-Za-z_][\w.]*[\s,]*)+)$`)
	slicePattern = regexp.MustCompile(`^\[\s*(-?\d+)?\s*:\s*(-?\d+)?\s*(?::\s*(-?\d+)?\s*)?\]`)
)

// item is one row of a queue statement's list.
type item struct {
	index  int
	values []string
}

func (p *parser) queue(at source.Pos, text string, in *lines) {
	p.result.Queue = at
	p.live = nil
	p.itemNames = nil
	p.last = reuse{}
	p.defineAll(p.After)
	text = p.expand(text, at)
	countText := text
	items := []item{{}}
	if m := queueKeyword.FindStringSubmatchIndex(text); m != nil {
		countText = text[:m[2]]
		p.itemNames = []string{"Item"}
		if v := trailingVars.FindStringSubmatchIndex(countText); v != nil {
			p.itemNames = words(countText[v[2]:])
			countText = countText[:v[2]]
		}
		items = p.items(at, strings.ToLower(text[m[2]:m[3]]), strings.TrimSpace(text[m[3]:]), in)
	}
	count, err := expr.Number(cmp.Or(strings.TrimSpace(countText), "1"), nil)
	switch {
	case err != nil || count < 0 || count != float64(int(count)):
		p.fail(at, "%.60q is not a number of jobs: write queue [COUNT] [VARS in|from|matching LIST]", strings.TrimSpace(countText))
	case count*float64(len(items)) > api.MaxTasksPerJob:
		p.fail(at, "the job has more than %d tasks: split it", api.MaxTasksPerJob)
	case count == 0 || len(items) == 0:
		p.session.Warnf(at, "this queue statement makes no task")
	}
	if p.err != nil {
		return
	}
	p.startStatement()
	onlyCounts := p.itemNames == nil && p.process == 0 && !p.Node
	if onlyCounts && count >= manyTasks {
		if added := p.addCounted(int(count)); added {
			return
		}
	}
	p.Totals.Tasks += int(count) * len(items)
	if p.Totals.Tasks > fold.MaxTasks {
		p.fail(at, "more than %d jobs of this kind cannot be read: split the file, or write a gaggle job file with for", fold.MaxTasks)
	}
	for _, item := range items {
		for step := 0; step < int(count) && p.err == nil; step++ {
			p.result.Tasks = append(p.result.Tasks, p.task(strconv.Itoa(p.process), strconv.Itoa(step), item))
			p.process++
		}
	}
}

// startStatement notes what is in force. As in HTCondor, another executable starts another cluster.
func (p *parser) startStatement() {
	p.keep(p.session.Spend(p.result.Queue, 50*len(p.macros)))
	p.attributes = nil
	for key, m := range p.macros {
		m.queued = true
		if strings.HasPrefix(key, "my.") {
			p.attributes = append(p.attributes, key)
		}
	}
	slices.Sort(p.attributes)
	program := "none"
	if m := p.macros["executable"]; m != nil {
		program = "=" + m.value
	}
	if program != p.program {
		p.program = program
		p.process = 0
		p.Totals.Clusters++
	}
}

// addCounted adds count tasks as one, if their number serves only as text.
func (p *parser) addCounted(count int) bool {
	p.mustSpellOut = false
	t := p.task(fold.Counter, fold.Counter, item{})
	fixed := t.Requirements + t.Rank + t.Container + p.result.Name
	for name, value := range t.Attributes {
		fixed += name + value
	}
	for name := range t.Env {
		fixed += name
	}
	if p.err != nil || p.mustSpellOut || strings.Contains(fixed, fold.Counter) {
		p.err = nil
		p.result.Name = ""
		p.last = reuse{} // a real error comes again
		return false
	}
	t.Count = count
	p.process = count
	p.result.Tasks = append(p.result.Tasks, t)
	return true
}

func words(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return strings.ContainsRune(", \t\n", r) })
}

// items reads what follows in, from or matching.
func (p *parser) items(at source.Pos, keyword, text string, in *lines) []item {
	kind := ""
	if word, rest := cutWord(text); rest != "" {
		word = strings.ToLower(word)
		switch keyword + " " + word {
		case "matching files", "matching file", "matching dirs", "matching dir", "matching any", "from table":
			kind = word
			text = rest
		}
	}
	bounds := slicePattern.FindStringSubmatch(text)
	if bounds != nil {
		text = strings.TrimSpace(text[len(bounds[0]):])
	}
	text, inline := strings.CutPrefix(text, "(")
	if end := strings.LastIndexByte(text, ')'); inline && end >= 0 {
		text = text[:end]
	} else if inline {
		text += "\n" + p.block(in, at, ")")
	} else if text == "" {
		p.fail(at, "nothing follows %s", keyword)
	}
	if p.err != nil {
		return nil
	}
	var list []string
	switch {
	case keyword == "matching":
		list = p.matching(at, words(strings.Join(listLines(text), "\n")), kind)
	case keyword == "in" && (len(p.itemNames) == 1 || !strings.Contains(text, "\n")):
		list = words(strings.Join(listLines(text), "\n"))
	case inline:
		list = listLines(text)
	case strings.HasSuffix(text, "|") || text == "-":
		p.fail(at, "queue would read its list from a program: run that yourself, save what it prints, and write queue from FILE")
	default:
		file, found, err := p.session.Read(at, source.Join(p.Dir, unquote(text)))
		p.keep(err)
		p.keep(p.session.Spend(at, len(file.Text)))
		if !found {
			return []item{{values: slices.Repeat([]string{"0"}, len(p.itemNames))}}
		}
		if kind == "table" {
			return p.slice(at, p.tableItems(file), bounds)
		}
		list = listLines(file.Text)
	}
	var items []item
	for i, line := range list {
		items = append(items, item{i, splitItem(line, len(p.itemNames))})
	}
	return p.slice(at, items, bounds)
}

func (p *parser) tableItems(file source.File) []item {
	axis, err := table.Parse(p.session, file, nil)
	p.keep(err)
	p.itemNames = axis.Vars
	var items []item
	for i, row := range axis.Rows {
		items = append(items, item{i, row})
	}
	return items
}

func listLines(text string) []string {
	var list []string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			list = append(list, line)
		}
	}
	return list
}

// splitItem cuts at commas and spaces into at most n values. The last takes the rest of the line.
func splitItem(line string, n int) []string {
	var values []string
	for len(values) < n-1 {
		end := strings.IndexAny(line, ", \t")
		if end < 0 {
			break
		}
		values = append(values, line[:end])
		line = strings.TrimLeft(strings.TrimPrefix(strings.TrimLeft(line[end:], " \t"), ","), " \t")
	}
	return append(values, line)
}

// slice selects items as Python's [start:stop:step] does.
func (p *parser) slice(at source.Pos, items []item, bounds []string) []item {
	if bounds == nil {
		return items
	}
	bound := func(text string, fallback int) int {
		n, err := strconv.Atoi(text)
		if err != nil {
			return fallback
		} else if n < 0 {
			n += len(items)
		}
		return min(max(n, 0), len(items))
	}
	step, err := strconv.ParseInt(cmp.Or(bounds[3], "1"), 10, 32)
	if err != nil || step < 1 {
		p.fail(at, "a slice's step must be positive")
		return nil
	}
	var kept []item
	for i := bound(bounds[1], 0); i < bound(bounds[2], len(items)); i += int(step) {
		kept = append(kept, items[i])
	}
	return kept
}

// matching lists the files or folders that match, as a shell would.
func (p *parser) matching(at source.Pos, patterns []string, kind string) []string {
	var list []string
	seen := map[string]bool{}
	dir := p.session.Local(p.Dir)
	escaped := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`).Replace(dir)
	for _, pattern := range patterns {
		pattern = strings.ReplaceAll(unquote(pattern), "[!", "[^")
		matches, err := filepath.Glob(source.Join(escaped, pattern))
		if err != nil {
			p.fail(at, "%.80q is not a valid pattern", pattern)
		}
		p.keep(p.session.Spend(at, 1000*(1+len(matches))))
		if p.err != nil {
			return nil
		}
		for _, match := range matches {
			info, err := os.Stat(match)
			hidden := strings.HasPrefix(filepath.Base(match), ".") && !strings.HasPrefix(filepath.Base(pattern), ".")
			wantsDir := strings.HasPrefix(kind, "dir") || strings.HasSuffix(pattern, "/")
			if err != nil || hidden || seen[match] {
				continue
			}
			if wantsDir && !info.IsDir() {
				continue
			}
			if strings.HasPrefix(kind, "file") && info.IsDir() {
				continue
			}
			seen[match] = true
			if !filepath.IsAbs(pattern) {
				match, _ = filepath.Rel(dir, match) // both are absolute
			}
			list = append(list, match)
		}
	}
	if list == nil && len(patterns) > 0 && len(p.result.Tasks) == 0 {
		p.keep(p.session.Missing(at, "nothing matches %s", strings.Join(patterns, ", ")))
		return patterns[:1]
	}
	return list
}
