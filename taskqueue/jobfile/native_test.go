package jobfile

import (
	"encoding/json"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestJobFileExpansion(t *testing.T) {
	checkExpansions(t, []expansion{
		{"steps", `
steps:
  simulate:
    for: {seed: 09..10}
    run: ./simulate $seed
    inputs: [simulate]
    outputs: [raw-${seed}.dat]
  merge: {run: [cat], inputs: [raw-*.dat], outputs: all.dat}`, files{"simulate": "#!", "raw-old.dat": ""}, []string{
			"/bin/sh|-c|./simulate $seed < simulate > raw-09.dat", "/bin/sh|-c|./simulate $seed < simulate > raw-10.dat", "cat < raw-*.dat > all.dat",
		}, nil},
		{"values stay as typed", "for: {v: [007, 1.10, no, 2026-01-02, ~, 0x1f, '', '$v;x']}\nrun: [echo, $v]", nil,
			[]string{"echo|007", "echo|1.10", "echo|no", "echo|2026-01-02", "echo|~", "echo|0x1f", "echo|", "echo|$v;x"}, nil},
		{"last variable fastest", "for: {z: -1..0, 'a, b': [[1, x], [2, y]]}\nrun: [e, $z$a$b]", nil, []string{"e|-11x", "e|-12y", "e|01x", "e|02y"}, nil},
		{"JSON", "{\n\t\"run\": [\"e\", \"\\ud83d\\ude00\\/\", \"$n\"], \"for\": {\"n\": [1.10]}}", nil, []string{"e|😀/|1.10"}, nil},
		{"files", "for: {f: {files: in/*.txt}}\nrun: [wc, $f]\ninputs: [$f]", files{"in/b[1].txt": "", "in/a b.txt": "", "in/.c.txt": "", "in/d.txt/": ""},
			[]string{"wc|in/a b.txt < in/a b.txt", "wc|in/b[1].txt < in/b[1].txt"}, nil},
		{"table and range", "for: [t.csv, {n: 1..2}]\nrun: [e, $a$n]", files{"t.csv": "a\nx\n"}, []string{"e|x1", "e|x2"}, nil},
		{"anchors", "steps:\n  a: &base {run: [a], outputs: []}\n  b: {<<: *base, run: [b]}", nil, []string{"a", "b"}, nil},
		{"URLs and folders", "folders: {ref: ../ref}\nrun: [e]\ninputs: [https://h/x/y.gz, {from: 'https://h/?q', as: q}, {from: ref/*.fa, as: .}]",
			files{"../ref/g.fa": ""}, []string{"e < y.gz q g.fa"}, nil},
		{"slips", "for: {seed: 1}\nrun: [./sim, $seed_a, $sed]", files{"sim": "#!"}, []string{"./sim|$seed_a|$sed"},
			[]string{"did you mean $seed?", "did you mean ${seed}_a?", "job:2: step main runs ./sim, which is not among its inputs"}},
	})
}

func TestEveryFieldOfAStepCanBeWritten(t *testing.T) {
	l := load(t, `
name: all
output_dir: out
steps:
  first: {run: "echo '\t'\n\n"}
  second:
    run: [p]
    for: {i: 1..1}
    env: {A: 1}
    inputs: [{from: x, as: y, steps: [first]}]
    outputs: [{from: o, as: p, optional: true}]
    collect: c
    stdin: y
    stdout: so
    stderr: se
    dir: /shared
    setup: [module load a, module load b]
    container: img
    after: first
    cpus: 2
    memory: 1.5 GiB
    disk: 3K
    gpus: 1
    require_gpus: Capability >= 8
    nodes: 2
    uses: {Matlab: 2, fpga: 1}
    time: 02:30:00
    requirements: Memory > 1
    rank: Speed
    attributes: {P: '"x"'}
    sites: [a]
    priority: -1
    retries: 010
    max_running: 4
    group: g
    not_before: 2027-01-31T18:00:00+01:00
`, nil)
	step := reflect.ValueOf(l.Job.Steps[1])
	elsewhere := []string{"Shell", "Each", "Split", "Adapt", "Here"} // in the first step, in TestAdaptiveKeys and in here_test.go
	for i := range step.NumField() {
		if name := step.Type().Field(i).Name; step.Field(i).IsZero() && !slices.Contains(elsewhere, name) {
			t.Errorf("no key sets %s", name)
		}
	}
	checkEqual(t, l.Job.Steps[1].Needs, api.Needs{Cpus: 2, MemoryBytes: 3 << 29, DiskBytes: 3072, GPUs: 1, Time: 150 * time.Minute, Nodes: 2, Uses: "fpga=1,matlab=2"})
	checkEqual(t, l.Job.Steps[1].Retries, 10)
	checkEqual(t, l.Job.Steps[1].NotBefore, time.Date(2027, 1, 31, 17, 0, 0, 0, time.UTC))
	checkEqual(t, filepath.IsAbs(l.Job.OutputDir) && filepath.Base(l.Job.OutputDir) == "out", true)
}

func TestFolderInputs(t *testing.T) {
	enter(t, files{"job": "run: [./plain]\ninputs: [d/, plain]", "d/sub/tool": "#!", "d/empty/": "", "target": "four", "plain": ""})
	must(t, os.Symlink("../target", "d/link"))
	l, err := Load("job", Options{})
	must(t, err)
	checkEqual(t, l.Job.Files, []api.File{
		{Name: "d/empty", Folder: true}, {Name: "d/link", Size: 4}, {Name: "d/sub/tool", Size: 2, Executable: true}, {Name: "plain", Executable: true},
	})
	if content, err := os.ReadFile(l.Paths[1]); err != nil || string(content) != "four" {
		t.Errorf("%s: %q, %v", l.Paths[1], content, err)
	}
	for want, create := range map[string]func() error{
		"a folder that holds it": func() error { return os.Symlink("..", "d/sub/bad") },
		"does not exist":         func() error { return os.Symlink("gone", "d/sub/bad") },
		"neither a regular file": func() error { return syscall.Mkfifo("d/sub/bad", 0o600) },
	} {
		must(t, create())
		if _, err := Load("job", Options{}); err == nil || !strings.Contains(err.Error(), `job:2: input "d/sub/bad"`) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
		must(t, os.Remove("d/sub/bad"))
	}
}

func TestDryRunOnlyWarnsOfMissingFiles(t *testing.T) {
	enter(t, files{"job": "for: {i: 1..1000000}\nrun: [e]\ninputs: [gone]"})
	l, err := Load("job", Options{DryRun: true})
	must(t, err)
	checkWarnings(t, l, "never mentions $i", `job:3: input "gone" does not exist`)
	count, first := l.Preview(1)
	encoded, _ := json.Marshal(first)
	checkEqual(t, count, 1_000_000)
	checkEqual(t, string(encoded), `[{"id":"main/0","argv":["e"],"env":["i=1"],"inputs":["gone"],"outputs":[],"cpus":1,"memory_bytes":0,"disk_bytes":0,"gpus":0}]`)
}

func TestJobFileRefusals(t *testing.T) {
	bomb := "steps:\n  s0: &s0 {run: x}\n"
	for _, pair := range []string{"10", "21", "32", "43", "54", "65", "76", "87", "98"} {
		bomb += "  s" + pair[:1] + ": &s" + pair[:1] + " {<<: [" + strings.Repeat("*s"+pair[1:]+",", 30) + "]}\n"
	}
	checkRefusals(t, files{"a/x": "1", "b/x": "2"}, []refusal{
		{"", "job:1", "empty"},
		{"a,b\n1,2\n", "job:1", "not a job file"},
		{"run: x\nmemroy: 2G", "job:2", `unknown key "memroy" in a job: did you mean memory?`},
		{"steps:\n  a:\n    command: x", "job:3", "did you mean run?"},
		{"{\"run\": \"x\",\n\"cpu\": 1}", "job:2", "did you mean cpus?"},
		{"steps:\n  a: {cpus: 1}", "job:2", "has no run"},
		{"steps: {a: {run: x}}\ncpus: 1", "job:2", "inside a step"},
		{"run: x\nrun: y", "job:2", "twice"},
		{"run: x\n---\nrun: y", "job:2", "second document"},
		{"run: x\ncpus: 1\ninputs: [*.dat]", "job:3", "quote a value that starts with *"},
		{"name: n\nrun: echo a: b", "job:2", "colon"},
		{"steps:\n  a:\n\trun: x", "job:3", "tabs"},
		{"run: x\nrequirements: !Busy", "job:2", "tag"},
		{"run: x\nmemory: 2048", "job:2", "needs a unit"},
		{"run: x\ntime: 1:30", "job:2", "HH:MM:SS"},
		{"run: x\ncpus: 1.5", "job:2", "whole number"},
		{"run: x\ngpus: -1", "job:2", "negative"},
		{"run: x\nnot_before: 01/02/2027", "job:2", "not a time"},
		{"run: x\nfor:\n  a: 1..2\n  b: 5..1", "job:4", "counts down"},
		{"run: x\nfor: {a: 0.1..0.5}", "job:2", "not a range"},
		{"run: x\nfor: {a: 1-10}", "job:2", "1..100"},
		{"run: x\nfor: {a: 1..99999999999}", "job:2", "more than 10000000 tasks"},
		{"run: x\nfor: {f: {files: '*.no'}}", "job:2", "no file matches"},
		{"run: x\nfor: gone.csv", "job:2", "gone.csv does not exist"},
		{"run: x\n\nrank: Speed +", "job:3", "rank"},
		{"run: x\nenv:\n  b-: 1\n  A: 1", "job:3", "cannot name"},
		{"run: x\ninputs:\n- a\n- gone", "job:4", `"gone" does not exist`},
		{"run: x\ninputs:\n- a\n- ../b", "job:4", "leaves"},
		{"run: x\ninputs: [{from: a, as: d}, {from: b, as: d}]", "job:2", `both be named "d/x"`},
		{"run: x\nfor: {i: 1..2}\noutputs: [o]", "job:3", "both declare"},
		{"steps:\n  a: {run: x, after: b}\n  b: {run: x, after: a}", "job:2", "a -> b -> a"},
		{"run: x\n# \x00", "job:2", "not a text file"},
		{"name: é\nrun: \xe9", "job:2", "mixes"},
		{"run: x\nenv: &a {<<: *a}", "job:2", "nest"},
	})
	must(t, os.WriteFile("job", []byte(bomb), 0o644))
	if _, err := Load("job", Options{}); err == nil || !strings.Contains(err.Error(), "larger than") {
		t.Errorf("aliases of aliases: %v", err)
	}
}

func TestFromCommand(t *testing.T) {
	enter(t, files{"sim": "#!", "fit.py": "", "data": "", "t.csv": "a;b\n1;2\n", "../bin/up": "#!"})
	for _, c := range []struct{ argv, fors, want, warnings []string }{
		{[]string{"./sim", "$i$w"}, []string{"i=1..2", "w=a,b"}, []string{"./sim|1a < sim", "./sim|1b < sim", "./sim|2a < sim", "./sim|2b < sim"}, nil},
		{[]string{"python3", "fit.py", "data", "$b"}, []string{"t.csv"}, []string{"python3|fit.py|data|2 < fit.py"}, []string{`"data" is not sent`}},
		{[]string{"../bin/up"}, nil, []string{"./up < up"}, nil},
		{[]string{"./sim > x"}, nil, []string{"/bin/sh|-c|./sim > x < sim"}, nil},
		{[]string{"sh", "-c", "echo $v"}, []string{"v=a"}, []string{"sh|-c|echo a"}, nil},
		{[]string{"bash", "-ec", "echo $v", "-$v"}, []string{"v=a;b"}, []string{`/bin/sh|-c|exec bash -ec 'echo $v' -"${v}"''`}, nil},
	} {
		l, err := FromCommand(c.argv, c.fors, Options{})
		must(t, err)
		checkEqual(t, tasks(l), c.want)
		checkWarnings(t, l, c.warnings...)
		checkConversion(t, l)
	}
	for bad, want := range map[string]string{"1..5": "write VAR=", "i=5..1": "--for i: ", "i=": "one value", "a b=1": "cannot name", "no.csv": "does not exist"} {
		if _, err := FromCommand([]string{"x"}, []string{bad}, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", bad, err, want)
		}
	}
}

func TestSizesAndDurations(t *testing.T) {
	for text, want := range map[string]int64{"512M": 512 << 20, "2GB": 2 << 30, "1.5 GiB": 3 << 29, "4gi": 4 << 30, "7 B": 7, "0": 0,
		"12": -1, "-1G": -1, "1,5G": -1, "9999999P": -1, "": -1} {
		if got, err := ParseSize(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: %d, %v", text, got, err)
		}
	}
	for text, want := range map[string]time.Duration{"90s": 90e9, "2h30m": 9000e9, "1d": 86400e9, "02:30:00": 9000e9, "1-00:00:01": 86401e9,
		"1.5 hours": 5400e9, "250ms": 250e6, "0": 0, "90": -1, "02:30": -1, "00:61:00": -1, "-1s": -1, "999999w": -1, "": -1} {
		if got, err := ParseDuration(text); (err != nil) != (want < 0) || err == nil && got != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
}
