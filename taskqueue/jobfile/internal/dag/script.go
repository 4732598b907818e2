package dag

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/fold"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// DAGMan runs scripts on the submitting machine, among the workflow's files. Here
// they are tasks, and these shell scripts, which run "$@", make up the difference.
const (
	// statusWrapper lets a job succeed so that its POST script can judge it. $0 is the file for its exit code.
	statusWrapper = `"$@"
status=$?
[ $status = 0 ] || [ "$GAGGLE_ATTEMPT" -gt %d ] || exit $status
echo $status > "$0"
`
	// returnPrelude replaces $RETURN and its like. The exit codes are in the files that start with $0.
	returnPrelude = `code=$(cat "$0"* | grep -vx 0 | head -n 1)
for word; do
  case $word in
    '$RETURN') word=${code:-0} ;;
    '$SUCCESS') if [ "$code" ]; then word=False; else word=True; fi ;;
  esac
  shift; set -- "$@" "$word"
done
`
	// viewWrapper runs in a copy of the node's folder, and returns what is new or changed in it.
	viewWrapper = `mkdir -p in overlay work out || exit
cp -RL in/. work && chmod -R u+w work && cp -RL overlay/. work && chmod -R u+w work && cd work || exit
case $1 in ./*) chmod +x "$1" ;; esac
"$@" || exit
find . -type f -exec sh -c 'for file; do
  old=../overlay/$file; [ -e "$old" ] || old=../in/$file
  cmp -s "$file" "$old" || { mkdir -p "../out/${file%/*}" && mv "$file" "../out/$file"; } || exit
done' sh {} +
`
)

func wrap(script, zero string, argv []string) []string {
	return append([]string{"/bin/sh", "-c", script, zero}, argv...)
}

// statusPrefix starts the names of the files that hold the exit codes of a node's jobs.
func (n *node) statusPrefix() string {
	sum := sha256.Sum256([]byte(n.name)) // a node's name may hold anything
	return fmt.Sprintf(".gaggle-exit-%x-", sum[:6])
}

func (n *node) statusName(job int) string { return fmt.Sprintf("%s%06d", n.statusPrefix(), job) }

// statusFolder is where the exit codes of jobs that transfer their files land.
func (n *node) statusFolder() string { return path.Join(n.dir, ".gaggle-exits") }

// reportStatus hands the verdict on a job to its node's POST script.
func (n *node) reportStatus(t *fold.Task, job int) {
	name := n.statusName(job)
	if t.Dir != "" {
		name = n.scope.session.Local(path.Join(n.dir, name))
	} else {
		t.Outputs = slices.DeleteFunc(t.Outputs, func(out api.Output) bool { return out == graph.NoOutputs })
		for i := range t.Outputs {
			t.Outputs[i].Optional = true
		}
		t.Outputs = append(t.Outputs, api.Output{Name: name, As: path.Join(n.statusFolder(), name)})
	}
	t.Args = wrap(fmt.Sprintf(statusWrapper, t.Retries), name, t.Args)
}

// writeStreamsDirectly puts a job's output on the shared file system at once,
// where later nodes look for it, and not when the results are fetched.
func (w *workflow) writeStreamsDirectly(t *fold.Task) {
	if t.Stdout == "" && t.Stderr == "" {
		return
	}
	script := `exec "$@"`
	if t.Stdout != "" {
		script += " >" + source.ShellQuote(w.session.Local(t.Stdout))
	}
	if t.Stderr == t.Stdout {
		script += " 2>&1"
	} else if t.Stderr != "" {
		script += " 2>" + source.ShellQuote(w.session.Local(t.Stderr))
	}
	t.Args = wrap(script, "sh", t.Args)
	t.Stdout = ""
	t.Stderr = ""
}

// pending is a script, or a job of the local universe, that still lacks its files.
type pending struct {
	node  *node
	index int // in workflow.out
	jobs  int // whose exit codes it can read
	local bool
}

