// Package api holds the types of the queue's HTTP interface and a client for it.
//
// A user submits a Job, follows it as a JobStatus and TaskStatus, and changes it with a Control.
// A site's master sends a SyncRequest, receives each Task in a Lease, and reports its Outcome.
// A Client makes all these calls with the rights of a Token.
package api

import "time"

// Limits on one job. The queue refuses a job that passes any of them.
const (
	MaxTasksPerJob  = 10_000_000
	MaxStepsPerJob  = 100_000
	MaxFilesPerTask = 100_000
	MaxJobBytes     = 64 << 20 // of a job encoded as JSON
)

// Job is what a user submits. Job files of every format are turned into it.
//
// A job has one tree of file names, shared by the files uploaded with it and
// the outputs of its tasks. Names use slashes and never leave that tree.
type Job struct {
	Name  string `json:"name,omitempty"`
	Steps []Step `json:"steps"`
	// Files were put in the queue's store before the job was submitted.
	Files []File `json:"files,omitempty"`
	// Environment names the one of Files that holds the submitter's environment, with a NUL byte
	// after each NAME=VALUE. Steps with Here run with it. It is not part of the job's tree.
	Environment string `json:"environment,omitempty" level:"2"`
	// OutputDir is where the job's owner wants its outputs unless told otherwise.
	OutputDir string `json:"output_dir,omitempty"`
}

// Step is a template for tasks: one for each combination of its axes.
//
// In the fields marked as templates, $var and ${var} stand for the task's value
// of a variable. A dollar sign that names none of the step's variables is text.
type Step struct {
	Name string `json:"name"`
	// Shell is a script for sh -c, or for the program on its #! line. Variables reach it through the environment only.
	Shell string `json:"shell,omitempty"`
	// Args (templates) is a program and its arguments, run with no shell.
	// A step has either Shell or Args.
	Args []string `json:"args,omitempty"`
	// For lists the axes. The last one varies fastest.
	For []Axis `json:"for,omitempty"`
	// Each and Split make the step's tasks while the job runs, for each
	// combination of For. A step has at most one of them.
	Each  *Each  `json:"each,omitempty"`
	Split *Split `json:"split,omitempty"`
	// Env (values are templates) is added to the task's environment.
	Env map[string]string `json:"env,omitempty"`

	Inputs  []Input  `json:"inputs,omitempty"`
	Outputs []Output `json:"outputs,omitempty"`
	// Collect (a template) is the folder of the job's tree that receives the new
	// files found at the top of the sandbox; "." is the tree's root. If it is
	// empty, a step that declares no outputs, or only Temp ones, uses STEP/INDEX.
	// Any other step then collects nothing.
	Collect string `json:"collect,omitempty"`
	// Stdin (a template) names a file in the sandbox, or an absolute path on the
	// pilot's node, to read standard input from.
	Stdin string `json:"stdin,omitempty"`
	// Stdout and Stderr (templates) are names in the job's tree that receive the
	// whole stream, even if the task fails. They may be the same name.
	Stdout string `json:"stdout,omitempty"`
	Stderr string `json:"stderr,omitempty"`
	// Dir (a template) is an absolute folder on a shared file system to run in,
	// instead of the sandbox.
	Dir string `json:"dir,omitempty"`
	// Container is the Apptainer or Podman image to run in.
	Container string `json:"container,omitempty"`
	// Here runs the tasks in Dir with the submitter's environment.
	Here bool `json:"here,omitempty" level:"2"`
	// Setup holds lines for a login shell, which run before the command and pass it what they export.
	Setup string `json:"setup,omitempty" level:"2"`

	// After names steps that must be wholly done first.
	After []string `json:"after,omitempty"`

	Needs Needs `json:"needs,omitzero"`
	// Requirements and Rank are ClassAd expressions: MY is the task, TARGET the pilot.
	Requirements string `json:"requirements,omitempty"`
	Rank         string `json:"rank,omitempty"`
	// RequireGPUs is a ClassAd expression that each of a task's GPUs must meet: MY is the task, TARGET the device.
	RequireGPUs string `json:"require_gpus,omitempty" level:"2"`
	// Attributes are ClassAd expressions added to MY.
	Attributes map[string]string `json:"attributes,omitempty"`
	// Sites limits where the tasks run. Empty means anywhere.
	Sites    []string `json:"sites,omitempty"`
	Priority int      `json:"priority,omitempty"`
	// Retries is how often a task runs again after a failure of its own.
	Retries int `json:"retries,omitempty"`
	// MaxRunning bounds how many tasks run at once; zero means no bound. Steps
	// of one job that name the same Group are counted together.
	MaxRunning int       `json:"max_running,omitempty"`
	Group      string    `json:"group,omitempty"`
	NotBefore  time.Time `json:"not_before,omitzero"`

	Adapt Adapt `json:"adapt,omitzero"`
}

// Class returns what the step's tasks are matched by, without its ID.
func (s *Step) Class(owner string) Class {
	class := Class{Owner: owner, Needs: s.Needs, Requirements: s.Requirements, Rank: s.Rank, Attributes: s.Attributes, Container: s.Container != ""}
	class.RequireGPUs = s.RequireGPUs
	if s.Here {
		class.Dir = s.Dir
	}
	return class
}

// Grows says whether the step's tasks are made while the job runs.
func (s *Step) Grows() bool { return s.Each != nil || s.Split != nil }

