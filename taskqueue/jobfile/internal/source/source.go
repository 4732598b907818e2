// Package source holds what the readers of all formats share: decoded files,
// places in them, warnings, and the job that is being drafted.
package source

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	maxFileBytes  = api.MaxJobBytes
	maxTotalBytes = 4 * maxFileBytes
	maxWork       = 1 << 30
	maxWarnings   = 100
)

type (
	// Pos is a line of a file.
	Pos = textfile.Pos
	// File is a decoded text file.
	File = textfile.File
)

// Session is the loading of one job, with all the files that it names.
type Session struct {
	Dir     string // the job file's folder, absolute and without symbolic links
	Shown   string // the same folder as the user spelled it
	DryRun  bool
	Environ []string
	Now     time.Time

	warnings []string
	warned   map[string]bool
	dropped  bool            // some warnings were left out
	files    map[string]File // what Read has decoded, by absolute path
	bytes    int             // the size of those files together
	work     int             // what Spend has counted
}

// Local turns a path that is relative to the job file's folder into an absolute one.
func (s *Session) Local(path string) string { return Join(s.Dir, path) }

// Show spells a path, absolute or relative to the job file's folder, for a message.
func (s *Session) Show(path string) string {
	if rel, err := filepath.Rel(s.Dir, s.Local(path)); err == nil && filepath.IsLocal(rel) {
		path = rel
	}
	return Join(s.Shown, path)
}

// Join resolves path against dir, unless it is absolute.
func Join(dir, path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(dir, path)
}

// Getenv looks a variable up in the submitter's environment.
func (s *Session) Getenv(name string) (string, bool) {
	for _, entry := range s.Environ {
		if key, value, _ := strings.Cut(entry, "="); key == name {
			return value, true
		}
	}
	return "", false
}

// Spend counts work, in bytes of text handled. It fails once includes, macros or
// repetition have made a small file stand for more than any job can hold.
func (s *Session) Spend(at Pos, bytes int) error {
	s.work += bytes
	if s.work > maxWork {
		return at.Errorf("the job expands to too much text: split it, or write it as a gaggle job file with for")
	}
	return nil
}

// Warnf records a warning, once however often it is given.
func (s *Session) Warnf(at Pos, format string, args ...any) {
	text := at.String() + ": " + fmt.Sprintf(format, args...)
	if s.warned[text] {
		return
	}
	if len(s.warnings) == maxWarnings {
		s.dropped = true
		return
	}
	if s.warned == nil {
		s.warned = map[string]bool{}
	}
	s.warned[text] = true
	s.warnings = append(s.warnings, text)
}

// Warnings returns the warnings so far. It is never nil.
func (s *Session) Warnings() []string {
	out := append([]string{}, s.warnings...)
	if s.dropped {
		out = append(out, fmt.Sprintf("only the first %d warnings are shown", maxWarnings))
	}
	return out
}

// Missing reports something absent from this machine: an error, or only a warning in a dry run.
func (s *Session) Missing(at Pos, format string, args ...any) error {
	if !s.DryRun {
		return at.Errorf(format, args...)
	}
	s.Warnf(at, format, args...)
	return nil
}

// Read decodes a file that the line at names. If the file does not exist and
// this is a dry run, it warns and returns found == false.
func (s *Session) Read(at Pos, path string) (file File, found bool, err error) {
	local := s.Local(path)
	shown := s.Show(path)
	if file, ok := s.files[local]; ok {
		return file, true, nil
	}
	info, err := os.Stat(local)
	switch {
	case errors.Is(err, fs.ErrNotExist) && s.DryRun:
		s.Warnf(at, "%s does not exist, so the tasks shown are not the real ones", shown)
		return File{}, false, nil
	case errors.Is(err, fs.ErrNotExist):
		return File{}, false, at.Errorf("%s does not exist", shown)
	case err == nil && !info.Mode().IsRegular():
		return File{}, false, at.Errorf("%s is not a regular file", shown)
	}
	data, err := ReadBytes(local)
	if err != nil {
		return File{}, false, at.Errorf("%s: %w", shown, err)
	}
	s.bytes += len(data)
	if s.bytes > maxTotalBytes {
		return File{}, false, at.Errorf("the job's files hold more than %d MiB of text", maxTotalBytes>>20)
	}
	text, err := s.Decode(shown, data)
	if err != nil {
		return File{}, false, err
	}
	if s.files == nil {
		s.files = map[string]File{}
	}
	s.files[local] = File{Name: shown, Text: text}
	return s.files[local], true, nil
}

// Decode turns a file's bytes into UTF-8 text whose lines end in \n. It warns if it has to guess the encoding.
func (s *Session) Decode(name string, data []byte) (string, error) {
	file, err := textfile.Decoder{Warnf: s.Warnf}.Decode(name, data)
	return file.Text, err
}

// ReadBytes reads a file of bounded size. Its error does not repeat the path.
func ReadBytes(path string) ([]byte, error) {
	data, more, err := textfile.ReadPrefix(path, maxFileBytes)
	if more {
		return nil, fmt.Errorf("the file is larger than %d MiB", maxFileBytes>>20)
	}
	return data, Cause(err)
}

// Cause strips the operation and the path from a file system's error.
func Cause(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return e.Err
	}
	return err
}
