package yamlfile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// The oddities that all kinds of file share are tried on each in e2e/formats_test.go. These are the differences.
func TestWhatAKindChanges(t *testing.T) {
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String("a: b #" + strings.Repeat("c", 1000))
	for _, c := range []struct {
		name, text string
		kind       Kind
		want       string // the value of a, or a part of the error
	}{
		{"a third document", "a: b\n---\n---\na: c", Kind{}, ":3: a second document"},
		{"half a character", utf16 + "x", Kind{}, ":1: the file looks like UTF-16"},
		{"half a character, replaced", utf16 + "x", Kind{ReplacesDamage: true}, "a=b"},
		{"UTF-16 is as large as its text", utf16, Kind{}, "a=b"},
		{"too large", "a: b #" + strings.Repeat("c", 1024), Kind{}, "1 KiB at most"},
		{"a tag", "a: !x b", Kind{}, "a=b"},
		{"a tag, refused", "a: !x b", Kind{RefusesTags: true}, ":1: YAML reads !x as a tag"},
		{"a pasted byte-order mark", "a: \ufeffb", Kind{}, "a=b"},
		{"an unknown anchor", "a: *s3", Kind{}, "(unknown anchor 's3' referenced)"},
		{"a secret with a star", "a: *s3", Kind{HoldsSecrets: true}, "(unknown anchor)"},
		{"an unknown key", "s3cret: b", Kind{}, `unknown key "s3cret" in it: the keys here are a`},
		{"a secret as a key", "s3cret: b", Kind{HoldsSecrets: true}, "unknown key (not shown) in it"},
		{"another tool's key", "First: b", Kind{Synonyms: map[string]string{"first": "a"}}, "did you mean a?"},
	} {
		path := filepath.Join(t.TempDir(), "f")
		if err := os.WriteFile(path, []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		c.kind.MaxBytes = 1 << 10
		c.kind.MaxExpandedBytes = 1 << 20
		if got := readA(&c.kind, path); !strings.Contains(got, c.want) {
			t.Errorf("%s: got %q, want %q", c.name, got, c.want)
		}
	}
}

func readA(kind *Kind, path string) (outcome string) {
	r, err := kind.Load(path)
	if err != nil {
		return err.Error()
	}
	for _, p := range r.Pairs("it", r.Root) {
		if p.Name != "a" {
			r.Unknown(p, "it", []string{"a"})
		}
		outcome = "a=" + r.Text(p.Name, p.Value)
	}
	if r.Err() != nil {
		return r.Err().Error()
	}
	return outcome
}
