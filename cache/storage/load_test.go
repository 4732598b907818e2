package storage

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func load(t *testing.T, text string) (api.StorageList, error) {
	path := filepath.Join(t.TempDir(), "storage.yaml")
	write(t, path, []byte(text))
	return Load(path)
}

func TestLoadReadsEveryEncoding(t *testing.T) {
	const text = "storage:\n  - name: 007\n    url: davs://host/café\n    sites: north\n    outputs: yes\n    token: 0x10\n"
	want := api.StorageList{{Name: "007", URL: "davs://host/café", Sites: []string{"north"}, Outputs: true, Token: "0x10"}}
	windows := strings.ReplaceAll(text, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewEncoder().String(text)
	for _, form := range []string{text, "\ufeff" + windows, little, big, "---\n" + text + "---\n"} {
		if got, err := load(t, form); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %#v, %v", form, got, err)
		}
	}
}

func TestLoadErrors(t *testing.T) {
	const entry = "storage:\n  - name: a\n    url: https://host/data\n"
	for text, want := range map[string]string{
		"":                                    "1: the file is empty",
		"- name: a":                           "1: the file takes entries of the form",
		"storage:":                            "1: storage must be a list",
		"storage:\n  - name: a":               "2: an entry needs a name and a url",
		entry + "    tokn: S3CRET":            `4: unknown key "tokn"`,
		entry + "    token S3CRET: x":         "4: unknown key (not shown) in an entry: ",
		entry + "    token: *S3CRET":          "4: this is not YAML (unknown anchor): quote a value that starts with *",
		entry + "    token: !S3CRET":          "4: token needs a text",
		entry + "    token: [S3CRET]":         "4: token needs a text",
		entry + "    token: Bearer S3CRET":    "2: storage a: token holds a space",
		entry + "    outputs: S3CRET":         "4: outputs must be true or false",
		entry + "    sites: []":               "4: sites is empty",
		entry + "    url: x":                  `4: "url" is given twice, first on line 3`,
		entry + "    token: caf\xe9":          "4: this is not UTF-8",
		entry + "    token: @S3CRET":          "4: this is not YAML (found character",
		entry + "---\n" + entry:               "4: a second document",
		entry + "    commands: {read: cat x}": "4: read must be a list",

		entry + "    cert_file: proxy":                        "2: storage a: cert_file must be an absolute path",
		entry + "    key_file: /key":                          "2: storage a: key_file needs the cert_file",
		entry + "    cert_file: /a\n    discover_proxy: true": "2: storage a: give cert_file or discover_proxy",
		entry + "    token: S3CRET\n    discover_token: true": "2: storage a: give only one of",

		entry + "  - {name: b, url: 'dav://host', discover_token: true}":  "4: storage b: a discovered token is never sent unencrypted",
		entry + "  - {name: b, url: 'HTTP://host', discover_proxy: true}": "4: storage b: a client certificate needs TLS",
		entry + "  - {name: b, url: 'file:///x', discover_proxy: true}":   "4: storage b: discover_proxy means nothing",

		entry + "    env: {S3CRET: a, S3CRET: b}":             "4: (not shown) is given twice",
		entry + "  - {name: a, url: 'file:///x'}":             "4: two storage entries are named a",
		entry + "  - {name: b, url: 'https://u:S3CRET@host'}": "4: storage b: url:",
	} {
		path := filepath.Join(t.TempDir(), "storage.yaml")
		write(t, path, []byte(text))
		if _, err := Load(path); err == nil || !strings.HasPrefix(err.Error(), path+":"+want) || strings.Contains(err.Error(), "S3CRET") {
			t.Errorf("%q: %v; want %s", text, err, want)
		}
	}
}

func TestManualsExamplesLoad(t *testing.T) {
	page, err := os.ReadFile("../../docs/storage.md")
	must(t, err)
	examples := strings.Split(string(page), "```yaml\n")[1:]
	if len(examples) == 0 {
		t.Fatal("the manual has no examples")
	}
	for _, example := range examples {
		example, _, _ = strings.Cut(example, "```")
		if list, err := load(t, example); err != nil || len(list) == 0 {
			t.Errorf("%s\n%v", example, err)
		}
	}
}
