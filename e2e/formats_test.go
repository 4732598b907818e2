package e2e

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func shellWithFiles(t *testing.T, files map[string]string) *shell {
	s := newShell(t)
	for name, content := range files {
		s.write(name, content)
	}
	return s
}

func wantContents(s *shell, files map[string]string) {
	s.t.Helper()
	for name, want := range files {
		s.wantFile(name, want)
	}
}

func TestATableSavedByASpreadsheetRuns(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"runs.csv": "\ufeffRuns of May;\r\n;\r\nid;note\r\n007;$(touch hacked) 'é'\r\n1.10;no\r\n",
		"job.yaml": "for: runs.csv\nrun: printf %s \"$note\" > $id.txt\noutputs: [$id.txt]\n",
	})
	s.gaggle("run", "job.yaml", "--pilots", "1")
	wantContents(s, map[string]string{"results/007.txt": "$(touch hacked) 'é'", "results/1.10.txt": "no"})
}

func TestASubmitFileAndItsConversionRun(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"shared/ref": "ref\n", "job/a/in": "A\n", "job/b/in": "B\n",
		"job/p.sh": "#!/bin/sh\ncat - ref > joined\nprintf '<%s>' \"$@\" \"$X\"\necho oops >&2\nmkdir parts\necho $2 > parts/$2\n",
		"job/p.jdl": `executable = p.sh
arguments = "'a [b;] ''c''' $(d)"
environment = "X='x y'"
initialdir = $(d)
input = in
transfer_input_files = ../../shared/ref
transfer_output_files = joined, parts
transfer_output_remaps = "joined = ../all/$(Process).txt; parts = ../parts"
output = out
error = ../logs/$(d).err
queue d in a b
`,
	})
	must(t, os.Chmod(s.path("job/p.sh"), 0o644))
	want := map[string]string{
		"all/0.txt": "A\nref\n", "all/1.txt": "B\nref\n", "b/out": "<a [b;] 'c'><b><x y>", "logs/a.err": "oops\n", "parts/a": "a\n", "parts/b": "b\n",
	}
	s.write("job/converted.yaml", s.gaggle("convert", "job/p.jdl"))
	s.gaggle("run", "job/converted.yaml", "--pilots", "1", "--output", "elsewhere")
	s.gaggle("run", "job/p.jdl", "--pilots", "1")
	for name, content := range want {
		s.wantFile("elsewhere/"+name, content)
		s.wantFile("job/"+name, content)
	}
}

func TestADAGPassesFilesBetweenNodesAndScripts(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"flow.dag": `JOB make make.sub
JOB left use.sub
JOB right use.sub
JOB join join.sub
VARS left word="L"
VARS right word="R"
RETRY left 1
SCRIPT PRE make pre.sh $JOB
SCRIPT POST join post.sh $RETURN
PARENT make CHILD left right
PARENT left right CHILD join
`,
		"seed.txt": "seed\n",
		"pre.sh":   "#!/bin/sh\nmkdir -p in\n(cat seed.txt; echo $1) > in/start.txt\n",
		"make.sub": "shell = cp start.txt made.txt\ntransfer_input_files = in/start.txt\nqueue\n",
		"use.sh":   "#!/bin/sh\n[ $1$GAGGLE_ATTEMPT != L1 ] || exit 1\ncat made.txt\necho $1\n",
		"use.sub":  "executable = use.sh\narguments = $(word)\ntransfer_input_files = made.txt\noutput = $(JOB).out\nqueue\n",
		"join.sub": "shell = cat left.out right.out > all.txt; exit 3\ntransfer_input_files = left.out, right.out\nqueue\n",
		"post.sh":  "#!/bin/sh\n(tr -d '\\n' < all.txt; echo \" $1\") > report.txt\n",
	})
	// The second run finds the first one's results in the folder, and must not use them.
	for _, seed := range []string{"one", "two"} {
		s.write("seed.txt", seed+"\n")
		s.gaggle("run", "flow.dag", "--pilots", "2")
		s.wantFile("report.txt", strings.ReplaceAll("@makeL@makeR 3\n", "@", seed))
	}
	s.write("post.sh", "#!/bin/sh\nexit $1\n")
	s.fails(1, "join.post", "run", "flow.dag", "--pilots", "1")
}

func TestADAGsNodesCanOverwriteOneFile(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"flow.dag":  "JOB a n.sub\nJOB b n.sub\nJOB c n.sub\nPARENT a CHILD b\nPARENT b CHILD c\nSCRIPT POST b /bin/cp state.txt seen.txt\n",
		"n.sub":     "shell = echo $(JOB) >> state.txt\ntransfer_input_files = state.txt\ntransfer_output_files = state.txt\nqueue\n",
		"state.txt": "0\n",
	})
	s.gaggle("run", "flow.dag", "--pilots", "1")
	wantContents(s, map[string]string{"state.txt": "0\na\nb\nc\n", "seen.txt": "0\na\nb\n"})
}

