package sbatch

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// directive is one option of an #SBATCH line.
type directive struct {
	at    source.Pos
	name  string // the long name, without dashes
	value string
}

// shortOptions gives the long name of each option of one letter.
var shortOptions = map[string]string{
	"a": "array", "A": "account", "b": "begin", "B": "extra-node-info", "c": "cpus-per-task", "C": "constraint",
	"d": "dependency", "D": "chdir", "e": "error", "F": "nodefile", "G": "gpus", "H": "hold", "i": "input",
	"J": "job-name", "k": "no-kill", "L": "licenses", "m": "distribution", "M": "clusters", "n": "ntasks", "N": "nodes",
	"o": "output", "O": "overcommit", "p": "partition", "q": "qos", "Q": "quiet", "s": "oversubscribe", "S": "core-spec",
	"t": "time", "v": "verbose", "w": "nodelist", "W": "wait", "x": "exclude",
}

var (
	directiveLine = regexp.MustCompile(`(?m)^#SBATCH\b`)
	// misplacedLine is a directive that sbatch takes for a comment, and that does not look disabled on purpose.
	misplacedLine = regexp.MustCompile(`^(?:\s*(?i:#SBATCH)|#PBS|#BSUB|#\$)\s+-`)
	// slurmCommand finds a program that asks Slurm about jobs, where a command can start.
	slurmCommand = regexp.MustCompile("(?:^|[;&|(`])\\s*(sacct|sbatch|sbcast|scancel|scontrol|seff|squeue|sstat|mpirun|mpiexec)\\s")
)

// HasDirectives says whether text has an #SBATCH line.
func HasDirectives(text string) bool { return directiveLine.MatchString(text) }

// IsScript says whether text is a script for sbatch.
func IsScript(text string) bool { return strings.HasPrefix(text, "#!") && HasDirectives(text) }

// warnOfCommand warns of a program that may take $SLURM_JOB_ID for the script's own job.
func warnOfCommand(s *source.Session, at source.Pos, program string, directives []directive) {
	hasNodes := slices.ContainsFunc(directives, func(d directive) bool {
		least, _, _ := strings.Cut(d.value, "-")
		return d.name == "nodes" && least != "1"
	})
	switch {
	case !hasNodes:
		s.Warnf(at, "%s may ask Slurm about this job, which Slurm does not know: $SLURM_JOB_ID is gaggle's number", program)
	case !slices.Contains([]string{"mpirun", "mpiexec", "sbcast"}, program):
		s.Warnf(at, "%s may ask Slurm about this job: $SLURM_JOB_ID is that of the pilots' job, which runs other tasks too", program)
	}
}

// readDirectives reads the #SBATCH lines above the first command, as sbatch does.
func readDirectives(s *source.Session, file source.File) ([]directive, error) {
	var all []directive
	number := 0
	firstCommand := 0
	for line := range strings.Lines(file.Text) {
		number++
		at := file.At(number)
		trimmed := strings.TrimSpace(line)
		isDirective := directiveLine.MatchString(line)
		switch {
		case isDirective && firstCommand > 0:
			s.Warnf(at, "this directive is ignored, as it is by Slurm: move it above the first command, on line %d", firstCommand)
		case isDirective:
			found, err := parseLine(at, strings.TrimPrefix(trimmed, "#SBATCH"))
			if err != nil {
				return nil, at.Errorf("%w", err)
			}
			all = append(all, found...)
		case misplacedLine.MatchString(line):
			s.Warnf(at, "this line is ignored: a directive starts with #SBATCH, in capitals and in the first column")
		case trimmed != "" && trimmed[0] != '#':
			if firstCommand == 0 {
				firstCommand = number
			}
			if m := slurmCommand.FindStringSubmatch(line); m != nil {
				warnOfCommand(s, at, m[1], all)
			}
		}
	}
	return all, nil
}

// parseLine reads the options that follow #SBATCH.
func parseLine(at source.Pos, text string) ([]directive, error) {
	words, err := splitWords(text)
	if err != nil {
		return nil, err
	}
	var found []directive
	for len(words) > 0 {
		d, hasValue, err := parseOption(words[0])
		if err != nil {
			return nil, err
		}
		d.at = at
		words = words[1:]
		if !hasValue && len(words) > 0 && !strings.HasPrefix(words[0], "-") {
			d.value = words[0]
			words = words[1:]
		}
		if d.value == "=" {
			return nil, errors.New("write --" + d.name + "=VALUE with no spaces around the =")
		}
		found = append(found, d)
	}
	return found, nil
}

func parseOption(word string) (d directive, hasValue bool, err error) {
	switch {
	case word == "hetjob" || word == "packjob":
		return d, false, errors.New("a heterogeneous job cannot run as one task: write a script for each part")
	case len(word) < 2 || word[0] != '-':
		return d, false, notAnOption(word)
	case word[1] == '-':
		d.name, d.value, hasValue = strings.Cut(word[2:], "=")
		d.name = fullName(d.name)
		return d, hasValue, nil
	}
	d.name = shortOptions[word[1:2]]
	if d.name == "" {
		return d, false, notAnOption(word)
	}
	d.value = word[2:]
	return d, d.value != "", nil
}

func notAnOption(word string) error {
	return fmt.Errorf("%.40q is not an option of sbatch: write options like --time=10, quote a value with spaces, and start a comment with #", word)
}

// fullName completes the start of an option's name, which sbatch accepts if only one name starts so.
func fullName(start string) string {
	known := optionNames()
	matches := slices.DeleteFunc(known, func(name string) bool { return !strings.HasPrefix(name, start) })
	if len(matches) == 1 {
		return matches[0]
	}
	return start
}

// splitWords splits at white space. Quotes and backslashes work as in a shell, and # starts a comment.
func splitWords(text string) ([]string, error) {
	var words []string
	var word strings.Builder
	var quote rune
	inWord := false
	escaped := false
	for _, r := range text + " " {
		ends := r == ' ' || r == '\t' || r == '#'
		switch {
		case escaped:
			word.WriteRune(r)
			escaped = false
		case r == '\\':
			escaped = true
			inWord = true
		case quote != 0 && r == quote:
			quote = 0
		case quote == 0 && (r == '"' || r == '\''):
			quote = r
			inWord = true
		case quote != 0 || !ends:
			word.WriteRune(r)
			inWord = true
		default:
			if inWord {
				words = append(words, word.String())
			}
			if r == '#' {
				return words, nil
			}
			word.Reset()
			inWord = false
		}
	}
	switch {
	case quote != 0:
		return nil, errors.New("a quote is not closed")
	case inWord:
		return nil, errors.New("a directive cannot go on in the next line: remove the backslash, and start that line with #SBATCH")
	}
	return words, nil
}
