package batch

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const (
	// A cause is looked for in the last causeWithin lines of a log, and has up to causeLines.
	causeWithin = 20
	causeLines  = 3
	// errorPrefix starts the last words of a pilot that fails.
	errorPrefix = "gaggle: "
)

var (
	// exitLine needs the number, because LSF ends a log with a copy of the script.
	exitLine = regexp.MustCompile(exitMark + `(\d+)`)
	// pilotLine matches what only a pilot prints: its log, and its last words.
	pilotLine = regexp.MustCompile(`(?m)^(time=\S+ level=|` + errorPrefix + `)`)
	errorLine = regexp.MustCompile(`(?i)error|fatal|failed|not found|no such|denied|cannot|could not|unable`)
	// shellNoise matches what bash adds when `set -e` ends a login shell, or a function such as `module`.
	shellNoise = regexp.MustCompile(`pop_var_context: |pop_scope: |^logout$`)
)

// Log is the end of what a job printed.
type Log string

// Exit returns the pilot's exit status, if the log has it, and the words that best say why the job ended.
func (l Log) Exit() (status int, said string, exited bool) {
	marks := exitLine.FindAllStringSubmatchIndex(string(l), -1)
	if len(marks) == 0 {
		return 0, lastLines(string(l), 1), false
	}
	last := marks[len(marks)-1]
	status, err := strconv.Atoi(string(l[last[2]:last[3]]))
	return status, cause(string(l[:last[0]])), err == nil
}

// PilotRan says whether the job got as far as the pilot's program.
func (l Log) PilotRan() bool { return pilotLine.MatchString(string(l)) }

// cause returns the last error in some output, or else its last line. Tools such as
// Lmod wrap an error over several lines, and follow it with paragraphs of advice.
func cause(output string) string {
	lines := strings.Split(strings.TrimSpace(output), "\n")
	lines = slices.DeleteFunc(lines, shellNoise.MatchString)
	lines = lines[max(len(lines)-causeWithin, 0):]
	for i, line := range slices.Backward(lines) {
		if !strings.HasPrefix(line, errorPrefix) && !errorLine.MatchString(line) {
			continue
		}
		rest, _, _ := strings.Cut(strings.Join(lines[i:], "\n"), "\n\n")
		_, rest, _ = strings.Cut(rest, "\n")
		first := lastLines(strings.TrimPrefix(line, errorPrefix), 1)
		return strings.TrimSpace(first + " " + lastLines(rest, causeLines-1))
	}
	return lastLines(strings.Join(lines, "\n"), 1)
}