func TestADAGRunsOnASharedFileSystem(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"flow.dag": "JOB a a.sub\nJOB b b.sub\nPARENT a CHILD b\nSCRIPT POST b post.sh $RETURN\n",
		"a.sub":    "executable = /bin/echo\narguments = first\noutput = a.out\nshould_transfer_files = NO\nqueue\n",
		"b.sub":    "shell = cat > b.txt; exit 2\ninput = a.out\nshould_transfer_files = NO\nqueue\n",
		"post.sh":  "#!/bin/sh\necho $1 >> b.txt\n",
	})
	s.gaggle("run", "flow.dag", "--pilots", "1")
	s.wantFile("b.txt", "first\n2\n")
}

func TestAParametricJDLRuns(t *testing.T) {
	s := shellWithFiles(t, map[string]string{
		"fit.sh": "#!/bin/sh\ncat $1.csv > fit.json\necho $1 $MODE\n", "data/a.csv": "1", "data/b.csv": "2",
		"fit.jdl": `[
Executable = "fit.sh"; Arguments = "%s"; Parameters = {"a", "b"}; Environment = {"MODE=fast"};
InputSandbox = {"fit.sh", "data/%s.csv"}; StdOutput = "out_%n"; OutputSandbox = {"out_%n", "fit.json", "absent"};
CPUTime = 600; Requirements = other.GlueCEStateStatus == "Production" && other.GlueCEPolicyMaxCPUTime > 5;
]`,
	})
	s.gaggle("run", "fit.jdl", "--pilots", "1")
	wantContents(s, map[string]string{"results/out_0": "a fast\n", "results/out_1": "b fast\n", "results/main/1/fit.json": "2"})
}

// yamlKind is one of the kinds of YAML file, with a sample that every oddity can be applied to.
type yamlKind struct {
	name string
	// The last line of plain holds key, indented by four. merged and json say the same, the former with << and an alias.
	plain, merged, json string
	key                 string
	// args come before the file's name, and show is a second command if the first does not print what it read.
	args, show []string
	shows      string // a part of what is printed
	// notUTF8 is what is said of a stray byte. Only a job file may be in Windows-1252, and then all of it.
	notUTF8 string
}

var yamlKinds = []yamlKind{{
	name:   "job",
	plain:  "steps:\n  a:\n    run: echo café\n  b:\n    run: echo café\n    retries: 2\n",
	merged: "steps:\n  a: &a\n    run: echo café\n  b:\n    <<: *a\n    retries: 2\n",
	json:   `{"steps": {"a": {"run": "echo caf\u00e9"}, "b": {"run": "echo café", "retries": 2}}}`,
	key:    "retries", args: []string{"convert"}, shows: "retries: 2", notUTF8: "the file mixes UTF-8",
}, {
	name:   "factory",
	plain:  "sites:\n  - name: a\n    backend: slurm\n    setup: echo café\n  - name: b\n    backend: slurm\n    setup: echo café\n    max_pilots: 7\n",
	merged: "sites:\n  - &a\n    name: a\n    backend: slurm\n    setup: echo café\n  - <<: *a\n    name: b\n    max_pilots: 7\n",
	json:   `{"sites": [{"name": "a", "backend": "slurm", "setup": "echo caf\u00e9"}, {"name": "b", "backend": "slurm", "setup": "echo café", "max_pilots": 7}]}`,
	key:    "max_pilots", args: []string{"factory", "--dry-run"}, shows: "up to 7 pilots", notUTF8: "this is not UTF-8",
}, {
	name:   "scenario",
	plain:  "jobs:\n  - tasks: 2\n    run_time: 1s\n  - tasks: 3\n    run_time: 1s\nsites:\n  - name: café\n    pilots: 2\n",
	merged: "jobs:\n  - &a\n    tasks: 2\n    run_time: 1s\n  - <<: *a\n    tasks: 3\nsites:\n  - name: café\n    pilots: 2\n",
	json:   `{"jobs": [{"tasks": 2, "run_time": "1s"}, {"tasks": 3, "run_time": "1s"}], "sites": [{"name": "caf\u00e9", "pilots": 2}]}`,
	key:    "pilots", args: []string{"sim", "--json", "--scenario"}, shows: "café", notUTF8: "this is not UTF-8",
}, {
	name:   "storage",
	plain:  "storage:\n  - name: a\n    url: file:///café\n    sites: [x]\n  - name: b\n    url: file:///café\n    sites: [y]\n",
	merged: "storage:\n  - &a\n    name: a\n    url: file:///café\n    sites: [x]\n  - <<: *a\n    name: b\n    sites: [y]\n",
	json:   `{"storage": [{"name": "a", "url": "file:\/\/\/caf\u00e9", "sites": ["x"]}, {"name": "b", "url": "file:///café", "sites": ["y"]}]}`,
	key:    "sites", args: []string{"queue", "storage"}, show: []string{"queue", "storage", "--json"}, shows: "café", notUTF8: "this is not UTF-8",
}}

