package runner

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// prepareFolder readies the folder that a task runs in, or returns the result of a task that cannot start there.
func (s *Sandbox) prepareFolder(task *api.Task) *Result {
	if task.Here {
		if err := cmp.Or(s.shareInputs(task), s.shareStreams(task)); err != nil {
			return failure(TaskFault, "%v", err)
		}
	}
	s.makeOutputFolders(task)
	return nil
}

// shareInputs copies the inputs that were staged in the sandbox to the user's folder, unless they are there.
func (s *Sandbox) shareInputs(task *api.Task) error {
	for _, input := range task.Inputs {
		if input.Restored {
			continue
		}
		target := filepath.Join(task.Dir, input.Name)
		var err error
		if input.Folder {
			err = s.hidden().MkdirAll(target, 0o777)
		} else {
			err = shareFile(s.hidden(), filepath.Join(s.folder.work.path, input.Name), target)
		}
		if err != nil {
			return fmt.Errorf("cannot put the input %q in %s: %w", input.Name, task.Dir, err)
		}
	}
	return nil
}

// shareFile gives target the content of staged. It never replaces a file, and other tasks never see a part of one.
func shareFile(files hidden.Set, staged, target string) error {
	if _, err := os.Lstat(target); errors.Is(err, fs.ErrNotExist) {
		folder := filepath.Dir(target)
		if err := files.MkdirAll(folder, 0o777); err != nil {
			return err
		}
		err := files.At(folder, func(fixed string) error { return copyToNewName(staged, filepath.Join(fixed, filepath.Base(target))) })
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
	}
	wanted, err := hashFile(files, staged)
	if err != nil {
		return err
	}
	if found, err := hashFile(files, target); err != nil || !bytes.Equal(found, wanted) {
		return errors.New("a different file has that name: move it away, or give the input another name with as")
	}
	return nil
}

// copyToNewName fails with fs.ErrExist if the target exists.
func copyToNewName(source, target string) error {
	from, err := os.Open(source)
	if err != nil {
		return err
	}
	defer from.Close()
	info, err := from.Stat()
	if err != nil {
		return err
	}
	to, err := os.CreateTemp(filepath.Dir(target), ".gaggle-input-")
	if err != nil {
		return err
	}
	defer os.Remove(to.Name())
	_, err = io.Copy(to, from)
	if err := cmp.Or(err, to.Chmod(info.Mode().Perm()), to.Close()); err != nil {
		return err
	}
	return os.Link(to.Name(), target)
}

func hashFile(files hidden.Set, name string) ([]byte, error) {
	if info, err := os.Stat(name); err != nil || !info.Mode().IsRegular() {
		return nil, cmp.Or(err, fs.ErrInvalid)
	}
	f, err := files.OpenFile(name, os.O_RDONLY, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, f)
	return hash.Sum(nil), err
}

// shareStreams makes the task's stdout and stderr files in the user's folder, as a shell's > would.
func (s *Sandbox) shareStreams(task *api.Task) error {
	for _, name := range s.streamFiles(task) {
		if name == "" {
			continue
		}
		var file *os.File
		err := s.hidden().MkdirAll(filepath.Dir(name), 0o777)
		if err == nil {
			file, err = s.hidden().OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o666)
		}
		if err == nil {
			err = file.Close()
		}
		if err != nil {
			return fmt.Errorf("cannot write the task's output stream: %w", err)
		}
	}
	return nil
}