func (n *node) addScript(suffix string, s *statement, parents []int, jobs int) int {
	w := n.scope.workflow
	t := fold.Task{Step: api.Step{Args: slices.Clone(s.words)}, Places: &source.Places{Start: s.at}}
	n.inherit(&t.Step)
	t.Group = ""
	t.MaxRunning = 0
	if suffix == ".post" {
		t.Retries = 0
		if n.retries > 0 {
			w.session.Warnf(s.at, "RETRY runs a job again if the job fails, but not if only its POST script does")
		}
	}
	index := w.add(n.name+suffix, parents, t)
	w.scripts = append(w.scripts, pending{node: n, index: index, jobs: jobs})
	return index
}

func (w *workflow) finishScript(p pending) error {
	out := &w.out[p.index]
	shared := w.sharing != nil && w.transferring == nil
	for i := range out.Tasks {
		t := &out.Tasks[i]
		prelude := ""
		statuses := "sh"
		dir := p.node.dir
		if p.local {
			dir = t.Dir
		} else if err := p.fillMacros(t); err != nil {
			return err
		} else if slices.Contains(t.Args, "$RETURN") || slices.Contains(t.Args, "$SUCCESS") {
			prelude = returnPrelude
			statuses = p.statusFiles(t)
		}
		program := t.Args[0]
		if w.isRelativeProgram(dir, program) {
			program = w.session.Local(path.Join(dir, program))
		}
		if shared {
			t.Args[0] = program
			t.Dir = w.session.Local(dir)
			t.Outputs = []api.Output{graph.NoOutputs}
			w.writeStreamsDirectly(t)
			if prelude != "" {
				t.Args = wrap(prelude+`exec "$@"`, statuses, t.Args)
			}
			continue
		}
		if err := w.fillView(t, w.session.Local(dir), program); err != nil {
			return err
		}
		out.View = dir
		t.Args = wrap(prelude+viewWrapper, statuses, t.Args)
	}
	return nil
}

// isRelativeProgram says whether a script's program is to be found from its folder.
func (w *workflow) isRelativeProgram(dir, program string) bool {
	if path.IsAbs(program) {
		return false
	}
	if strings.Contains(program, "/") || w.exists(path.Join(dir, program)) {
		return true
	}
	return !w.exists("/usr/bin/"+program) && !w.exists("/bin/"+program)
}

// statusFiles gives a POST script the exit codes of its node's jobs, and returns the start of their names.
func (p pending) statusFiles(t *fold.Task) string {
	n := p.node
	if jobs := n.scope.out[p.index-1].Tasks; jobs[0].Dir != "" {
		return n.scope.session.Local(path.Join(n.dir, n.statusPrefix()))
	}
	t.Inputs = append(t.Inputs, api.Input{From: path.Join(n.statusFolder(), n.statusPrefix()+"*"), As: "exits"})
	return "exits/" + n.statusPrefix()
}

// fillMacros replaces the arguments that DAGMan would, apart from those that only the job's end can tell.
func (p pending) fillMacros(t *fold.Task) error {
	n := p.node
	values := map[string]string{
		"$JOB": n.name, "$NODE": n.name, "$MAX_RETRIES": strconv.Itoa(n.retries), "$RETRY": "0", "$DAG_STATUS": "0", "$FAILED_COUNT": "0",
		"$FUTILE_COUNT": "0", "$DAGID": "0", "$NODE_COUNT": strconv.Itoa(n.scope.declared), "$JOB_COUNT": strconv.Itoa(p.jobs),
		"$JOB_ABORT_COUNT": "0", "$PRE_SCRIPT_RETURN": "-1", "$RETURN": "0", "$SUCCESS": "True",
		"$CLUSTERID": strconv.Itoa(n.cluster), "$JOBID": fmt.Sprintf("%d.%d", n.cluster, max(p.jobs-1, 0)),
	}
	if n.pre != nil {
		values["$PRE_SCRIPT_RETURN"] = "0"
	}
	if p.jobs > 0 {
		// These stay as they are, for returnPrelude to replace.
		values["$RETURN"] = "$RETURN"
		values["$SUCCESS"] = "$SUCCESS"
	}
	for i, word := range t.Args {
		word = strings.ToUpper(word)
		switch word {
		case "$QUEUED_COUNT", "$DONE_COUNT", "$EXIT_CODES", "$EXIT_CODE_LIST", "$EXIT_CODE_COUNTS":
			return t.Places.Start.Errorf("%s is not supported: pass $RETURN, or leave it out", word)
		case "$RETRY":
			if n.retries > 0 {
				n.scope.session.Warnf(t.Places.Start, "$RETRY is 0 in every attempt")
			}
		}
		if value, ok := values[word]; ok {
			t.Args[i] = value
		}
	}
	return nil
}

