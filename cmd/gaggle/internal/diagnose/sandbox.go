package diagnose

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// SandboxHint reads this many of a log's last lines, and this much of each.
	linesRead    = 20
	maxLineBytes = 1000
	// interpreterTimeout bounds all questions to the user's Python or R for one hint.
	interpreterTimeout = 5 * time.Second

	offerHere = "use --here instead (in a job file, here: true), to run in this folder with your environment"
)

// A finder looks on this machine for what a task has missed. It returns a hint, or "" if that is not here either.
type finder func(ctx context.Context, name string) string

// complaints match what programs say of a thing that is missing. The first group is its name.
var complaints = []struct {
	pattern *regexp.Regexp
	find    finder
}{
	{regexp.MustCompile(`the program "([^"]+)" was not found`), findProgram},
	{regexp.MustCompile(`([^\s:]+): (?:command )?not found`), findProgram},
	{regexp.MustCompile(`env: ['‘]?([^\s'’:]+)['’]?: No such file`), findProgram},
	{regexp.MustCompile(`No module named '?(\w+)`), findPythonModule},
	{regexp.MustCompile(`there is no package called ['‘]([\w.]+)`), findRPackage},
	{regexp.MustCompile(`([\w.+-]+\.so[\d.]*): cannot open shared object file`), findLibrary},
}

var (
	missingFile = regexp.MustCompile(`(?i)no such file|not found|does not exist|can(?:not|'t) (?:open|locate)`)
	// fileName matches a quoted text, or else a word.
	fileName = regexp.MustCompile(`\B'([^']+)'|"([^"]+)"|‘([^’]+)’|([^\s:'"(),]+)`)
	// inSandbox matches a path in a task's own folder or in its home.
	inSandbox = regexp.MustCompile(`^/.*/sandboxes-[^/]+/\d+/(work|home)/(.+)`)
)

// SandboxHint returns an indented line that offers --here or inputs, if a task failed in its sandbox for
// want of a program, module, library or file that this process can find. Otherwise it returns "".
func SandboxHint(ctx context.Context, step api.StepStatus, reason, log string) string {
	if step.Here {
		return ""
	}
	ctx, cancel := context.WithTimeout(ctx, interpreterTimeout)
	defer cancel()
	lines := strings.Split(strings.TrimSpace(log), "\n")
	lines = append(lines[max(0, len(lines)-linesRead):], reason)
	for _, line := range slices.Backward(lines) {
		if hint := hintFor(ctx, line[:min(len(line), maxLineBytes)]); hint != "" {
			return "    " + hint + "\n"
		}
	}
	return ""
}

func hintFor(ctx context.Context, line string) string {
	for _, complaint := range complaints {
		if match := complaint.pattern.FindStringSubmatch(line); match != nil {
			return complaint.find(ctx, match[1])
		}
	}
	if !missingFile.MatchString(line) {
		return ""
	}
	// The name of the program that complains comes first, and that of the file later.
	_, message, hasProgram := strings.Cut(line, ": ")
	if !hasProgram {
		message = line
	}
	for _, match := range slices.Backward(fileName.FindAllStringSubmatch(message, -1)) {
		if hint := findFile(strings.Join(match[1:], "")); hint != "" {
			return hint
		}
	}
	return ""
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func findFile(name string) string {
	if match := inSandbox.FindStringSubmatch(name); match != nil {
		name = match[2]
		if match[1] == "home" {
			if !exists(filepath.Join(os.Getenv("HOME"), name)) {
				return ""
			}
			return fmt.Sprintf("%q is in your home folder, but a sandbox has an empty one: %s", name, offerHere)
		}
	}
	name = filepath.Clean(name)
	if filepath.IsAbs(name) || name == "." || !exists(name) {
		return ""
	}
	if !filepath.IsLocal(name) {
		return fmt.Sprintf("%q exists here, but the task ran in a sandbox: %s", name, offerHere)
	}
	return fmt.Sprintf("%q exists here, but the task ran in a sandbox: send it with --input (in a job file, inputs), or %s", name, offerHere)
}

func findProgram(_ context.Context, name string) string {
	if strings.Contains(name, "/") {
		return findFile(name)
	}
	if os.Getenv("BASH_FUNC_"+name+"%%") != "" {
		return fmt.Sprintf("%q is a function of your shell, which a sandbox lacks: call it in the step's setup, or %s", name, offerHere)
	}
	if path, err := exec.LookPath(name); err == nil {
		return fmt.Sprintf("%q is on your PATH, but the task ran in a sandbox: %s", path, offerHere)
	}
	return findFile(name)
}

func findLibrary(_ context.Context, name string) string {
	for _, dir := range filepath.SplitList(os.Getenv("LD_LIBRARY_PATH")) {
		if path := filepath.Join(dir, name); exists(path) {
			return fmt.Sprintf("%q is on your LD_LIBRARY_PATH, but the task ran in a sandbox: %s", path, offerHere)
		}
	}
	return findFile(name)
}

func findPythonModule(ctx context.Context, name string) string {
	for _, local := range []string{name + ".py", name} {
		if hint := findFile(local); hint != "" {
			return hint
		}
	}
	// This finds the module without running it, and imports nothing from the current folder.
	const script = "import sys; sys.path = [p for p in sys.path if p]; import importlib.util; sys.exit(not importlib.util.find_spec(sys.argv[1]))"
	for _, python := range []string{"python3", "python"} {
		if exec.CommandContext(ctx, python, "-c", script, name).Run() == nil {
			return fmt.Sprintf("your %s has the module %q, but the task ran in a sandbox: %s", python, name, offerHere)
		}
	}
	return ""
}

func findRPackage(ctx context.Context, name string) string {
	const script = "quit(status = !nzchar(system.file(package = commandArgs(TRUE))))"
	if exec.CommandContext(ctx, "Rscript", "--no-init-file", "-e", script, name).Run() != nil {
		return ""
	}
	return fmt.Sprintf("your R has the package %q, but the task ran in a sandbox: %s", name, offerHere)
}
