package api

import (
	"fmt"
	"strconv"
	"strings"
)

// TaskID names a task. It reads and prints as JOB/STEP/INDEX.
type TaskID struct {
	Job   int64  `cbor:"Job"`
	Step  string `cbor:"Step"`
	Index int    `cbor:"Index"`
}

func (id TaskID) String() string {
	return strconv.FormatInt(id.Job, 10) + "/" + id.Step + "/" + strconv.Itoa(id.Index)
}

// Selection selects just this task.
func (id TaskID) Selection() Selection {
	return Selection{Job: id.Job, Step: id.Step, Indexes: &Range{First: int64(id.Index), Last: int64(id.Index)}}
}

// MarshalText implements encoding.TextMarshaler.
func (id TaskID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *TaskID) UnmarshalText(text []byte) error {
	s, err := ParseSelection(string(text))
	if err != nil {
		return err
	}
	if s.Indexes == nil || s.Indexes.First != s.Indexes.Last {
		return fmt.Errorf("%q is not one task: write JOB/STEP/INDEX, such as 7/main/0", text)
	}
	*id = TaskID{Job: s.Job, Step: s.Step, Index: int(s.Indexes.First)}
	return nil
}

// Selection is a job, one of its steps, or some tasks of one step.
type Selection struct {
	Job     int64  `json:"job"`
	Step    string `json:"step,omitempty"`    // empty for every step
	Indexes *Range `json:"indexes,omitempty"` // nil for every task
}

// ParseSelection reads JOB, JOB/STEP, JOB/STEP/INDEX or JOB/STEP/FIRST..LAST.
func ParseSelection(text string) (Selection, error) {
	bad := fmt.Errorf("%q is not an id: write JOB, JOB/STEP, JOB/STEP/INDEX or JOB/STEP/10..20, where JOB is a number", text)
	parts := strings.Split(text, "/")
	job, err := strconv.ParseInt(parts[0], 10, 64)
	if err != nil || job < 0 || len(parts) > 3 {
		return Selection{}, bad
	}
	s := Selection{Job: job}
	if len(parts) > 1 {
		s.Step = parts[1]
		if s.Step == "" {
			return Selection{}, bad
		}
	}
	if len(parts) > 2 {
		from, to, isRange := strings.Cut(parts[2], "..")
		if !isRange {
			to = from
		}
		first, err := strconv.ParseInt(from, 10, 64)
		if err != nil || first < 0 {
			return Selection{}, bad
		}
		last, err := strconv.ParseInt(to, 10, 64)
		if err != nil || last < first {
			return Selection{}, bad
		}
		s.Indexes = &Range{First: first, Last: last}
	}
	return s, nil
}

func (s Selection) String() string {
	text := strconv.FormatInt(s.Job, 10)
	if s.Step != "" {
		text += "/" + s.Step
	}
	if r := s.Indexes; r != nil {
		text += "/" + strconv.FormatInt(r.First, 10)
		if r.Last != r.First {
			text += ".." + strconv.FormatInt(r.Last, 10)
		}
	}
	return text
}

// Task is one task of a step with its variables filled in: all that a pilot
// needs to run it. Its fields mean what those of Step do.
type Task struct {
	ID   TaskID   `json:"id"`
	Argv []string `json:"argv"`
	// Env holds NAME=VALUE for the task's variables, then for the step's Env.
	Env       []string     `json:"env,omitempty"`
	Inputs    []TaskInput  `json:"inputs,omitempty"`
	Outputs   []TaskOutput `json:"outputs,omitempty"`
	Collect   string       `json:"collect,omitempty"` // empty collects nothing
	Stdin     string       `json:"stdin,omitempty"`
	Stdout    string       `json:"stdout,omitempty"`
	Stderr    string       `json:"stderr,omitempty"`
	Dir       string       `json:"dir,omitempty"`
	Container string       `json:"container,omitempty"`
	Adapt     Adapt        `json:"adapt,omitzero"`
	Here      bool         `json:"here,omitempty" level:"2"`
	Setup     string       `json:"setup,omitempty" level:"2"`
	// Environment is the file that the job's Environment names, if the task runs with it.
	Environment *File `json:"environment,omitempty" level:"2"`
	// SoleReader says that no other task reads the temp files that this one does.
	SoleReader bool `json:"sole_reader,omitempty"`
	// StoreTemp has its temp outputs put in storage, since the site's pilots cannot all reach one another.
	StoreTemp bool `json:"store_temp,omitempty" level:"2"`
	// StorageVersion tells a pilot whether its copy of the pool's storage list is current.
	StorageVersion int64 `json:"storage_version,omitempty"`
}

// MaxTaskBytes bounds the Size of a task.
const MaxTaskBytes = 32 << 20

// Size is a little more than the task's length on the wire.
func (t *Task) Size() int {
	size := 256 + len(t.Collect) + len(t.Stdin) + len(t.Stdout) + len(t.Stderr) + len(t.Dir) + len(t.Container)
	size += len(t.Setup)
	if t.Environment != nil {
		size += len(t.Environment.Name) + 200
	}
	for _, text := range t.Argv {
		size += len(text) + 8
	}
	for _, text := range t.Env {
		size += len(text) + 8
	}
	for _, name := range t.Adapt.Checkpoint {
		size += len(name) + 8
	}
	for _, input := range t.Inputs {
		size += len(input.Name) + len(input.URL) + 200
	}
	for _, output := range t.Outputs {
		size += len(output.Name) + len(output.As) + 50
	}
	return size
}

// TaskInput is one file to place in the sandbox under its Name. It has a CID,
// has a URL, or is an empty folder.
type TaskInput struct {
	File
	URL string `json:"url,omitempty"`
	// Producer is the pilot that made the file, if a task did. It may still hold it.
	Producer PilotID `json:"producer,omitempty"`
	// Restored says that it is from the task's checkpoint, and so no input to the user.
	Restored bool `json:"restored,omitempty"`
}

// TaskOutput is an Output with its variables filled in.
type TaskOutput struct {
	Output
	// Glob says that Name is a pattern of github.com/bmatcuk/doublestar, not a plain name.
	Glob bool `json:"glob,omitempty"`
}

// PilotID is a pilot's libp2p peer id as text. Pilots are ordered by it.
type PilotID string
