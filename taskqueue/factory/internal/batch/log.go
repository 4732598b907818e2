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
	// exitLine needs the number, so that a copy of the script does not match.
	exitLine = regexp.MustCompile(exitMark + `(\d+)`)
	// lsfReport is what LSF puts before or after a job's output, and lsfVerdict its reason for killing the job.
	lsfReport  = regexp.MustCompile(`(?s)(-{20,}\n)?Sender: LSF System.*?(\nThe output \(if any\)[^\n]*|$)`)
	lsfVerdict = regexp.MustCompile(`(?m)^TERM_[A-Z_]+: .*`)
	// pilotLine matches what only a pilot prints: its log, and its last words.
	pilotLine = regexp.MustCompile(`(?m)^(time=\S+ level=|` + errorPrefix + `)`)
	errorLine = regexp.MustCompile(`(?i)error|fatal|failed|not found|no such|denied|cannot|could not|unable`)
	// shellNoise matches what bash adds when `set -e` ends a login shell, or a function such as `module`.
	shellNoise = regexp.MustCompile(`pop_var_context: |pop_scope: |^logout$`)
)

// readLog prints the last 8 KiB of the log of the job $tag. What a batch system adds must
// neither push the pilot's words out of that nor pass for them. So it leaves out the lines
// of the job's script, and all but the start of what follows the exit line.
const readLog = `tail -c 1048576 "$tag.log" 2>/dev/null | { LC_ALL=C awk -v script="$tag.sh" '
	BEGIN { while ((getline line <script) > 0) if (line != "") own[line] = 1 }
	$0 in own { next }
	/` + exitMark + `[0-9]/ { exited = 1; after = 0; print; next }
	!exited { print; next }
	++after <= 40 { print substr($0, 1, 120) }' 2>/dev/null || cat; } | tail -c 8192`

// Log is the end of what a job printed.
type Log string

// Exit returns the pilot's exit status, if the log has it, and the words that best say why the job ended.
func (l Log) Exit() (status int, said string, exited bool) {
	verdict := lsfVerdict.FindString(string(l))
	output := lsfReport.ReplaceAllString(string(l), "")
	marks := exitLine.FindAllStringSubmatchIndex(output, -1)
	if len(marks) == 0 {
		return 0, joinCauses(lastLines(output, 1), verdict), false
	}
	last := marks[len(marks)-1]
	status, err := strconv.Atoi(output[last[2]:last[3]])
	return status, joinCauses(cause(output[:last[0]]), verdict), err == nil
}

func joinCauses(first, second string) string {
	if first == "" || second == "" {
		return first + second
	}
	return first + "; " + second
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
