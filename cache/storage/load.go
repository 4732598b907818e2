package storage

import (
	"maps"
	"slices"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/yamlfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var storageFile = yamlfile.Kind{
	Name:             "a storage file",
	IfEmpty:          `write "storage: []" for no storage`,
	MaxBytes:         512 << 10,
	MaxExpandedBytes: 64 << 20,
	HoldsSecrets:     true,
}

// Load reads and checks an operator's storage file. An error about its content
// reads FILE:LINE: CAUSE, and never quotes a secret.
func Load(path string) (api.StorageList, error) {
	tree, err := storageFile.Load(path)
	if err != nil {
		return nil, err
	}
	r := fileReader{tree}
	var list api.StorageList
	r.mapping("the file", r.Root, fields{"storage": func(key string, n *yaml.Node) { list = r.entries(key, n) }})
	if list == nil {
		r.Keep(r.File.At(1).Errorf(`the file must start with "storage:"`))
	}
	if r.Err() != nil {
		return nil, r.Err()
	}
	return list, nil
}

// fileReader reads the values that a storage file's keys take. The library's own decoding would quote them in its errors.
type fileReader struct{ *yamlfile.Reader }

// field reads the value of one key.
type field func(key string, n *yaml.Node)

type fields map[string]field

func (r fileReader) mapping(what string, n *yaml.Node, known fields) {
	for _, p := range r.FilledPairs(what, n) {
		if read, ok := known[p.Name]; ok {
			read(p.Name, r.Resolve(p.Value))
		} else {
			r.Unknown(p, what, slices.Sorted(maps.Keys(known)))
		}
	}
}

func (r fileReader) entries(key string, n *yaml.Node) api.StorageList {
	if n.Kind != yaml.SequenceNode {
		r.Fail(n, `%s must be a list: start each entry with "- name:"`, key)
	}
	list := api.StorageList{}
	for _, item := range r.Items(n) {
		list = append(list, r.entry(item))
		if r.Err() != nil {
			break
		}
		if err := list.Check(); err != nil {
			r.Fail(item, "%v", err)
		}
	}
	return list
}

func (r fileReader) entry(n *yaml.Node) (s api.Storage) {
	r.mapping("an entry", n, fields{
		"name":            word(r, &s.Name),
		"url":             word(r, &s.URL),
		"sites":           r.words(&s.Sites),
		"token":           word(r, &s.Token),
		"token_file":      word(r, &s.TokenFile),
		"ca_file":         word(r, &s.CAFile),
		"cert_file":       word(r, &s.CertFile),
		"key_file":        word(r, &s.KeyFile),
		"discover_token":  r.boolean(&s.DiscoverToken),
		"discover_proxy":  r.boolean(&s.DiscoverProxy),
		"trusted_hosts":   r.words(&s.TrustedHosts),
		"endpoint":        word(r, &s.Endpoint),
		"region":          word(r, &s.Region),
		"access_key":      word(r, &s.AccessKey),
		"access_key_file": word(r, &s.AccessKeyFile),
		"secret_key":      word(r, &s.SecretKey),
		"secret_key_file": word(r, &s.SecretKeyFile),
		"outputs":         r.boolean(&s.Outputs),
		"commands":        func(key string, n *yaml.Node) { s.Commands = r.commands(key, n) },
		"env":             func(key string, n *yaml.Node) { s.Env = r.environment(key, n) },
	})
	if s.Name == "" || s.URL == "" {
		r.Fail(n, "an entry needs a name and a url")
	}
	return s
}

func (r fileReader) commands(key string, n *yaml.Node) *api.StorageCommands {
	c := &api.StorageCommands{}
	r.mapping(key, n, fields{
		"read":      r.argv(&c.Read),
		"write":     r.argv(&c.Write),
		"rename":    r.argv(&c.Rename),
		"delete":    r.argv(&c.Delete),
		"exists":    r.argv(&c.Exists),
		"not_found": r.words(&c.NotFound),
		"denied":    r.words(&c.Denied),
	})
	return c
}

func (r fileReader) environment(key string, n *yaml.Node) map[string]api.StorageSecret {
	env := map[string]api.StorageSecret{}
	for _, p := range r.FilledPairs(key, n) {
		env[p.Name] = api.StorageSecret(r.text("a variable of env", r.Resolve(p.Value)))
	}
	return env
}

func (r fileReader) text(key string, n *yaml.Node) string {
	missing := n.Value == "" || yamlfile.IsNull(n)
	tagged := n.Style&yaml.TaggedStyle != 0
	if n.Kind != yaml.ScalarNode || missing || tagged {
		r.Fail(n, "%s needs a text here: put it in quotes if it starts with punctuation", key)
	}
	return n.Value
}

func word[T ~string](r fileReader, to *T) field {
	return func(key string, n *yaml.Node) { *to = T(r.text(key, n)) }
}

func (r fileReader) boolean(to *bool) field {
	return func(key string, n *yaml.Node) {
		if yamlfile.IsNull(n) || n.Decode(to) != nil {
			r.Fail(n, "%s must be true or false", key)
		}
	}
}

// words takes a list, or one word for a list of one.
func (r fileReader) words(to *[]string) field {
	return func(key string, n *yaml.Node) {
		items := r.Items(n)
		if len(items) == 0 {
			r.Fail(n, "%s is empty: fill it or leave it out", key)
		}
		for _, item := range items {
			*to = append(*to, r.text(key, r.Resolve(item)))
		}
	}
}

func (r fileReader) argv(to *[]string) field {
	return func(key string, n *yaml.Node) {
		if n.Kind != yaml.SequenceNode {
			r.Fail(n, `%s must be a list of arguments, such as [program, "{url}"]`, key)
		}
		r.words(to)(key, n)
	}
}
