// Package jobfile turns job files of every format into one job type.
//
// It reads gaggle's own job file, HTCondor submit files, DAGMan files and JDL,
// and tells them apart by content. Errors and warnings read file:line: cause.
package jobfile

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"github.com/gaggle-sched/gaggle/internal/units"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/graph"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// Options changes how a job is loaded.
type Options struct {
	// DryRun makes a missing local file a warning. Such a job must not be submitted.
	DryRun bool
	// Environ is the environment that a submit file can read, and that steps with Here
	// run with, as NAME=VALUE. Nil means that of this process.
	Environ []string
}

// Loaded is a checked job, ready to be submitted once its files are stored.
type Loaded struct {
	// Job lacks only the CIDs of its Files. Its OutputDir is absolute or empty.
	Job api.Job
	// Paths holds the local path of each entry of Job.Files. Entries with Folder
	// set are empty folders, which have no content to store. The path of the job's
	// Environment can be opened only by this process.
	Paths []string
	// Warnings is never nil.
	Warnings []string

	draft *source.Draft
	graph *graph.Graph
}

// Load reads a job file of any format and finds the local files that it needs.
func Load(path string, opts Options) (*Loaded, error) {
	data, err := source.ReadBytes(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	dir := filepath.Dir(path)
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() || path == "/dev/stdin" {
		dir = "." // a pipe has no folder of its own
	}
	s, err := newSession(dir, opts)
	if err != nil {
		return nil, err
	}
	text, err := s.Decode(path, data)
	if err != nil {
		return nil, err
	}
	draft, err := parserFor(text)(s, source.File{Name: path, Text: text})
	if err != nil {
		return nil, err
	}
	if draft.Job.Name == "" {
		draft.Job.Name = defaultName(strings.TrimSuffix(path, filepath.Ext(path)))
	}
	return finish(s, draft)
}

func defaultName(path string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, fmt.Sprintf("%.200s", filepath.Base(path)))
}

func newSession(dir string, opts Options) (*source.Session, error) {
	s := &source.Session{Shown: dir, DryRun: opts.DryRun, Environ: opts.Environ, Now: time.Now()}
	if s.Environ == nil {
		s.Environ = os.Environ()
	}
	absolute, err := filepath.Abs(dir)
	if err == nil {
		s.Dir, err = filepath.EvalSymlinks(absolute)
	}
	return s, err
}

// finish finds a draft's files and checks the whole job.
func finish(s *source.Session, written *source.Draft) (*Loaded, error) {
	d, err := resolveFolders(s, written)
	if err != nil {
		return nil, err
	}
	wanted, err := graph.Uploads(&d.Job)
	if err != nil {
		return nil, locate(d, err)
	}
	l := &Loaded{Job: d.Job, draft: written}
	if l.Job.Files, l.Paths, err = findUploads(s, d, wanted); err != nil {
		return nil, err
	}
	if err := l.addEnvironment(s); err != nil {
		return nil, err
	}
	if l.Job.OutputDir != "" {
		l.Job.OutputDir = s.Local(l.Job.OutputDir)
	}
	// A file's number stands in for its CID, so that a clash of names shows.
	numbered := l.Job
	numbered.Files = nil
	for i, f := range l.Job.Files {
		if !f.Folder {
			f.CID = fmt.Sprint(i)
		}
		numbered.Files = append(numbered.Files, f)
	}
	if l.graph, err = graph.Draft(&numbered); err != nil {
		return nil, locate(d, err)
	}
	if err := l.checkTasks(s); err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(l.Job)
	cidBytes := len(`"cid":"",`) + len(api.CID([32]byte{}))
	if err == nil && len(encoded)+cidBytes*len(l.Paths) > api.MaxJobBytes {
		err = fmt.Errorf("the job is larger than %d MiB: split it, or pack many small files in an archive", api.MaxJobBytes>>20)
	}
	if err != nil {
		return nil, d.Top.Start.Errorf("%w", err)
	}
	l.Warnings = s.Warnings()
	return l, nil
}

// locate gives a graph's error its file and line.
func locate(d *source.Draft, err error) error {
	e, ok := errors.AsType[*graph.Error](err)
	if !ok {
		return err
	}
	return d.At(e.Step, e.Key, e.Item).Errorf("%w", err)
}

// YAML returns the job as a gaggle job file that, saved in the same folder as
// the original, gives the same tasks.
func (l *Loaded) YAML() ([]byte, error) { return native.Write(l.draft) }

// ParseSize reads a size such as 512M, 2GB or 1.5 GiB. Every unit is a power of
// 1024, as batch systems mean it. A number other than 0 needs a unit.
func ParseSize(text string) (int64, error) { return units.Size(text, 0) }

// ParseDuration reads a duration such as 90s, 2h30m, 1d or 02:30:00. A number
// other than 0 needs a unit.
func ParseDuration(text string) (time.Duration, error) { return units.Duration(text) }
