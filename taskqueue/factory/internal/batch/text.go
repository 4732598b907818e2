package batch

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

const mebibyte = int64(1 << 20)

var plainWord = regexp.MustCompile(`^[A-Za-z0-9_./:,+@%=-]+$`)

// quote makes one shell word of any text. No line of it starts with the text's own
// characters, because qsub and bsub take any line that starts with #$ or #BSUB for options.
func quote(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.NewReplacer("'", `'\''`, "\n", "\n''").Replace(text) + "'"
}

// words is a command line.
type words []string

func (w words) plus(more ...string) words { return slices.Concat(w, more) }

// amount adds a word unless its number is zero.
func (w *words) amount(format string, n int64) {
	if n > 0 {
		*w = append(*w, fmt.Sprintf(format, n))
	}
}

func (w words) String() string {
	quoted := make([]string, len(w))
	for i, word := range w {
		quoted[i] = quote(word)
	}
	return strings.Join(quoted, " ")
}

// divideUp returns an amount in whole units, rounded up.
func divideUp[T ~int64](amount, unit T) int64 { return int64(amount/unit + min(amount%unit, 1)) }

func clock(d time.Duration) string {
	seconds := divideUp(d, time.Second)
	return fmt.Sprintf("%02d:%02d:%02d", seconds/3600, seconds/60%60, seconds%60)
}

// parseRows reads a list with a job on each line. The user's other jobs may have
// any name, so a line that does not fit is an error only if it holds a pilot's.
func parseRows(output, separator string, columns int, entry func(fields []string) Entry) (entries []Entry, err error) {
	for line := range strings.Lines(output) {
		fields := strings.SplitN(strings.TrimRight(line, "\r\n"), separator, columns)
		if len(fields) < columns {
			if tagPattern.MatchString(line) {
				return nil, fmt.Errorf("the line %.200q does not have %d columns", line, columns)
			}
			continue
		}
		for i := range fields {
			fields[i] = strings.TrimSpace(fields[i])
		}
		entries = append(entries, entry(fields))
	}
	return entries, nil
}

// lastLines returns the end of a program's output as one line.
func lastLines(output string, most int) string {
	var lines []string
	for line := range strings.Lines(strings.ToValidUTF8(output, "?")) {
		line = strings.TrimSpace(line)
		if line != "" {
			lines = append(lines, fmt.Sprintf("%.300s", line))
		}
	}
	return strings.Join(lines[max(len(lines)-most, 0):], "; ")
}
