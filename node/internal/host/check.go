package host

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	defaultScriptTimeout = time.Minute
	maxOutputBytes       = 256 << 10
	maxAttributes        = 256
)

// Check is what a node must pass before a pilot takes work on it.
type Check struct {
	Scratch      string // is made if it is missing
	MinFreeBytes int64
	// Script, if set, is a program's path or a command for sh. It must exit with 0.
	Script  string
	Timeout time.Duration // of the script; a minute by default
}

// Run returns the first reason why the node is unfit.
func (c Check) Run(ctx context.Context) error {
	if err := tryWriting(c.Scratch); err != nil {
		return fmt.Errorf("cannot write in the scratch folder %s, so choose another with --dir: %w", c.Scratch, err)
	}
	free, err := FreeDisk(c.Scratch)
	if err != nil {
		return err
	}
	if free < c.MinFreeBytes {
		return fmt.Errorf("the scratch folder %s has %s free and needs %s: make room, or choose another with --dir",
			c.Scratch, humanize.IBytes(uint64(free)), humanize.IBytes(uint64(c.MinFreeBytes)))
	}
	if err := tryRunning(ctx, c.Scratch); err != nil {
		return fmt.Errorf("cannot run a program in the scratch folder %s, which may be mounted noexec, so choose another with --dir: %w", c.Scratch, err)
	}
	if c.Script == "" {
		return nil
	}
	if _, err := runScript(ctx, c.Script, c.Timeout); err != nil {
		return fmt.Errorf("the node check %q failed: %w", c.Script, err)
	}
	return nil
}

func tryWriting(dir string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f, err := os.CreateTemp(dir, ".check")
	if err != nil {
		return err
	}
	// A network file system reports an exhausted quota as late as on closing.
	_, err = f.Write(make([]byte, 4096))
	return cmp.Or(err, f.Close(), os.Remove(f.Name()))
}

// tryRunning runs a script from dir, as a task does with an input.
func tryRunning(ctx context.Context, dir string) error {
	f, err := os.CreateTemp(dir, ".check")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = f.WriteString("#!/bin/sh\n")
	if err := cmp.Or(err, f.Chmod(0o700), f.Close()); err != nil {
		return err
	}
	// Any other failure, such as a node with no shell or a file that is still open in a child, is not the folder's.
	if _, err := execute(ctx, defaultScriptTimeout, f.Name()); errors.Is(err, os.ErrPermission) {
		return err
	}
	return nil
}

// Attribute is a name and the text of a ClassAd expression.
type Attribute struct{ Name, Value string }

var attributeLine = regexp.MustCompile(`^([A-Za-z_][A-Za-z0-9_]*)\s*=\s*([^=\s].*)$`)

// Probe runs a script, given as to Check, and returns the NAME = VALUE lines that it prints,
// in order. Blank lines and lines that start with # are skipped; any other is an error.
func Probe(ctx context.Context, script string, timeout time.Duration) ([]Attribute, error) {
	output, err := runScript(ctx, script, timeout)
	if err != nil {
		return nil, fmt.Errorf("the probe %q failed: %w", script, err)
	}
	var attributes []Attribute
	for i, line := range strings.Split(output, "\n") {
		line = strings.TrimSpace(line)
		if line == "" || line[0] == '#' {
			continue
		}
		match := attributeLine.FindStringSubmatch(line)
		if match == nil {
			return nil, fmt.Errorf("line %d from the probe %q is %.80q, not NAME = VALUE: print other text to stderr", i+1, script, line)
		}
		attributes = append(attributes, Attribute{match[1], match[2]})
		if len(attributes) > maxAttributes {
			return nil, fmt.Errorf("the probe %q printed more than %d attributes", script, maxAttributes)
		}
	}
	return attributes, nil
}

func runScript(ctx context.Context, script string, timeout time.Duration) (string, error) {
	argv := []string{"/bin/sh", "-c", script}
	if info, err := os.Stat(script); err == nil && info.Mode().IsRegular() {
		// As an argument, the path may hold any character.
		path, _ := filepath.Abs(script)
		argv = []string{"/bin/sh", "-c", `exec "$0"`, path}
	}
	return execute(ctx, cmp.Or(timeout, defaultScriptTimeout), argv...)
}

// execute returns what a command prints. It ends the command's whole process group.
func execute(ctx context.Context, timeout time.Duration, argv ...string) (string, error) {
	limited, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var stdout, stderr head
	command := exec.CommandContext(limited, argv[0], argv[1:]...)
	command.Stdout = &stdout
	command.Stderr = &stderr
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	command.WaitDelay = time.Second
	if err := command.Start(); err != nil {
		return "", err
	}
	// A script stuck on a dead file server does not die. That is what a check is there to find.
	var waitErr, err error
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		waitErr = command.Wait()
		_ = command.Cancel()
	}()
	select {
	case <-ended:
		err = waitErr
	case <-limited.Done():
		select {
		case <-ended:
		case <-time.After(2 * command.WaitDelay):
		}
		err = limited.Err()
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return "", ctx.Err()
	case err != nil && limited.Err() != nil:
		return "", fmt.Errorf("it did not end within %v", timeout)
	case err != nil && !errors.Is(err, exec.ErrWaitDelay):
		if said := strings.TrimSpace(cmp.Or(string(stderr.data), string(stdout.data))); said != "" {
			return "", fmt.Errorf("%w, saying %.300q", err, said[strings.LastIndex(said, "\n")+1:])
		}
		return "", err
	}
	return string(stdout.whole()), nil
}

// head keeps the start of a stream.
type head struct {
	data      []byte
	truncated bool
}

func (h *head) Write(data []byte) (int, error) {
	room := maxOutputBytes - len(h.data)
	h.data = append(h.data, data[:min(room, len(data))]...)
	if len(data) > room {
		h.truncated = true
	}
	return len(data), nil
}

// whole leaves out a line that was cut short.
func (h *head) whole() []byte {
	if h.truncated {
		return h.data[:bytes.LastIndexByte(h.data, '\n')+1]
	}
	return h.data
}
