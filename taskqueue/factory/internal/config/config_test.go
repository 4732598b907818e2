package config

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

func load(t testing.TB, text string) ([]Site, error) {
	path := filepath.Join(t.TempDir(), "f.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return Load(path)
}

const sample = `sites:
  - &campus
    name: campus
    backend: slurm
    max_pilots: 200
    pilot: {cpus: 8, memory: 32G, walltime: 12:00:00, idle_exit: 5m, args: [--dir, /scratch]}
    args: [--partition=short, "--comment=Zoë's pool"]
    setup: |
      module load a
      module load b
    attributes: {Room: 007, Fast: true, Cuda: 12.5, Built: 2024-01-02, Tools: [a, 1], Sum: 1 + 1}
  - {<<: *campus, name: other, host: ada@login}
`

func TestEveryEncodingReadsAlike(t *testing.T) {
	campus := Site{Poll: 10 * time.Second, Site: batch.Site{
		Site: policy.Site{Name: "campus", MaxPilots: 200, MaxQueued: 10, MaxWait: 24 * time.Hour, Pilot: policy.Shape{
			Cpus: 8, MemoryBytes: 32 << 30, Walltime: 12 * time.Hour, IdleExit: 5 * time.Minute,
			Attributes: map[string]string{"Room": `"007"`, "Fast": "true", "Cuda": "12.5", "Built": `"2024-01-02"`, "Tools": `{"a", 1}`, "Sum": `"1 + 1"`},
		}},
		Backend: "slurm", Args: []string{"--partition=short", "--comment=Zoë's pool"}, PilotArgs: []string{"--dir", "/scratch"}, Setup: "module load a\nmodule load b\n",
	}}
	other := campus
	other.Name, other.Hosts = "other", []string{"ada@login"}
	for _, e := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		for _, end := range []string{"\n", "\r\n", "\r"} {
			text, _ := e.NewEncoder().String(strings.ReplaceAll(sample, "\n", end))
			if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, []Site{campus, other}) {
				t.Fatalf("%v, %q: got %+v, %v\nwant %+v", e, end, got, err, campus)
			}
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	const site = "sites:\n- name: a\n  backend: slurm\n  "
	for text, want := range map[string]string{
		"":                                         ":1: the file is empty",
		"site: []":                                 `:1: unknown key "site" in the file: did you mean sites?`,
		"sites: []":                                ":1: there is no site",
		"sites:\n  name: a":                        ":1: sites must be a list",
		"sites:\n\t- name: a":                      ":2: this is not YAML",
		"sites:\n- name: a":                        ":2: this site has no backend",
		"sites:\n- {name: a/b, backend: local}":    `:2: "a/b" cannot name a site`,
		"sites:\n- {name: a, backend: htcondor}":   `did you mean condor?`,
		"sites:\n- {name: a, backend: ssh}":        ":2: the back end ssh needs host or hosts",
		site + "max_pilot: 3":                      `:4: unknown key "max_pilot" in a site: did you mean max_pilots?`,
		site + "pilot: {idle-exit: 5m}":            `:4: unknown key "idle-exit" in pilot: did you mean idle_exit?`,
		site + "pilot: {time: 5m}":                 `did you mean walltime?`,
		site + "cpus: 3":                           ":4: cpus belongs under pilot",
		site + "name: b":                           `:4: "name" is given twice, first on line 2`,
		site + "max_pilots: -1":                    ":4: max_pilots must be a whole number",
		site + "max_pilots:":                       ":4: max_pilots has no value",
		site + "pilot: {memory: 32}":               ":4: memory: the size 32 needs a unit",
		site + "pilot: {walltime: 90}":             `:4: walltime: "90" is not a duration`,
		site + "pilot: {args: [--cpus=3]}":         ":4: a pilot's --cpus comes from the key cpus",
		site + "args: [-p short]":                  `:4: "-p short" would be one argument`,
		site + "args: --partition=a --account=b":   "would be one argument",
		site + "args: [–partition=a]":              "typographic dash",
		site + "args: [--array=1-9]":               ":4: args cannot hold --array",
		site + "host: -oProxyCommand=x":            "is not a host",
		site + "hosts: [a, b]":                     ":4: hosts must name one login node",
		site + "gateway: 7418":                     ":4: gateway must be true, false, or the HOST:PORT",
		site + "gaggle: bin/gaggle":                ":4: gaggle must be a path",
		site + "env: {A;b: c}":                     "cannot name a variable",
		site + "attributes: {Memory: 3}":           ":4: a pilot sets the attribute Memory itself",
		site + "attributes: {A: {b: c}}":           ":4: A needs plain text",
		site + "setup: caf\xe9":                    ":4: this is not UTF-8",
		site + "\n- {name: a, backend: local}":     ":5: the site a is already on line 2",
		site + "\n---\nsites: []":                  "a second document",
		"sites:\n- &a {<<: [*a, *a, *a], name: a}": ":2: merges with << nest too deeply",
		strings.Repeat("#", maxFileBytes+1):        "1 MiB at most",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "f.yaml:") {
			t.Errorf("%.80q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzLoad(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		if sites, err := load(t, text); (err == nil) == (len(sites) == 0) {
			t.Errorf("got %d sites and %v", len(sites), err)
		}
	})
}
