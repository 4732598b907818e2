package table

import (
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// systemVariables are read by the shell, the loader or common interpreters.
var systemVariables = strings.Fields(`PATH HOME USER LOGNAME SHELL PWD IFS ENV BASH_ENV LANG LANGUAGE LC_ALL TZ TERM TMPDIR TMP TEMP
	LD_LIBRARY_PATH LD_PRELOAD PYTHONPATH PYTHONHOME PERL5LIB R_HOME R_LIBS CLASSPATH JAVA_HOME MODULEPATH`)

var (
	bracketed = regexp.MustCompile(`^(?:\([^()]{1,20}\)|\[[^\[\]]{1,20}\])$`)
	unitName  = regexp.MustCompile(`^(?:[pnuµμmcdkMG]?(?:m|s|g|l|L|M|mol|Hz|V|A|W|J|N|Pa|eV|bar|bp|B)|K|°[CF]?|%|Å|h|min|sec|deg|rad|rpm|ppm|` +
		`(?:second|minute|hour|day|week|year|degree|percent)s?)(?:\^?-?[23²³])?(?:[/·*]\S{1,10})?$`)
)

// warnOfOddRows points at rows that look like units, and a last one that looks like totals.
func warnOfOddRows(s *source.Session, file source.File, body []row) {
	const most = 3
	warned := 0
	for i := 0; i < len(body) && warned < most; i++ {
		if namesUnits(body, i) || (i == 0 && startsWithText(body)) {
			s.Warnf(file.At(body[i].line), "this row has text where others have numbers, and makes a task: remove it if it gives units")
			warned++
		}
	}
	last := body[len(body)-1]
	label := strings.ToLower(strings.TrimSuffix(last.cells[0], ":"))
	if len(body) >= 3 && slices.Contains([]string{"total", "totals", "grand total", "sum"}, label) {
		s.Warnf(file.At(last.line), "this row makes a task: remove it if it holds totals")
	}
}

func (r row) hasNumber(column int) bool {
	if column >= len(r.cells) {
		return false
	}
	cell := r.cells[column]
	return strings.Trim(cell, "0123456789.,+-eE") == "" && strings.ContainsAny(cell, "0123456789")
}

// namesUnits says whether a row has a unit next to a number of another row, and
// no number of its own but 1, which is the unit of a ratio.
func namesUnits(body []row, i int) bool {
	found := false
	for column, cell := range body[i].cells {
		if cell != "1" && body[i].hasNumber(column) {
			return false
		}
		above := i > 0 && body[i-1].hasNumber(column)
		below := i+1 < len(body) && body[i+1].hasNumber(column)
		if above || below {
			found = found || bracketed.MatchString(cell) || unitName.MatchString(cell)
		}
	}
	return found
}

// startsWithText says whether the first row has no number, and has text above two numbers.
func startsWithText(body []row) bool {
	if len(body) < 3 {
		return false
	}
	found := false
	for column, cell := range body[0].cells {
		if body[0].hasNumber(column) {
			return false
		}
		if cell != "" && body[1].hasNumber(column) && body[2].hasNumber(column) {
			found = true
		}
	}
	return found
}
