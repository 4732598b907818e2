package jobfile

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func loadWith(t *testing.T, text string, environ ...string) *Loaded {
	t.Helper()
	must(t, os.WriteFile("job", []byte(text), 0o644))
	l, err := Load("job", Options{Environ: environ})
	must(t, err)
	return l
}

func TestTheEnvironmentIsAFileThatOnlyStepsWithHereGet(t *testing.T) {
	enter(t, files{"data": ""})
	l := loadWith(t, `steps:
  mine: {here: true, run: a}
  chunks: {here: true, run: a, split: {over: 1..9, target: 1m}}
  boxed: {run: [b], inputs: ["*a*"]}
  image: {here: true, run: c, container: img}`, "KEY=hunter2", "GAGGLE_TOKEN_FILE=/token", "SLURM_JOB_ID=7")
	checkEqual(t, l.Job.Steps[0].Dir, currentFolder(t))
	checkWarnings(t, l, "step image runs in your folder, but with its container's environment")
	last := len(l.Paths) - 1
	checkEqual(t, l.Job.Files[last].Name, l.Job.Environment)
	content, err := os.ReadFile(l.Paths[last])
	must(t, err)
	checkEqual(t, string(content), "KEY=hunter2\x00")

	for number, want := range []bool{true, true, false, false} {
		task, err := l.graph.Task(number, nil)
		must(t, err)
		checkEqual(t, task.Environment != nil, want)
	}
	chunk, err := l.graph.ChunkTask(1, 0, 1, 9, nil)
	must(t, err)
	checkEqual(t, chunk.Here && chunk.Environment != nil, true)
	checkEqual(t, tasks(l)[2], "b < data")

	job, err := json.Marshal(l.Job)
	must(t, err)
	converted, err := l.YAML()
	must(t, err)
	if shown := string(job) + string(converted); strings.Contains(shown, "hunter2") {
		t.Errorf("the environment shows in %s", shown)
	}
	if text := string(converted); !strings.Contains(text, "here: true") || strings.Contains(text, "dir:") {
		t.Errorf("converted:\n%s", text)
	}
}

func TestInputsInTheFolderAreNotSent(t *testing.T) {
	enter(t, files{"big": "", "both": "", "renamed": "", "../ref/g": ""})
	l := loadWith(t, `folders: {ref: ../ref}
steps:
  a: {here: true, run: [a], inputs: [big, both, {from: renamed, as: r}, ref/g], outputs: [made]}
  b: {run: [b], inputs: [both]}
  c: {here: true, run: [c], inputs: [made]}`, "A=1")
	checkEqual(t, tasks(l), []string{"a < r ref/g > made", "b < both", "c < made"})
	var names []string
	for _, file := range l.Job.Files {
		names = append(names, file.Name)
	}
	checkEqual(t, names, []string{"both", "ref/g", "renamed", environmentName})
}

func TestFoldersMayBeRelativeOrInTheHome(t *testing.T) {
	enter(t, files{"home/ref/g.fa": ""})
	dir := currentFolder(t)
	home := "HOME=" + dir + "/home"
	for written, want := range map[string]string{
		"sub/$i": dir + "/sub/$i", "..": filepath.Dir(dir), "~/runs": dir + "/home/runs", "'~'": dir + "/home", "/abs": "/abs", "$d/x": "$d/x", "$i": dir + "/$i",
	} {
		checkEqual(t, loadWith(t, "for: {i: [a], d: [/abs]}\nrun: a $i $d\ndir: "+written, home).Job.Steps[0].Dir, want)
	}
	l := loadWith(t, "folders: {ref: ~/ref}\nfor: {f: {files: ref/*.fa}}\nrun: [a]\ninputs: [$f]", home)
	checkEqual(t, l.Paths, []string{dir + "/home/ref/g.fa"})
}

func TestMistakesWithHere(t *testing.T) {
	checkRefusals(t, nil, []refusal{
		{"run: a\nhere: maybe", "job:2", "true or false"},
		{"run: a\nhere: true\ndir: absent", "job:3", "there is no folder"},
		{"run: a\ndir: ~bob/x", "job:2", "which home folder"},
		{"run: a\nhere: true\ninputs: [absent]", "job:3", "does not exist"},
		{"run: a\nhere: true\nbackup: true", "job:3", "the same files"},
		{"run: a\nsetup: \"a\\0\"", "job:2", "NUL"},
	})
}
