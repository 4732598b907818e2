package runner

import (
	"cmp"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// makesOwnFolders reads at most this much of the scripts that a command names.
const (
	maxScripts     = 8
	maxScriptBytes = 256 << 10
)

var (
	makesFolder    = regexp.MustCompile(`\b(mkdir|makedirs)\b[^;&|\n]*`)
	allowsExisting = regexp.MustCompile(`\s-\w*p|--parents|exist_ok`)
	// namesTarget matches a command that puts its source inside its last argument, if that is a folder.
	namesTarget = regexp.MustCompile(`(?m)\b(?:ln|cp|mv) [^;&|\n]* "?([^\s;&|"]+)"?\s*(?:[;&|]|$)`)
)

// makeOutputFolders makes the folders above a task's declared outputs.
func (s *Sandbox) makeOutputFolders(task *api.Task) {
	folders := outputFolders(task)
	if len(folders) == 0 || (!task.Here && s.makesOwnFolders(task, folders)) {
		return
	}
	for _, folder := range folders {
		// If this fails, then so will the task, which can say more about it.
		_ = s.hidden().MkdirAll(filepath.Join(cmp.Or(task.Dir, s.folder.work.path), folder), 0o777)
	}
}

func outputFolders(task *api.Task) (folders []string) {
	for _, output := range task.Outputs {
		parent := path.Dir(path.Clean(output.Name))
		if output.Glob {
			parent, _ = doublestar.SplitPattern(output.Name)
		}
		if parent != "." && isLocal(parent) {
			folders = append(folders, parent)
		}
	}
	return slices.Compact(folders)
}

// makesOwnFolders says whether a task's command, or an input that it names, has a mkdir that fails
// if the folder exists, or links, copies or moves something to one of the folders. Such a task was written for an
// empty sandbox, and must keep working.
func (s *Sandbox) makesOwnFolders(task *api.Task, folders []string) bool {
	command := strings.Join(task.Argv, " ")
	texts := []string{command}
	for _, input := range task.Inputs {
		if len(texts) <= maxScripts && input.Size <= maxScriptBytes && strings.Contains(command, input.Name) {
			script, _, _ := textfile.ReadPrefix(filepath.Join(s.folder.work.path, input.Name), maxScriptBytes)
			texts = append(texts, string(script))
		}
	}
	text := strings.Join(texts, "\n")
	for _, match := range namesTarget.FindAllStringSubmatch(text, -1) {
		if slices.ContainsFunc(folders, func(folder string) bool { return !strings.HasSuffix(match[1], "/") && hidden.Within(folder, match[1]) }) {
			return true
		}
	}
	return slices.ContainsFunc(makesFolder.FindAllString(text, -1), func(call string) bool {
		return !allowsExisting.MatchString(call)
	})
}

// removeEmptyOutputFolders keeps those that the task has not used from being named as left over.
func (s *Sandbox) removeEmptyOutputFolders(task *api.Task) {
	folders := outputFolders(task)
	if len(folders) == 0 {
		return
	}
	root, err := s.openWork()
	if err != nil {
		return
	}
	defer root.Close()
	for _, folder := range folders {
		for ; folder != "."; folder = path.Dir(folder) {
			if info, err := root.Lstat(folder); err != nil || !info.IsDir() || root.Remove(folder) != nil {
				break
			}
		}
	}
}
