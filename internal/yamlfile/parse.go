package yamlfile

import (
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/textfile"
)

// Two private-use characters stand in for the braces of ${name} while a file is parsed.
const (
	openBrace  = "\ue000"
	closeBrace = "\ue001"
)

var (
	bracedVariable = regexp.MustCompile(`\$\{(\w+)\}`)
	braces         = strings.NewReplacer(openBrace, "{", closeBrace, "}")
)

// parseTree returns the file's one document.
func (k *Kind) parseTree(file textfile.File) (*yaml.Node, error) {
	if json.Valid([]byte(file.Text)) {
		return parseJSON(file)
	}
	root, err := k.parseYAML(file)
	if err == nil || strings.ContainsAny(file.Text, openBrace+closeBrace) {
		return root, err
	}
	// YAML ends an unquoted value in [a, b] at a brace, which would forbid [raw-${seed}.dat].
	file.Text = bracedVariable.ReplaceAllString(file.Text, "$$"+openBrace+"${1}"+closeBrace)
	root, err = k.parseYAML(file)
	if err != nil {
		return nil, err
	}
	restoreBraces(root)
	return root, nil
}

func restoreBraces(n *yaml.Node) {
	n.Value = braces.Replace(n.Value)
	for _, child := range n.Content {
		restoreBraces(child)
	}
}

func (k *Kind) parseYAML(file textfile.File) (*yaml.Node, error) {
	decoder := yaml.NewDecoder(strings.NewReader(file.Text))
	var root *yaml.Node
	for {
		var document yaml.Node
		err := decoder.Decode(&document)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, k.syntaxError(file, err)
		}
		if len(document.Content) == 0 || IsNull(document.Content[0]) {
			continue
		}
		if root != nil {
			return nil, file.At(document.Line).Errorf("a second document starts here: %s holds only one", k.Name)
		}
		root = document.Content[0]
	}
	if root == nil {
		return nil, file.At(1).Errorf("the file is empty: %s", k.IfEmpty)
	}
	return root, nil
}

// parseJSON reads valid JSON, some of whose escapes and white space YAML lacks.
func parseJSON(file textfile.File) (*yaml.Node, error) {
	decoder := json.NewDecoder(strings.NewReader(file.Text))
	decoder.UseNumber()
	document := &yaml.Node{}
	open := []*yaml.Node{document} // the lists and mappings that have not ended, outermost first
	line := 1
	counted := 0 // the offset up to which lines have been counted
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return document.Content[0], nil
		}
		if err != nil {
			return nil, file.At(line).Errorf("this is not JSON: %w", err)
		}
		offset := int(decoder.InputOffset())
		line += strings.Count(file.Text[counted:offset], "\n")
		counted = offset
		if token == json.Delim(']') || token == json.Delim('}') {
			open = open[:len(open)-1]
			continue
		}
		n := jsonNode(token)
		n.Line = line
		n.Tag = n.ShortTag()
		parent := open[len(open)-1]
		parent.Content = append(parent.Content, n)
		if n.Kind != yaml.ScalarNode {
			open = append(open, n)
		}
	}
}

// jsonNode returns the node that a token starts. That of null is blank.
func jsonNode(token json.Token) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode}
	switch value := token.(type) {
	case json.Delim:
		n.Kind = yaml.MappingNode
		if value == '[' {
			n.Kind = yaml.SequenceNode
		}
	case string:
		n.Value = value
		n.Style = yaml.DoubleQuotedStyle
	case json.Number:
		n.Value = value.String()
	case bool:
		n.Value = strconv.FormatBool(value)
	}
	return n
}
