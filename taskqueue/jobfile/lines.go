package jobfile

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

const (
	// lineVariable holds a task's command.
	lineVariable = "GAGGLE_LINE"
	// maxLineBytes leaves room below what Linux allows for one variable.
	maxLineBytes = 127 << 10
)

// addLines gives the step a task for each line that is neither blank nor a comment.
func (c Command) addLines(s *source.Session, d *source.Draft) error {
	file, err := readLines(s, c.Lines)
	if err != nil {
		return err
	}
	step := &d.Job.Steps[0]
	axis := api.Axis{Vars: []string{lineVariable}}
	number := 0
	for line := range strings.Lines(file.Text) {
		number++
		command := strings.TrimSpace(line)
		backslashes := len(command) - len(strings.TrimRight(command, `\`))
		switch {
		case command == "" || command[0] == '#':
			continue
		case backslashes%2 == 1:
			return file.At(number).Errorf("the line ends in a backslash, but each line is a task of its own: join it with the next")
		case len(command) > maxLineBytes:
			return file.At(number).Errorf("the line is longer than %d KiB: put the command in a script", maxLineBytes>>10)
		case strings.Contains(command, "\x00"):
			return file.At(number).Errorf("the line holds a NUL byte: end each command with a line break")
		}
		if !step.Here {
			files := newSender(s, d)
			command = files.sendProgramOf(command)
			files.sendScriptsOf(command)
		}
		axis.Rows = append(axis.Rows, []string{command})
	}
	if axis.Rows == nil {
		return fmt.Errorf("--lines: %s holds no command", file.Name)
	}
	if err := c.addAxes(s, d, []string{file.Text}); err != nil {
		return err
	}
	step.For = append(step.For, axis)
	d.Steps[0].Add("for", source.Pos{File: file.Name})
	step.Args = []string{"/bin/sh", "-c", "$" + lineVariable}
	d.Job.Name = "lines"
	if c.Lines != "-" {
		d.Job.Name = defaultName(strings.TrimSuffix(c.Lines, filepath.Ext(c.Lines)))
	}
	return nil
}

func readLines(s *source.Session, path string) (file source.File, err error) {
	var data []byte
	if path == "-" {
		file.Name = "standard input"
		data, err = io.ReadAll(io.LimitReader(os.Stdin, api.MaxJobBytes+1))
		if len(data) > api.MaxJobBytes {
			err = fmt.Errorf("it is longer than %d MiB", api.MaxJobBytes>>20)
		}
	} else {
		file.Name = path
		data, err = source.ReadBytes(path)
	}
	if err != nil {
		return file, fmt.Errorf("--lines: %s: %w", file.Name, err)
	}
	file.Text, err = s.Decode(file.Name, data)
	return file, err
}
