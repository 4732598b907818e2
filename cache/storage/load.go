package storage

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Load reads and checks an operator's storage file. An error about its content
// reads FILE:LINE: CAUSE, and never quotes a secret.
func Load(path string) (api.StorageList, error) {
	data, err := readFile(path, 512<<10)
	if err != nil {
		return nil, err
	}
	list, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s:%w", path, err)
	}
	return list, nil
}

func errorAt(line int, format string, args ...any) error {
	return fmt.Errorf("%d: %s", line, fmt.Sprintf(format, args...))
}

// decode gives UTF-8 with \n for line ends.
func decode(data []byte) (string, error) {
	starts := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// The decoders replace what they cannot read, and YAML's first character is ASCII.
	switch {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		data, _ = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM).NewDecoder().Bytes(data)
	case starts("\xff\xfe"), len(data) > 1 && data[1] == 0:
		data, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case starts("\xfe\xff"), starts("\x00"):
		data, _ = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(data))
	text = strings.TrimSuffix(text, "\x1a")
	if i := strings.IndexFunc(text, func(r rune) bool { return r == utf8.RuneError || r < ' ' && r != '\n' && r != '\t' }); i >= 0 {
		return "", errorAt(1+strings.Count(text[:i], "\n"), "this is not UTF-8 text: save the file as UTF-8")
	}
	return text, nil
}

var syntaxLine = regexp.MustCompile(`^yaml: line (\d+): (.*)`)

func syntaxError(text string, err error) error {
	if m := syntaxLine.FindStringSubmatch(err.Error()); m != nil {
		line, _ := strconv.Atoi(m[1])
		return errorAt(line, "%s: indent with spaces, and quote values that hold punctuation", m[2])
	}
	// The library would quote the "anchor", which may be a secret that starts with a star.
	if _, name, ok := strings.Cut(err.Error(), "unknown anchor '"); ok {
		name, _, _ = strings.Cut(name, "'")
		before, _, _ := strings.Cut(text, "*"+name)
		return errorAt(1+strings.Count(before, "\n"), "a value that starts with * needs quotes")
	}
	return errorAt(1, "%s", strings.TrimPrefix(err.Error(), "yaml: "))
}

func parse(data []byte) (api.StorageList, error) {
	text, err := decode(data)
	if err != nil {
		return nil, err
	}
	var document yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(text))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, errorAt(1, `the file is empty: write "storage: []" for no storage`)
	} else if err != nil {
		return nil, syntaxError(text, err)
	}
	var second yaml.Node
	if err := decoder.Decode(&second); err == nil && second.Content[0].Tag != "!!null" {
		return nil, errorAt(second.Line, "a second YAML document starts here: put all entries in one list")
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, syntaxError(text, err)
	}

	var list api.StorageList
	err = fields{"storage": func(key string, n *yaml.Node) error {
		if n.Kind != yaml.SequenceNode {
			return errorAt(n.Line, `%s must be a list: start each entry with "- name:"`, key)
		}
		list = api.StorageList{}
		for _, item := range n.Content {
			s, err := parseEntry(item)
			if err != nil {
				return err
			}
			list = append(list, s)
			if err := list.Check(); err != nil {
				return errorAt(item.Line, "%v", err)
			}
		}
		return nil
	}}.read("the file", document.Content[0])
	if err == nil && list == nil {
		err = errorAt(1, `the file must start with "storage:"`)
	}
	return list, err
}