func encoded(t *testing.T, e encoding.Encoding, text string) string {
	out, err := e.NewEncoder().String(text)
	must(t, err)
	return out
}

// sameForms returns other ways to save the kind's sample.
func (k yamlKind) sameForms(t *testing.T) map[string]string {
	windows := strings.ReplaceAll(k.plain, "\n", "\r\n")
	return map[string]string{
		"<<":                     k.merged,
		"JSON":                   k.json,
		"JSON with tabs":         strings.ReplaceAll(k.json, ", ", ",\n\t"),
		"JSON in UTF-16":         encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), k.json),
		"CRLF":                   windows,
		"CR":                     strings.ReplaceAll(k.plain, "\n", "\r"),
		"CR CR LF":               strings.ReplaceAll(k.plain, "\n", "\r\r\n"),
		"a byte-order mark":      "\ufeff" + windows,
		"two files joined":       "\ufeff# one\n\ufeff" + k.plain,
		"Ctrl-Z":                 windows + "\x1a",
		"UTF-16LE":               encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), windows),
		"UTF-16BE":               encoded(t, unicode.UTF16(unicode.BigEndian, unicode.UseBOM), k.plain),
		"UTF-16LE with no mark":  encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), k.plain),
		"UTF-16BE with no mark":  encoded(t, unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), k.plain),
		"UTF-16, mostly Chinese": encoded(t, unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "# "+strings.Repeat("一个", 200)+"\n"+k.plain),
		"UTF-32":                 encoded(t, utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), k.plain),
		"empty documents":        "---\n---\n" + k.plain + "---\nnull\n",
		"no last line end":       strings.TrimSuffix(k.plain, "\n"),
	}
}

// badForms returns files that must be refused, each with the place and cause to be given.
func (k yamlKind) badForms() map[string]string {
	last := strings.Count(k.plain, "\n")
	start := strings.LastIndex(k.plain, "    "+k.key)
	head := k.plain[:start]
	line := k.plain[start:]
	at := func(line int, cause string) string { return fmt.Sprintf("f.yaml:%d: %s", line, cause) }
	misspelt := k.key[1:2] + k.key[:1] + k.key[2:]
	bomb := "<<:\n- &a0 {}\n"
	for i := range 9 {
		bomb += fmt.Sprintf("- &a%d {<<: [%s]}\n", i+1, strings.Repeat(fmt.Sprintf("*a%d,", i), 30))
	}
	return map[string]string{
		"# nothing\n": at(1, "the file is empty"),
		head + strings.Replace(line, k.key, misspelt, 1):           at(last, fmt.Sprintf("unknown key %q", misspelt)),
		head + strings.Replace(line, k.key, misspelt, 1) + "# !\n": "did you mean " + k.key + "?",
		head + "\t" + line[4:]:                                     at(last, "this is not YAML"),
		head + "    x: *nowhere\n":                                 at(last, "this is not YAML (unknown anchor"),
		head + "    <<: base\n":                                    "<< takes an alias",
		k.plain + line:                                             at(last+1, fmt.Sprintf("%q is given twice, first on line %d", k.key, last)),
		k.plain + "---\n" + k.plain:                                at(last+1, "a second document starts here"),
		k.plain + "# \x00\n":                                       at(last+1, "this is not a text file"),
		k.plain + "# \xe9\n":                                       at(last+1, k.notUTF8),
		"&a {<<: *a}":                                              at(1, "merges with << nest too deeply"),
		bomb:                                                       "written out in full, the file is larger than",
	}
}

func TestEveryKindOfYAMLFileIsReadAlike(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	for _, k := range yamlKinds {
		args := append(slices.Clone(k.args), "f.yaml")
		read := func(content string) string {
			p.write("f.yaml", content)
			printed := p.gaggle(args...)
			if k.show != nil {
				printed = p.gaggle(k.show...)
			}
			return printed
		}
		want := read(k.plain)
		if !strings.Contains(want, k.shows) {
			t.Errorf("the %s file gives %q, which lacks %q", k.name, want, k.shows)
		}
		for form, content := range k.sameForms(t) {
			if got := read(content); got != want {
				t.Errorf("the %s file with %s gives\n%s\nwant\n%s", k.name, form, got, want)
			}
		}
		for content, says := range k.badForms() {
			p.write("f.yaml", content)
			p.fails(2, says, args...)
		}
	}
}
