package sbatch

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

const (
	maxPadding = 10
	// noIndex is what Slurm puts for %a in a job that is not an array.
	noIndex = "4294967294"
)

var patternField = regexp.MustCompile(`%(\d*)([%AabJjNnstux])`)

// fileWord turns a filename pattern of sbatch into one word for the launcher's
// shell, which alone knows the job's id and the node.
func fileWord(pattern string) string {
	if strings.EqualFold(pattern, "none") {
		return "/dev/null"
	}
	if strings.Contains(pattern, `\`) { // a backslash turns the fields off
		return source.ShellQuote(strings.ReplaceAll(pattern, `\`, ""))
	}
	var word strings.Builder
	addText := func(text string) {
		if text != "" {
			word.WriteString(source.ShellQuote(text))
		}
	}
	done := 0
	for _, m := range patternField.FindAllStringSubmatchIndex(pattern, -1) {
		addText(pattern[done:m[0]])
		width, _ := strconv.Atoi(pattern[m[2]:m[3]]) // no digits mean no padding
		word.WriteString(fieldWord(pattern[m[4]], min(width, maxPadding)))
		done = m[1]
	}
	addText(pattern[done:])
	return word.String()
}

func fieldWord(letter byte, width int) string {
	number := "0" // the node's and the process's number in the job
	switch letter {
	case '%':
		return "%"
	case 's':
		return "batch"
	case 'N':
		return `"$SLURMD_NODENAME"`
	case 'u':
		return `"$SLURM_JOB_USER"`
	case 'x':
		return `"$SLURM_JOB_NAME"`
	case 'A':
		number = "${SLURM_ARRAY_JOB_ID:-$SLURM_JOB_ID}"
	case 'a':
		number = "${SLURM_ARRAY_TASK_ID:-" + noIndex + "}"
	case 'b':
		number = "$((${SLURM_ARRAY_TASK_ID:-" + noIndex + "} % 10))"
	case 'j', 'J':
		number = "$SLURM_JOB_ID"
	}
	if width == 0 {
		return `"` + number + `"`
	}
	return fmt.Sprintf(`"$(printf %%0%dd "%s")"`, width, number)
}

// streamWords names the files of standard input, output and error.
func (r *request) streamWords() (stdin, stdout, stderr string) {
	output := "slurm-%j.out"
	if r.array != nil {
		output = "slurm-%A_%a.out"
	}
	output = cmp.Or(r.stdout, output)
	return fileWord(cmp.Or(r.stdin, "none")), fileWord(output), fileWord(cmp.Or(r.stderr, output))
}
