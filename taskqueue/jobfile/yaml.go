package jobfile

import (
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/native"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile/internal/source"
)

// YAML spells a job's name and steps as a job file. Unlike Loaded.YAML, it does not know where the job's files came from.
func YAML(job api.Job) ([]byte, error) { return native.Write(&source.Draft{Job: job}) }
