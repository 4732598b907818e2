// Package table reads a table of parameters as spreadsheets and people save it.
package table

import (
	"regexp"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

const (
	maxColumns = 16384
	sampleRows = 50 // the header is looked for among these
	separators = ",;\t|"
)

// Load reads the table at path into an axis. used holds the names that the step
// refers to, which tell a header from a title better than the layout can.
func Load(s *source.Session, at source.Pos, path string, used map[string]bool) (api.Axis, error) {
	file, found, err := s.Read(at, path)
	if err != nil {
		return api.Axis{}, err
	}
	if !found {
		return api.Axis{Vars: []string{"missing_table"}, Rows: [][]string{{path}}}, nil
	}
	return Parse(s, file, used)
}

var declaredSeparator = regexp.MustCompile(`(?i)^"?sep=([^\n"])"?[ \t,;]*\n`)

// Parse is Load for a file that is already read.
func Parse(s *source.Session, file source.File, used map[string]bool) (api.Axis, error) {
	candidates := separators
	if m := declaredSeparator.FindStringSubmatch(file.Text); m != nil && len(m[1]) == 1 {
		candidates = m[1]
		file.Text = file.Text[len(m[0])-1:]
	}
	best := layout{separator: candidates[0], score: -1}
	for _, separator := range []byte(candidates) {
		sample, _ := split(file, separator, sampleRows) // the chosen separator's error shows below
		if l := findHeader(sample, used); l.score > best.score {
			best = l
			best.separator = separator
		}
	}
	rows, err := split(file, best.separator, api.MaxTasksPerJob+sampleRows+1)
	if err != nil {
		return api.Axis{}, err
	}
	if len(rows) == 0 {
		return api.Axis{}, file.At(1).Errorf("the table is empty: it needs a header and a row for each task")
	}
	header := rows[best.header]
	body := rows[best.header+1:]
	couldBeTitle := len(body) > 0 && body[0].afterBlank && !plainNames(header)
	switch {
	case best.score < 0:
		return api.Axis{}, file.At(header.line).Errorf("%.60q is not a header: start the table with a row of variable names, such as seed,size",
			strings.Join(header.cells, string(best.separator)))
	case len(body) == 0:
		return api.Axis{}, file.At(header.line).Errorf("the table has a header but no rows")
	case !best.named && best.header > 0:
		s.Warnf(file.At(header.line), "this line is taken as the header, and what is above it as a title")
	case !best.named && couldBeTitle && plainNames(body[0]):
		return api.Axis{}, file.At(header.line).Errorf("either this line or line %d could be the header: remove the title, or the blank line", body[0].line)
	}
	warnOfOddRows(s, file, body)
	return build(s, file, header, body, used)
}

// layout is one reading of a table, and how well it fits.
type layout struct {
	separator byte
	header    int
	named     bool // the header holds a variable that the step uses
	score     int  // higher is better; -1 if no row could be a header
}

func findHeader(rows []row, used map[string]bool) layout {
	best := layout{score: -1}
	for i, r := range rows {
		if slices.ContainsFunc(r.cells, func(cell string) bool { return cell != "" && !nameLike(cell) }) {
			// Only a title may stand above the header, and a full row of data is none.
			fitsHeader := best.score >= 0 && r.filled() > 1 && r.filled() <= rows[best.header].filled()
			if fitsHeader && !r.afterBlank {
				break
			}
			continue
		}
		l := layout{header: i, score: 2}
		hits := 0
		fits := true
		for _, cell := range r.cells {
			if used[spelling(variableName(cell), used)] {
				hits++
			}
		}
		for _, below := range rows[i+1:] {
			fits = fits && below.filled() <= r.filled() && len(below.cells) >= r.filled()
		}
		if r.filled() > 1 {
			l.score += 4
		}
		if fits && i+1 < len(rows) {
			l.score += 2
		}
		l.named = hits > 0
		belowAsWideRow := i > 0 && rows[i-1].filled() >= r.filled() && !strings.HasPrefix(rows[i-1].cells[0], "#")
		followsTitle := r.afterBlank && best.score < 0
		if l.named {
			l.score += 8 * hits
		} else if belowAsWideRow && !followsTitle {
			continue // this is data
		}
		if l.score > best.score {
			best = l
		}
	}
	return best
}

// nameLike says whether a cell could head a column.
func nameLike(cell string) bool {
	name := variableName(cell)
	return len(cell) <= 100 && graph.IsIdentifier(name) && !strings.ContainsAny(cell, separators)
}

func plainNames(r row) bool {
	return !slices.ContainsFunc(r.cells[:r.filled()], func(cell string) bool { return !graph.IsIdentifier(cell) })
}

// variableName turns a heading such as "Durée (s)" into Duree_s.
func variableName(heading string) string {
	if graph.IsIdentifier(heading) {
		return heading
	}
	plain := strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Mn, r) {
			return -1
		}
		return r
	}, norm.NFKD.String(heading))
	return strings.Join(strings.FieldsFunc(plain, func(r rune) bool { return !graph.IsIdentifier("_" + string(r)) }), "_")
}

// spelling returns name, or its lower case if the step uses only that. It never
// returns capitals, which would let a column named home replace $HOME.
func spelling(name string, used map[string]bool) string {
	if lower := strings.ToLower(name); !used[name] && used[lower] {
		return lower
	}
	return name
}

func build(s *source.Session, file source.File, header row, body []row, used map[string]bool) (api.Axis, error) {
	var axis api.Axis
	at := file.At(header.line)
	for _, heading := range header.cells {
		if heading == "" {
			continue
		}
		name := variableName(heading)
		if other := spelling(name, used); !slices.Contains(header.cells, other) {
			name = other
		}
		if slices.Contains(axis.Vars, name) {
			return axis, at.Errorf("two columns are named %s", name)
		}
		if !strings.EqualFold(name, heading) {
			s.Warnf(at, "the column %q is the variable $%s", heading, name)
		}
		if slices.Contains(systemVariables, name) {
			s.Warnf(at, "the column %s replaces the environment's %[1]s in every task, which programs rely on: rename the column", name)
		}
		axis.Vars = append(axis.Vars, name)
	}
	width := header.filled()
	for _, r := range body {
		at := file.At(r.line)
		switch {
		case r.filled() > width:
			return axis, at.Errorf("the row has %d values but the header on line %d has %d: quote a value that holds the separator", r.filled(), header.line, width)
		case len(r.cells) < width:
			return axis, at.Errorf("the row has %d values but the header on line %d has %d: add the missing ones, or remove the line", len(r.cells), header.line, width)
		case width > 1 && slices.Equal(r.cells[:width], header.cells[:width]):
			return axis, at.Errorf("the row repeats the header: remove it")
		}
		values := r.cells[:0]
		for column, cell := range r.cells[:width] {
			if header.cells[column] != "" {
				values = append(values, cell)
			} else if cell != "" {
				return axis, at.Errorf("%.40q is in column %d, which has no name on line %d", cell, column+1, header.line)
			}
		}
		axis.Rows = append(axis.Rows, values)
	}
	return axis, nil
}

// Used lists the names that text refers to as $name or ${name...}.
func Used(texts ...string) map[string]bool {
	used := map[string]bool{}
	for _, text := range texts {
		for _, after := range strings.Split(text, "$")[1:] {
			if name, _ := graph.Reference("$" + strings.TrimPrefix(after, "{")); name != "" {
				used[name] = true
			}
		}
	}
	return used
}
