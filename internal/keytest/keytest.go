// Package keytest pins the keys of what gaggle stores and sends, so that no change
// to a Go type can change a format unnoticed.
package keytest

import (
	"encoding"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var pin = flag.Bool("pin-keys", false, "add new keys to testdata/keys.txt")

const pinnedFile = "testdata/keys.txt"

// Format is one kind of stored or sent value.
type Format struct {
	Name string
	Type reflect.Type
	// JSON says that it is encoded as JSON, and not as CBOR.
	JSON bool
	// Replicated says that it is in the log or in a snapshot. Each new key then needs a level.
	Replicated bool
}

// Check compares the formats' keys with testdata/keys.txt. Keys may be added to
// that file with the flag -pin-keys. None may leave it or change its type.
func Check(t *testing.T, formats ...Format) {
	t.Helper()
	text, err := os.ReadFile(pinnedFile)
	if err != nil {
		t.Fatal(err)
	}
	pinned := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	var present []string
	for _, format := range formats {
		l := lister{Format: format}
		l.list(format.Name, format.Type, "")
		for _, problem := range l.problems {
			t.Error(problem)
		}
		for _, key := range l.keys {
			present = append(present, key)
			if !slices.Contains(pinned, key) {
				checkNew(t, format, key)
			}
		}
	}
	for _, key := range pinned {
		if !slices.Contains(present, key) {
			t.Errorf("the key %q has gone or changed, so what was stored or sent with it would be misread", key)
		}
	}
	if *pin && !t.Failed() {
		if err := os.WriteFile(pinnedFile, []byte(strings.Join(present, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

func checkNew(t *testing.T, format Format, key string) {
	t.Helper()
	switch {
	case format.Replicated && !strings.Contains(key, " level "):
		t.Errorf("the key %q is new, so its field needs a tag such as level:\"2\"", key)
	case !*pin:
		t.Errorf("the key %q is new: run this test with -pin-keys", key)
	}
}

// lister lists a format's keys, each as its path, the kind of its value, and its level.
type lister struct {
	Format
	keys, problems []string
}

func (l *lister) list(path string, t reflect.Type, level string) {
	switch kind := t.Kind(); {
	case kind == reflect.Pointer:
		l.list(path, t.Elem(), level)
	case l.encodesItself(t):
		l.keys = append(l.keys, path+" text"+level)
	case kind == reflect.Slice || kind == reflect.Array:
		l.list(path+"[]", t.Elem(), level)
	case kind == reflect.Map:
		l.list(path+"{}", t.Elem(), level)
	case kind == reflect.Struct:
		l.listFields(path, t, level)
	default:
		l.keys = append(l.keys, path+" "+kind.String()+level)
	}
}

func (l *lister) encodesItself(t reflect.Type) bool {
	t = reflect.PointerTo(t)
	if l.JSON {
		return t.Implements(reflect.TypeFor[json.Marshaler]()) || t.Implements(reflect.TypeFor[encoding.TextMarshaler]())
	}
	return t.Implements(reflect.TypeFor[encoding.BinaryMarshaler]())
}

func (l *lister) listFields(path string, t reflect.Type, level string) {
	first, _ := t.FieldByName("_")
	isArray := strings.Contains(first.Tag.Get("cbor"), "toarray")
	for field := range t.Fields() {
		key, options := l.tagOf(field)
		isEncoded := field.IsExported() || field.Anonymous
		if key == "-" || !isEncoded {
			continue
		}
		own := level
		if number := field.Tag.Get("level"); number != "" {
			own = " level " + number
			if !strings.Contains(options, "omit") {
				l.problems = append(l.problems, fmt.Sprintf("%v.%s has a level, so it must be left out when it is empty", t, field.Name))
			}
		}
		switch {
		case isArray:
			key = fmt.Sprint("#", field.Index[0])
		case key == "" && field.Anonymous:
			l.list(path, field.Type, own)
			continue
		case key == "":
			l.problems = append(l.problems, fmt.Sprintf("%v.%s has no tag that gives its key", t, field.Name))
			key = field.Name
		}
		l.list(path+"."+key, field.Type, own)
	}
}

// tagOf follows the CBOR library in falling back on the JSON tag.
func (l *lister) tagOf(field reflect.StructField) (key, options string) {
	tag := field.Tag.Get("cbor")
	if l.JSON || tag == "" {
		tag = field.Tag.Get("json")
	}
	key, options, _ = strings.Cut(tag, ",")
	return key, options
}