func parseEntry(n *yaml.Node) (s api.Storage, err error) {
	err = fields{
		"name": word(&s.Name), "url": word(&s.URL), "sites": words(&s.Sites),
		"token": word(&s.Token), "token_file": word(&s.TokenFile),
		"ca_file": word(&s.CAFile), "trusted_hosts": words(&s.TrustedHosts),
		"endpoint": word(&s.Endpoint), "region": word(&s.Region),
		"access_key": word(&s.AccessKey), "access_key_file": word(&s.AccessKeyFile),
		"secret_key": word(&s.SecretKey), "secret_key_file": word(&s.SecretKeyFile),
		"outputs": func(key string, n *yaml.Node) error {
			if n.Tag == "!!null" || n.Decode(&s.Outputs) != nil {
				return errorAt(n.Line, "%s must be true or false", key)
			}
			return nil
		},
		"commands": func(key string, n *yaml.Node) error {
			c := &api.StorageCommands{}
			s.Commands = c
			return fields{
				"read": argv(&c.Read), "write": argv(&c.Write), "rename": argv(&c.Rename), "delete": argv(&c.Delete),
				"exists": argv(&c.Exists), "not_found": words(&c.NotFound), "denied": words(&c.Denied),
			}.read(key, n)
		},
		"env": func(key string, n *yaml.Node) error {
			s.Env = map[string]api.StorageSecret{}
			return pairs(key, n, func(name, n *yaml.Node) error {
				var value api.StorageSecret
				err := word(&value)("a variable of env", n)
				s.Env[name.Value] = value
				return err
			})
		},
	}.read("an entry", n)
	if err == nil && (s.Name == "" || s.URL == "") {
		err = errorAt(n.Line, "an entry needs a name and a url")
	}
	return s, err
}

// field reads the value of one key. The library's own decoding would quote values in its errors.
type field func(key string, n *yaml.Node) error

type fields map[string]field

var plainKey = regexp.MustCompile(`^[A-Za-z_-]{1,20}$`)

func (f fields) read(what string, n *yaml.Node) error {
	return pairs(what, n, func(key, value *yaml.Node) error {
		if read, ok := f[key.Value]; ok {
			return read(key.Value, value)
		}
		shown := ""
		if plainKey.MatchString(key.Value) { // anything else may be a secret that lost its key
			shown = " " + strconv.Quote(key.Value)
		}
		return errorAt(key.Line, "unknown key%s: %s takes %s", shown, what, strings.Join(slices.Sorted(maps.Keys(f)), ", "))
	})
}

func pairs(what string, n *yaml.Node, each func(key, value *yaml.Node) error) error {
	if n.Kind != yaml.MappingNode {
		return errorAt(n.Line, `%s must be made of "key: value" lines`, what)
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		key := pair[0]
		value := pair[1]
		if line, ok := seen[key.Value]; ok {
			return errorAt(key.Line, "this key was already given on line %d", line)
		}
		seen[key.Value] = key.Line
		if err := each(key, cmp.Or(value.Alias, value)); err != nil {
			return err
		}
	}
	return nil
}

func word[T ~string](to *T) field {
	return func(key string, n *yaml.Node) error {
		if n.Kind != yaml.ScalarNode || n.Value == "" || n.Tag == "!!null" || n.Style&yaml.TaggedStyle != 0 {
			return errorAt(n.Line, "%s needs a text here: put it in quotes if it starts with punctuation", key)
		}
		*to = T(n.Value)
		return nil
	}
}

// words takes a list, or one word for a list of one.
func words(to *[]string) field {
	return func(key string, n *yaml.Node) error {
		items := []*yaml.Node{n}
		if n.Kind == yaml.SequenceNode {
			items = n.Content
		}
		if len(items) == 0 {
			return errorAt(n.Line, "%s is empty: fill it or leave it out", key)
		}
		*to = make([]string, len(items))
		for i, item := range items {
			if err := word(&(*to)[i])(key, cmp.Or(item.Alias, item)); err != nil {
				return err
			}
		}
		return nil
	}
}

func argv(to *[]string) field {
	return func(key string, n *yaml.Node) error {
		if n.Kind != yaml.SequenceNode {
			return errorAt(n.Line, `%s must be a list of arguments, such as [program, "{url}"]`, key)
		}
		return words(to)(key, n)
	}
}
