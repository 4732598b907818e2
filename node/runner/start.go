package runner

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"syscall"

	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/node/runner/internal/keeper"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// shellComplaint matches what dash and bash say of a program that they cannot start, and gives its name.
var shellComplaint = regexp.MustCompile(`^[^:]+: (?:(?:line )?\d+: )?(?:exec: )?([^:]+): (?:.*: )?` +
	`(?:(?:command |required file )?not found|No such file or directory|Permission denied|Exec format error)$`)

// explainShell says why a task's shell could not start a program, in the words that a task
// without a shell gets. It returns "" unless the shell's last line and the files agree on a cause.
func explainShell(task *api.Task, command *keeper.Command, exitCode int, stderr []byte) string {
	if task.Container != "" || (exitCode != exitNotFound && exitCode != exitCannotRun) {
		return ""
	}
	complaint := lastLine(stderr)
	match := shellComplaint.FindStringSubmatch(complaint)
	if match == nil {
		return ""
	}
	name := match[1]
	path := environ.Get(command.Env, "PATH")
	program := &keeper.Command{Argv: []string{name}, Dir: command.Dir, Path: findProgram(name, path, command.Dir, command.Dir)}
	program.Isolation = command.Isolation
	if !command.Isolation.Hidden.Allows(program.Path) {
		program.Path = ""
	}
	isBare := !strings.Contains(name, "/")
	switch {
	case program.Path == "" && exitCode == exitCannotRun:
		return ""
	case program.Path == "" && isBare && task.Setup != "":
		return fmt.Sprintf("the program %q was not found on the PATH that its setup left", name)
	case program.Path == "":
		return notFound(task, name, path)
	case isBare && program.Path == command.Dir+"/"+name:
		return fmt.Sprintf("the program %q is in the task's folder, where a shell does not look: write ./%[1]s", name)
	case strings.HasSuffix(complaint, "Permission denied"):
		return execFailure(program, syscall.EACCES).Reason
	case strings.HasSuffix(complaint, "Exec format error"):
		return execFailure(program, syscall.ENOEXEC).Reason
	case isBare && hasInterpreter(program):
		return "" // the script has changed its PATH
	}
	return execFailure(program, syscall.ENOENT).Reason
}

// hasInterpreter says whether a file is anything but a script whose interpreter is missing.
func hasInterpreter(program *keeper.Command) bool {
	line, isScript := interpreterLine(program)
	if !isScript {
		return true
	}
	interpreter, _, _ := strings.Cut(strings.TrimLeft(string(line), " "), " ")
	_, err := os.Stat(interpreter)
	return err == nil
}

// notFound says where a missing program was looked for.
func notFound(task *api.Task, program, path string) string {
	where := "in the sandbox"
	if task.Here {
		where = "in " + task.Dir
	}
	switch {
	case strings.HasPrefix(program, "/"):
		where = "on this node"
	case !strings.Contains(program, "/"):
		where += " or on the PATH " + path
	case !task.Here:
		where += ": list it among the inputs"
	}
	return fmt.Sprintf("the program %q was not found %s", program, where)
}
