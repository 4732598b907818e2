package runner

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// These files lie in a sandbox's folder, outside the folder that the task runs in.
const (
	scriptFile = "/script"
	setupFile  = "/setup"
	// setupEndFile is empty until the setup ends. Then it holds "done", or the number of the line that failed.
	setupEndFile = "/setup.end"
)

// loginShell starts bash, or else sh, as a login shell. Its arguments are those that follow -c.
const loginShell = `command -v bash >/dev/null && exec bash --login --noprofile -c "$@"; exec /bin/sh -c "$@"`

// setupFrame runs the setup file $1, and then the remaining arguments.
//
// It reads the profiles itself so that it can restore the task's variables, which a profile
// may reset. It stops only for a line of the setup itself: the scripts and functions that a
// setup calls, such as conda's, are not written for set -e. Only sh has to use that.
const setupFrame = `gaggle_setup=$1 gaggle_dir=$PWD gaggle_path=$PATH gaggle_variables=$(export -p)
shift
gaggle_login() {
	[ ! -r /etc/profile ] || . /etc/profile
	for gaggle_file in ${BASH_VERSION:+.bash_profile .bash_login} .profile; do
		if [ -r "$HOME/$gaggle_file" ]; then . "$HOME/$gaggle_file"; break; fi
	done
}
gaggle_login </dev/null >/dev/null 2>&1
gaggle_path=$gaggle_path:$PATH
eval "$gaggle_variables" 2>/dev/null
PATH=$gaggle_path
cd "$gaggle_dir" || exit
if [ "$BASH_VERSION" ]; then
	trap 'gaggle_status=$? gaggle_line=$LINENO; case $BASH_SOURCE in "$gaggle_setup") echo $gaggle_line >"$gaggle_setup.end"; exit $gaggle_status;; esac' ERR
else
	set -e
fi
gaggle_run() {
	echo done >"$gaggle_setup.end"
	case $(command -v -- "$1") in
	"") [ ! -f "$1" ] || { gaggle_file=./$1; shift; exec "$gaggle_file" "$@"; } ;;
	*/*) ;;
	*) "$@"; exit ;;
	esac
	exec "$@"
}
. "$gaggle_setup" </dev/null
gaggle_status=$?
[ $gaggle_status = 0 ] || exit $gaggle_status
gaggle_run "$@"`

// commandLine returns the arguments that run a task's command, with its interpreter and after its setup.
func (s *Sandbox) commandLine(task *api.Task, env *environment) ([]string, error) {
	argv, err := s.interpret(task, env)
	if err != nil || task.Setup == "" {
		return argv, err
	}
	// The last line keeps the status of a test such as [ -f x ] && . x from counting as a failure.
	if err := os.WriteFile(s.folder.path+setupFile, []byte(task.Setup+"\n\n:\n"), 0o600); err != nil {
		return nil, err
	}
	if err := os.WriteFile(s.folder.path+setupEndFile, nil, 0o600); err != nil {
		return nil, err
	}
	return slices.Concat([]string{"/bin/sh", "-c", loginShell, "sh", setupFrame, "run", s.folder.path + setupFile}, argv), nil
}

// interpret chooses the program that reads a task's script.
func (s *Sandbox) interpret(task *api.Task, env *environment) ([]string, error) {
	argv := task.Argv
	isScript := len(argv) >= 3 && argv[0] == "/bin/sh" && argv[1] == "-c"
	if isScript {
		if interpreter := interpreterOf(argv[2]); interpreter != nil {
			// The interpreter is started directly, since the pilot's disk may be mounted noexec.
			path := s.folder.path + scriptFile
			arguments := argv[min(4, len(argv)):]
			return slices.Concat(interpreter, []string{path}, arguments), os.WriteFile(path, []byte(argv[2]), 0o700)
		}
	}
	mayHaveFunctions := task.Here || task.Setup != ""
	if !mayHaveFunctions || task.Container != "" {
		return argv, nil
	}
	// Only bash takes exported functions, such as module, from its environment.
	bash := findProgram("bash", defaultPath, "/", "/")
	switch {
	case bash == "":
		return argv, nil
	case isScript:
		return slices.Concat([]string{bash}, argv[1:]), nil
	case task.Setup == "" && env.get("BASH_FUNC_"+argv[0]+"%%") != "":
		return slices.Concat([]string{bash, "-c", `"$@"`, "bash"}, argv), nil
	}
	return argv, nil
}

// interpreterOf reads a script's #! line as Linux does: a program, and at most one argument.
func interpreterOf(script string) []string {
	line, _, _ := strings.Cut(script, "\n")
	line, found := strings.CutPrefix(line, "#!")
	line = strings.TrimSpace(line)
	if !found || line == "" {
		return nil
	}
	if end := strings.IndexAny(line, " \t"); end >= 0 {
		return []string{line[:end], strings.TrimSpace(line[end:])}
	}
	return []string{line}
}

// blameSetup rewrites the result of a task that ended by itself, if its command never started, and says whether it did so.
func (s *Sandbox) blameSetup(task *api.Task, r *Result, stderr []byte) bool {
	if task.Setup == "" {
		return false
	}
	data, err := readStart(s.hidden(), s.folder.path+setupEndFile)
	end := string(bytes.TrimSpace(data))
	if err != nil || end == "done" {
		return false
	}
	if r.Fault == NoFault {
		r.Fault = TaskFault
		r.Reason = "its setup ended the shell before the command could start: remove exit or exec from it"
		return true
	}
	where := ""
	lines := strings.Split(task.Setup, "\n")
	if number, err := strconv.Atoi(end); err == nil && number >= 1 && number <= len(lines) {
		where = fmt.Sprintf(" at line %d (%.200s)", number, strings.TrimSpace(lines[number-1]))
	}
	r.Reason = fmt.Sprintf("its setup failed%s: %s", where, r.Reason)
	if said := lastLine(stderr); said != "" {
		r.Reason += fmt.Sprintf(": %.300s", strings.TrimPrefix(said, s.folder.path+"/"))
	}
	return true
}

func lastLine(log []byte) string {
	log = bytes.TrimSpace(log)
	return string(log[bytes.LastIndexByte(log, '\n')+1:])
}