// Each makes a task for every file that earlier steps produce and that Glob (a
// template) matches, as soon as the file is committed. The task gets the file as
// an input, and its name as the variable Var.
type Each struct {
	Var  string `json:"var"`
	Glob string `json:"glob"`
}

// Split cuts a range into chunks that take each pilot about Target. A task gets
// its chunk's ends, both included, as the variables first and last.
type Split struct {
	Over   Range         `json:"over"`
	Target time.Duration `json:"target_ns"`
}

// Adapt says how a task copes with pilots that end, or turn out not to suit it.
type Adapt struct {
	// Checkpoint lists the files, folders and globs in the sandbox that are saved
	// while the task runs, and restored for its next attempt.
	Checkpoint []string `json:"checkpoint,omitempty"`
	// CheckpointExit, unless zero, is the exit code by which the task asks to be
	// checkpointed and started again.
	CheckpointExit int `json:"checkpoint_exit,omitempty"`
	// The task moves to another pilot if the progress that it reports grows by
	// less than MinProgress in any span of Per.
	MinProgress float64       `json:"min_progress,omitempty"`
	Per         time.Duration `json:"per_ns,omitempty"`
	// RankGain, unless zero, moves it to an idle pilot whose rank is higher by that much.
	RankGain float64 `json:"rank_gain,omitempty"`
	// A task that passes its memory limit runs again with twice as much, up to MaxMemoryBytes.
	MaxMemoryBytes int64 `json:"max_memory_bytes,omitempty"`
	// Backup lets an idle pilot run a second attempt of a straggler. The first to finish wins.
	Backup bool `json:"backup,omitempty"`
}

// Axis gives values to variables: either one variable that counts through
// Range, or several that take their values from each of Rows in turn.
type Axis struct {
	Vars  []string   `json:"vars"`
	Range *Range     `json:"range,omitempty"`
	Rows  [][]string `json:"rows,omitempty"`
}

// Range counts from First up to Last, both included, padding with zeros to Width digits.
type Range struct {
	First int64 `json:"first"`
	Last  int64 `json:"last"`
	Width int   `json:"width,omitempty"`
}

// Input says what to place in a task's sandbox.
type Input struct {
	// From (a template) is a URL, or a file, folder or glob in the job's tree. If
	// other steps declare outputs that match, the task waits for those tasks and
	// gets their files. Otherwise it gets the matching uploaded files.
	From string `json:"from"`
	// As (a template) is the place in the sandbox: the new name of a file or
	// folder ("." spills a folder's contents), or the folder that receives a
	// glob's matches under their last path elements. Empty keeps the names.
	As string `json:"as,omitempty"`
	// Steps, if set, replaces the search among declared outputs: the task waits
	// for all of these steps and takes whichever matching files they made, a
	// later step's before an earlier one's, and uploaded files last.
	Steps []string `json:"steps,omitempty"`
	// InPlace says that the step's Dir holds the input already, unless a task makes it. So it is not uploaded.
	InPlace bool `json:"in_place,omitempty" level:"2"`
}

// Output says what to keep from a task's sandbox.
type Output struct {
	// Name (a template) is a file, folder or glob in the sandbox.
	Name string `json:"name"`
	// As (a template) is the place in the job's tree, read like Input.As.
	As string `json:"as,omitempty"`
	// Optional lets the task succeed without it. A glob may always match nothing.
	Optional bool `json:"optional,omitempty"`
	// Temp keeps it on the site's pilots, unless they cannot reach one another. If it is
	// lost while a task needs it, its task runs again.
	Temp bool `json:"temp,omitempty"`
}

// Needs is what one task takes from its pilot while it runs.
type Needs struct {
	Cpus        int   `json:"cpus,omitempty"` // zero means one
	MemoryBytes int64 `json:"memory_bytes,omitempty"`
	DiskBytes   int64 `json:"disk_bytes,omitempty"`
	GPUs        int   `json:"gpus,omitempty"`
	// GPUShare, unless zero, is the fraction of its one GPU that the task takes. Other tasks may have the rest.
	GPUShare float64 `json:"gpu_share,omitempty" level:"2"`
	// Time is both the task's limit and the time that its pilot must have left.
	Time time.Duration `json:"time_ns,omitempty"`
	// Nodes, unless zero, is how many whole pilots the task takes. Each must offer all of the above.
	Nodes int `json:"nodes,omitempty" level:"2"`
	// Uses holds counted things: limits of the pool, or resources that its pilot must offer.
	Uses Amounts `json:"uses,omitempty" level:"2"`
}

// File is a named piece of content, or an empty folder.
type File struct {
	Name string `json:"name"`
	// CID names the content: CIDv1, raw, SHA-256, in base 32. A temp file's may hold a BLAKE3 sum.
	CID        string `json:"cid,omitempty"`
	Size       int64  `json:"size,omitempty"`
	Executable bool   `json:"executable,omitempty"`
	Folder     bool   `json:"folder,omitempty"`
	// Store names the Storage that holds an output; empty for the queue's own.
	Store string `json:"store,omitempty"`
	// Temp says that only later tasks need it. No storage holds it, unless it is Stored.
	Temp bool `json:"temp,omitempty"`
	// Stored says that a temp file is in storage until its job has ended, as its site's pilots could not all reach one another.
	Stored bool `json:"stored,omitempty" level:"2"`
}
