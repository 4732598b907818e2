package batch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/gaggle-sched/gaggle/internal/environ"
)

const (
	commandTimeout = time.Minute
	uploadTimeout  = 15 * time.Minute
	maxOutputBytes = 64 << 20
	// beginMark parts a script's output from whatever a login prints.
	beginMark = "gaggle factory script"
)

// capped keeps the start of what is written to it.
type capped struct {
	text     bytes.Buffer
	overflow bool
}

func (c *capped) Write(data []byte) (int, error) {
	c.overflow = c.overflow || c.text.Len()+len(data) > maxOutputBytes
	if !c.overflow {
		c.text.Write(data)
	}
	return len(data), nil
}

// failure is a command's non-zero exit.
type failure struct {
	stderr string
	cause  error
}

func (f *failure) Error() string {
	if said := lastLines(f.stderr, 3); said != "" {
		return said
	}
	return f.cause.Error()
}

// only says whether the command complained, and of nothing but these things.
func (f *failure) only(complaints []string) bool {
	for line := range strings.Lines(strings.TrimSpace(f.stderr)) {
		if !slices.ContainsFunc(complaints, func(c string) bool { return strings.Contains(line, c) }) {
			return false
		}
	}
	return strings.TrimSpace(f.stderr) != ""
}

// run runs a script on the target's host. It travels on standard input, where no
// other user can read it and no login shell parses it, and a cut-off one does nothing.
func (t *Target) run(ctx context.Context, script string) (string, error) {
	var exports strings.Builder
	for _, name := range slices.Sorted(maps.Keys(t.site.Env)) {
		fmt.Fprintf(&exports, "export %s=%s\n", name, quote(t.site.Env[name]))
	}
	whole := fmt.Sprintf("{\necho %s; echo %[1]s >&2\n%s%s\n} </dev/null\n", beginMark, &exports, script)
	stdout, err := t.execute(ctx, commandTimeout, "exec /bin/sh -s", strings.NewReader(whole))
	_, stdout, began := strings.Cut(stdout, beginMark+"\n")
	if f, ok := errors.AsType[*failure](err); ok {
		if _, own, found := strings.Cut(f.stderr, beginMark+"\n"); found {
			f.stderr = own
		}
	} else if err == nil && !began {
		err = errors.New("the login ran no shell")
	}
	return stdout, err
}

// execute runs a command that any login shell reads alike.
func (t *Target) execute(ctx context.Context, timeout time.Duration, command string, stdin io.Reader) (string, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer within %s", timeout))
	defer cancel()
	argv := words{"/bin/sh", "-c", command}
	if t.Host != "" {
		// Of two values for one option ssh takes the first.
		argv = words{"ssh"}.plus(t.site.SSHArgs...).plus(
			"-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10", "-o", "ServerAliveInterval=15", "--", t.Host, command)
	}
	var stdout, stderr capped
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Stdin = stdin
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	cmd.Env = environment()
	if t.site.Backend != "local" {
		cmd.Env = environ.WithoutDevices(cmd.Env) // sbatch and bsub would hand them on to a pilot on another node
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	// PBS's qsub and ssh's ControlPersist leave a process behind that may hold the pipes.
	cmd.WaitDelay = 2 * time.Second
	switch err := cmd.Run(); {
	case ctx.Err() != nil:
		return "", context.Cause(ctx)
	case stdout.overflow:
		return "", fmt.Errorf("it printed more than %d MiB", maxOutputBytes>>20)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		return stdout.text.String(), &failure{stderr.text.String(), err}
	}
	return stdout.text.String(), nil
}

// environment is the factory's, without its token's path. If the factory is itself a Slurm
// job, it also lacks that job's limits, which sbatch would hand on to pilots that have others.
func environment() []string {
	return slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return slices.ContainsFunc([]string{"GAGGLE_TOKEN_FILE=", "SLURM_MEM_PER_", "SLURM_JOB_GPUS=", "SLURM_STEP_GPUS=", "SLURM_GPUS_ON_NODE="}, func(prefix string) bool {
			return strings.HasPrefix(variable, prefix)
		})
	})
}
