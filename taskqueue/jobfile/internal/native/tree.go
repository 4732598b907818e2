package native

import (
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// parseTree returns the file's one document.
func parseTree(file source.File) (*yaml.Node, error) {
	if json.Valid([]byte(file.Text)) {
		return parseJSON(file)
	}
	root, err := parseYAML(file)
	if err == nil || strings.ContainsAny(file.Text, "\ue000\ue001") {
		return root, err
	}
	// YAML ends an unquoted value in [a, b] at a brace, which would forbid [raw-${seed}.dat].
	file.Text = bracedVariable.ReplaceAllString(file.Text, "$$\ue000${1}\ue001")
	if root, err = parseYAML(file); err == nil {
		restoreBraces(root)
	}
	return root, err
}

var (
	bracedVariable = regexp.MustCompile(`\$\{(\w+)\}`)
	braces         = strings.NewReplacer("\ue000", "{", "\ue001", "}")
	yamlError      = regexp.MustCompile(`(?s)^yaml: (?:line (\d+): )?(.*)`)
	unquotedGlob   = regexp.MustCompile(`(?:[\[,:]|^\s*-)\s*\*`)
)

func restoreBraces(n *yaml.Node) {
	n.Value = braces.Replace(n.Value)
	for _, child := range n.Content {
		restoreBraces(child)
	}
}

func parseYAML(file source.File) (*yaml.Node, error) {
	decoder := yaml.NewDecoder(strings.NewReader(file.Text))
	var root *yaml.Node
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		switch {
		case errors.Is(err, io.EOF) && root == nil:
			return nil, file.At(1).Errorf("the file is empty: the least that a job needs is a line such as run: echo hello")
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, explain(file, err)
		case len(document.Content) == 0 || isBlank(document.Content[0]):
		case root != nil:
			return nil, file.At(document.Line).Errorf("a second document starts here: a file holds one job")
		default:
			root = document.Content[0]
		}
	}
}

func isBlank(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Value == "" && n.Style == 0 }

// explain gives a syntax error its line, and advice for the usual slips.
func explain(file source.File, err error) error {
	line := 1
	cause := err.Error()
	if m := yamlError.FindStringSubmatch(cause); m != nil {
		line, _ = strconv.Atoi(m[1])
		cause = m[2]
	}
	// The library names the line before the construct that failed, or none. The
	// first prefix of the file that fails in the same way ends on the right one.
	lines := strings.SplitAfter(file.Text, "\n")
	line = min(max(line, 1), len(lines))
	for end, work := line, 0; end <= len(lines) && work < 1<<22; end++ {
		prefix := strings.Join(lines[:end], "")
		work += len(prefix)
		if again := yaml.Unmarshal([]byte(prefix), new(yaml.Node)); again != nil && again.Error() == err.Error() {
			line = end
			break
		}
	}
	advice := "check the indentation, and quote a value that holds any of : # [ ] { } ,"
	switch text := lines[line-1]; {
	case strings.HasPrefix(strings.TrimLeft(text, " "), "\t"):
		advice = "indent with spaces, not tabs"
	case strings.HasPrefix(text, "```"):
		advice = "remove the ``` lines around the text"
	case strings.Contains(strings.Join(lines[max(line-2, 0):line], ""), "\u00a0"):
		advice = "this line or the one before holds a no-break space, where a plain one is needed"
	case strings.HasPrefix(file.Text, "//"):
		advice = "a comment starts with #, not //"
	case unquotedGlob.MatchString(text):
		advice = `quote a value that starts with *, as in "*.dat"`
	case strings.Contains(cause, "mapping values"):
		advice = "check the indentation, and quote a value that holds a colon and a space"
	}
	return file.At(line).Errorf("not valid YAML (%s): %s", cause, advice)
}

// parseJSON reads valid JSON, some of whose escapes and white space YAML lacks.
func parseJSON(file source.File) (*yaml.Node, error) {
	decoder := json.NewDecoder(strings.NewReader(file.Text))
	decoder.UseNumber()
	open := []*yaml.Node{{}}
	line := 1
	counted := 0
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return open[0].Content[0], nil
		} else if err != nil {
			return nil, file.At(line).Errorf("not valid JSON: %w", err)
		}
		offset := int(decoder.InputOffset())
		line = line + strings.Count(file.Text[counted:offset], "\n")
		counted = offset
		n := &yaml.Node{Kind: yaml.ScalarNode, Line: line}
		top := open[len(open)-1]
		switch value := token.(type) {
		case json.Delim:
			if value == ']' || value == '}' {
				open = open[:len(open)-1]
				continue
			}
			n.Kind = yaml.MappingNode
			if value == '[' {
				n.Kind = yaml.SequenceNode
			}
			open = append(open, n)
		case string:
			n.Value = value
			n.Style = yaml.DoubleQuotedStyle
		case json.Number:
			n.Value = value.String()
		case bool:
			n.Value = strconv.FormatBool(value)
		}
		top.Content = append(top.Content, n)
	}
}
