package yamlfile

import (
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/textfile"
)

// maxSearchBytes bounds the text that is parsed again in search of an error's line.
const maxSearchBytes = 1 << 22

var (
	libraryError  = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	unknownAnchor = regexp.MustCompile(`^unknown anchor '(.*)'`)
	unquotedGlob  = regexp.MustCompile(`(?:[\[,:]|^\s*-)\s*\*`)
)

// syntaxError gives the library's error its line, and advice for the usual slips.
func (k *Kind) syntaxError(file textfile.File, err error) error {
	line := 1
	cause := err.Error()
	if m := libraryError.FindStringSubmatch(cause); m != nil {
		line, _ = strconv.Atoi(m[1]) // a missing number gives 0
		cause = m[2]
	}
	if m := unknownAnchor.FindStringSubmatch(cause); m != nil {
		line = file.AtOffset(max(strings.Index(file.Text, "*"+m[1]), 0)).Line
		if k.HoldsSecrets { // the "anchor" may be a secret that starts with a star
			cause = "unknown anchor"
		}
	}
	lines := strings.SplitAfter(file.Text, "\n")
	line = failingLine(lines, min(max(line, 1), len(lines)), err)
	return file.At(line).Errorf("this is not YAML (%s): %s", cause, advice(lines, line, cause))
}

// failingLine corrects the library, which names the line before the construct that failed, or none.
// The first prefix of the file that fails in the same way ends on the right one.
func failingLine(lines []string, earliest int, err error) int {
	searched := 0
	for end := earliest; end <= len(lines); end++ {
		prefix := strings.Join(lines[:end], "")
		again := yaml.Unmarshal([]byte(prefix), new(yaml.Node))
		if again != nil && again.Error() == err.Error() {
			return end
		}
		searched += len(prefix)
		if searched >= maxSearchBytes {
			break
		}
	}
	return earliest
}

func advice(lines []string, line int, cause string) string {
	text := lines[line-1]
	withPrevious := strings.Join(lines[max(line-2, 0):line], "")
	switch {
	case strings.HasPrefix(strings.TrimLeft(text, " "), "\t"):
		return "indent with spaces, not tabs"
	case strings.HasPrefix(text, "```"):
		return "remove the ``` lines around the text"
	case strings.Contains(withPrevious, noBreakSpace):
		return "this line or the one before holds a no-break space, where a plain one is needed"
	case strings.HasPrefix(lines[0], "//"):
		return "a comment starts with #, not //"
	case unquotedGlob.MatchString(text):
		return `quote a value that starts with *, as in "*.dat"`
	case strings.Contains(cause, "mapping values"):
		return "check the indentation, and quote a value that holds a colon and a space"
	}
	return "check the indentation, and quote a value that holds any of : # [ ] { } ,"
}