func (w *workflow) exists(local string) bool {
	_, err := os.Stat(w.session.Local(local))
	return err == nil
}

// fillView gives a script its program, and the files of its folder that it seems to use.
func (w *workflow) fillView(t *fold.Task, dir, program string) error {
	if !w.warnedOfView {
		w.warnedOfView = true
		w.session.Warnf(t.Places.Start, "scripts run on pilots, with what earlier nodes made and the local files that they name; what they delete stays")
	}
	if t.Stdin != "" {
		t.Inputs = append(t.Inputs, api.Input{From: t.Stdin, As: "stdin"})
		t.Stdin = "stdin"
	}
	t.Dir = ""
	t.Outputs = []api.Output{{Name: "out/*", As: dir}}
	words := slices.Clone(t.Args[1:])
	t.Args[0] = program
	if path.IsAbs(program) && !fold.OnEveryNode(program) {
		name, _ := filepath.Rel(dir, program) // both are absolute
		if !filepath.IsLocal(name) {
			name = ".gaggle-script/" + path.Base(program)
		}
		t.Args[0] = "./" + name
		t.Inputs = append(t.Inputs, api.Input{From: program, As: path.Join(fold.ViewFolder, name)})
		words = append(words, w.wordsOf(program)...)
	}
	seen := map[string]bool{t.Args[0]: true}
	for i := 0; i < len(words); i++ {
		if !filepath.IsLocal(words[i]) || strings.Trim(words[i], "*./") == "" {
			continue
		}
		matches, _ := filepath.Glob(filepath.Join(globEscaper.Replace(dir), words[i])) // a bad pattern names no file
		if err := w.session.Spend(t.Places.Start, 200*(1+len(matches))); err != nil {
			return err
		}
		for _, match := range matches {
			name, _ := filepath.Rel(dir, match)
			if seen["./"+name] || !w.exists(match) {
				continue
			}
			seen["./"+name] = true
			t.Inputs = append(t.Inputs, api.Input{From: match, As: path.Join(fold.ViewFolder, name)})
			if slices.Contains([]string{".sh", ".py", ".pl", ".R"}, path.Ext(name)) {
				words = append(words, w.wordsOf(match)...)
			}
		}
	}
	return nil
}

var (
	globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
	fileWord    = regexp.MustCompile(`[\pL\pN_./*+-]+`)
)

// wordsOf lists what could be file names in a script. A compiled program has none.
func (w *workflow) wordsOf(script string) []string {
	const maxScriptBytes = 256 << 10
	if words, ok := w.mentions[script]; ok {
		return words
	}
	var text []byte
	if info, err := os.Stat(script); err == nil && info.Mode().IsRegular() {
		if f, err := os.Open(script); err == nil { // the upload reports a file that cannot be read
			text, _ = io.ReadAll(io.LimitReader(f, maxScriptBytes))
			f.Close()
		}
	}
	var words []string
	if !slices.Contains(text, 0) {
		for line := range strings.Lines(string(text)) {
			if !strings.HasPrefix(strings.TrimSpace(line), "#") {
				words = append(words, fileWord.FindAllString(line, -1)...)
			}
		}
	}
	slices.Sort(words)
	w.mentions[script] = slices.Compact(words)
	return w.mentions[script]
}
