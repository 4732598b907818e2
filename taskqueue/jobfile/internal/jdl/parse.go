package jdl

import (
	"regexp"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// attribute is NAME = VALUE, the value as written but without comments.
type attribute struct {
	name, text string
	at         source.Pos
	used       bool
}

var (
	attributeStart = regexp.MustCompile(`^([A-Za-z_][\w.]*)\s*=`)
	nextAttribute  = regexp.MustCompile(`^[ \t]*[A-Za-z_][\w.]*[ \t]*=(?:[^=?!]|$)`)
)

// parse reads a description. As DIRAC does, it takes one without the outer
// brackets, and values without quotes. A semicolon may be left out at a line's end.
func parse(file source.File) ([]*attribute, error) {
	text, err := blankComments(file)
	if err != nil {
		return nil, err
	}
	line := 1
	advance := func(n int) {
		line += strings.Count(text[:n], "\n")
		text = text[n:]
	}
	skip := func() { advance(len(text) - len(strings.TrimLeft(text, " \t\n;\u00a0"))) }
	skip()
	opened := file.At(line)
	bracketed := strings.HasPrefix(text, "[")
	if bracketed {
		advance(1)
	}
	var list []*attribute
	for skip(); text != ""; skip() {
		at := file.At(line)
		if bracketed && text[0] == ']' {
			advance(1)
			skip()
			if text != "" {
				return nil, file.At(line).Errorf("text follows the closing ]: a file holds one job")
			}
			return list, nil
		}
		m := attributeStart.FindStringSubmatch(text)
		if m == nil {
			first, _, _ := strings.Cut(text, "\n")
			return nil, at.Errorf("%.60q is not NAME = VALUE;", first)
		}
		advance(len(m[0]))
		end, balanced := valueEnd(text)
		if !balanced {
			return nil, at.Errorf("the value of %s opens a bracket that it does not close", m[1])
		}
		list = append(list, &attribute{name: m[1], text: strings.TrimSpace(text[:end]), at: at})
		advance(end)
	}
	if bracketed {
		return nil, opened.Errorf("this [ is never closed")
	}
	return list, nil
}

// stringEnd returns the position of the quote that closes the one at start, or -1.
func stringEnd(text string, start int) int {
	for i := start + 1; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case '"':
			return i
		}
	}
	return -1
}

// blankComments turns comments into spaces. One must start a word, for an unquoted URL holds // too.
func blankComments(file source.File) (string, error) {
	text := file.Text
	out := []byte(file.Text)
	firstLong := -1 // a string over several lines is where a quote most likely went missing
	for i := 0; i < len(text); i++ {
		rest := text[i:]
		length := 0
		switch {
		case rest[0] == '"':
			end := stringEnd(text, i)
			if firstLong < 0 && (end < 0 || strings.Contains(text[i:end], "\n")) {
				firstLong = i
			}
			if end < 0 {
				return "", file.AtOffset(firstLong).Errorf("a quote is never closed")
			}
			i = end
		case strings.HasPrefix(rest, "“") || strings.HasPrefix(rest, "”"):
			return "", file.AtOffset(i).Errorf(`a curly quote stands where a plain " is needed`)
		case i > 0 && !strings.ContainsRune(" \t\n;,[{}\"", rune(out[i-1])):
			continue // no comment starts inside a word
		case rest[0] == '#' || strings.HasPrefix(rest, "//"):
			length = strings.IndexByte(rest, '\n')
			if length < 0 {
				length = len(rest)
			}
		case strings.HasPrefix(rest, "/*"):
			length = strings.Index(rest[2:], "*/") + 4
			if length < 4 {
				return "", file.AtOffset(i).Errorf("a comment is never closed")
			}
		}
		for j := range length {
			if out[i+j] != '\n' {
				out[i+j] = ' '
			}
		}
		i += max(length-1, 0)
	}
	return string(out), nil
}

func valueEnd(text string) (end int, balanced bool) {
	depth := 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			i = max(i, stringEnd(text, i))
		case strings.IndexByte("{([", c) >= 0:
			depth++
		case depth > 0:
			if strings.IndexByte("})]", c) >= 0 {
				depth--
			}
		case c == ';' || c == ']':
			return i, true
		case c == '\n' && nextAttribute.MatchString(text[i+1:]):
			return i, true
		}
	}
	return len(text), depth == 0
}

var unescaper = strings.NewReplacer(`\"`, `"`, `\\`, `\`)

// plain returns a value without its quotes, if it has any.
func plain(text string) string {
	if len(text) >= 2 && text[0] == '"' && text[len(text)-1] == '"' {
		return unescaper.Replace(text[1 : len(text)-1])
	}
	return text
}

// elements returns the items of a list, without quotes, or else the one value.
func elements(text string) []string {
	if len(text) < 2 || text[0] != '{' || text[len(text)-1] != '}' {
		return []string{plain(text)}
	}
	var list []string
	depth := 0
	start := 1
	for i := 1; i < len(text); i++ {
		switch c := text[i]; {
		case c == '"':
			i = max(i, stringEnd(text, i))
		case depth == 0 && c == ',' || i == len(text)-1:
			if item := strings.TrimSpace(text[start:i]); item != "" {
				list = append(list, plain(item))
			}
			start = i + 1
		case c == '{':
			depth++
		case c == '}':
			depth--
		}
	}
	return list
}
