package native

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// Cures say how to write a range and a glob where an axis was written.
type Cures struct{ Range, Glob string }

var (
	// otherRange is a range as Slurm, PBS, LSF, R, Python or a shell writes it.
	otherRange = regexp.MustCompile(`^(?:range)?[\[{(]?(\d{1,18})\s*(?:[-–:]|\.\.\.?|to)\s*(\d{1,18})(?:(?::|\.\.)\d+)?[\]})]?(?:%\d+)?$`)
	globLike   = regexp.MustCompile(`^[^\s=]*(?:[*?]|\[\w-\w\])[^\s=]*$`)
	product    = regexp.MustCompile(`^[\d.]+(?:\*+[\d.]+)+$`)
)

// WarnOfUnexpanded points at the first value of a variable that looks as if it stood for many.
func WarnOfUnexpanded(s *source.Session, at source.Pos, axis api.Axis, cures Cures) {
	if len(axis.Vars) != 1 {
		return
	}
	for _, row := range axis.Rows {
		value := row[0]
		switch {
		case looksLikeRange(value):
			s.Warnf(at, "%.40q is taken as text, and makes one task: %s", value, cures.Range)
		case looksLikeGlob(value):
			s.Warnf(at, "%.40q is taken as text, and makes one task: %s", value, cures.Glob)
		case len(axis.Rows) == 1 && strings.Contains(strings.TrimSpace(value), "\n"):
			s.Warnf(at, "%.40q is taken as text, and makes one task: put commas between values", value)
		default:
			continue
		}
		return
	}
}

// looksLikeRange is false of what counts down, such as the month 2027-01.
func looksLikeRange(value string) bool {
	m := otherRange.FindStringSubmatch(value)
	if m == nil {
		return false
	}
	first, _ := strconv.ParseInt(m[1], 10, 64) // the pattern allows only what fits
	last, _ := strconv.ParseInt(m[2], 10, 64)
	return first < last
}

func looksLikeGlob(value string) bool {
	return globLike.MatchString(value) && !product.MatchString(value) && !strings.Contains(value, "://")
}
