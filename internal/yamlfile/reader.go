package yamlfile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/gaggle-sched/gaggle/internal/spelling"
	"github.com/gaggle-sched/gaggle/internal/textfile"
)

const (
	// What a value, beyond its text, and a merge count towards Kind.MaxExpandedBytes.
	valueCost = 4
	mergeCost = 200

	maxMergeDepth = 16
	noBreakSpace  = "\u00a0"
)

// Reader walks a file's nodes. It keeps the first error and from then on yields
// blank nodes and empty lists, so that callers need not check at every key.
type Reader struct {
	File textfile.File
	Root *yaml.Node

	kind     *Kind
	err      error
	expanded int // bytes read so far, as Kind.MaxExpandedBytes counts them
}

// Pair is an entry of a mapping. Its Value may be an alias.
type Pair struct {
	Name       string
	Key, Value *yaml.Node
}

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// Keep records an error, unless there is one already.
func (r *Reader) Keep(err error) {
	if r.err == nil {
		r.err = err
	}
}

// At returns a node's place.
func (r *Reader) At(n *yaml.Node) textfile.Pos { return r.File.At(n.Line) }

// Fail records an error at a node's place.
func (r *Reader) Fail(n *yaml.Node, format string, args ...any) {
	r.Keep(r.At(n).Errorf(format, args...))
}

// Spend counts bytes that a node stands for. Aliases can make a small file stand for a huge one.
func (r *Reader) Spend(n *yaml.Node, bytes int) {
	r.expanded += bytes
	if r.expanded > r.kind.MaxExpandedBytes {
		r.Fail(n, "written out in full, the file is larger than %s: split it", sizeText(r.kind.MaxExpandedBytes))
	}
}

// Resolve follows an alias, and counts the node as read.
func (r *Reader) Resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	r.Spend(n, valueCost+len(n.Value))
	customTag := strings.HasPrefix(n.Tag, "!") && !strings.HasPrefix(n.Tag, "!!")
	if customTag && r.kind.RefusesTags {
		r.Fail(n, "YAML reads %.40s as a tag: quote a value that starts with !", n.Tag)
	}
	if r.err != nil {
		return &yaml.Node{Kind: yaml.ScalarNode, Line: n.Line}
	}
	return n
}

// IsNull says whether a node is nothing, null or ~.
func IsNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// Text returns a value as it was typed. What names it in messages.
func (r *Reader) Text(what string, n *yaml.Node) string {
	n = r.Resolve(n)
	if n.Kind == yaml.MappingNode {
		r.Fail(n, "%s takes text here, not keys: quote a value that holds a colon and a space, or braces", what)
	} else if n.Kind != yaml.ScalarNode {
		r.Fail(n, "%s takes one value here, not a list: quote a value that starts with [", what)
	}
	return n.Value
}

// Items returns a list's items, which may be aliases. One value alone is a list of one, and nothing is an empty list.
func (r *Reader) Items(n *yaml.Node) []*yaml.Node {
	n = r.Resolve(n)
	if n.Kind == yaml.SequenceNode {
		return n.Content
	}
	if IsNull(n) && n.Value == "" {
		return nil
	}
	return []*yaml.Node{n}
}

// Pairs returns a mapping's entries in order, and then those that << merges in. Null is an empty mapping.
func (r *Reader) Pairs(what string, n *yaml.Node) []Pair { return r.pairs(what, n, 0) }

// FilledPairs is Pairs for a mapping that may not be null.
func (r *Reader) FilledPairs(what string, n *yaml.Node) []Pair {
	if IsNull(r.Resolve(n)) {
		r.notMapping(what, n)
	}
	return r.Pairs(what, n)
}

func (r *Reader) notMapping(what string, n *yaml.Node) {
	r.Fail(n, "%s takes entries of the form NAME: VALUE", what)
}

func (r *Reader) pairs(what string, n *yaml.Node, depth int) []Pair {
	n = r.Resolve(n)
	if IsNull(n) {
		return nil
	}
	if n.Kind != yaml.MappingNode {
		r.notMapping(what, n)
		return nil
	}
	if depth > maxMergeDepth {
		r.Fail(n, "merges with << nest too deeply")
		return nil
	}
	if depth > 0 {
		r.Spend(n, mergeCost)
	}
	var own, merged []Pair
	lines := map[string]int{} // where each name was given
	for entry := range slices.Chunk(n.Content, 2) {
		p := Pair{Name: r.Text(what, entry[0]), Key: entry[0], Value: entry[1]}
		if r.err != nil {
			return nil
		}
		if isMerge(p) {
			for _, base := range r.Items(p.Value) {
				merged = append(merged, r.pairs(what, base, depth+1)...)
			}
			continue
		}
		if line, twice := lines[p.Name]; twice {
			r.Fail(p.Key, "%s is given twice, first on line %d", r.quoteKey(p.Name), line)
		}
		lines[p.Name] = p.Key.Line
		own = append(own, p)
	}
	for _, p := range merged {
		if _, overridden := lines[p.Name]; !overridden {
			lines[p.Name] = p.Key.Line
			own = append(own, p)
		}
	}
	return own
}

// isMerge is false of a << whose value is text. That is a key like any other.
func isMerge(p Pair) bool {
	if p.Key.ShortTag() != "!!merge" {
		return false
	}
	value := p.Value
	if value.Kind == yaml.AliasNode {
		value = value.Alias
	}
	return value.Kind != yaml.ScalarNode || IsNull(value)
}

// Unknown refuses a key of the mapping that what names, and hints at the one that was meant.
func (r *Reader) Unknown(p Pair, what string, known []string) {
	r.Fail(p.Key, "unknown key %s in %s: %s", r.quoteKey(p.Name), what, r.hint(p.Name, known))
}

func (r *Reader) hint(name string, known []string) string {
	if name == "<<" {
		return "<< takes an alias, as in <<: *defaults"
	}
	if strings.Contains(name, noBreakSpace) {
		return "it holds a no-break space, where a plain one is needed"
	}
	meant := r.kind.Synonyms[strings.ToLower(name)]
	if !slices.Contains(known, meant) {
		meant = spelling.Suggest(name, known)
	}
	if meant == "" {
		return "the keys here are " + strings.Join(known, ", ")
	}
	return "did you mean " + meant + "?"
}

// plainKey matches what looks like a key. Anything else may be a secret that lost its own key.
var plainKey = regexp.MustCompile(`^([A-Za-z_-]{1,20}|<<)$`)

func (r *Reader) quoteKey(name string) string {
	if r.kind.HoldsSecrets && !plainKey.MatchString(name) {
		return "(not shown)"
	}
	return fmt.Sprintf("%.80q", name)
}
