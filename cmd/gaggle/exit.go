package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Exit statuses.
const (
	exitJobFailed   = 1
	exitBadInput    = 2
	exitQueue       = 3
	exitTimeout     = 4
	exitInterrupted = 130
)

// exitError ends the program with a status. Its message may be empty.
type exitError struct {
	status  int
	message string
}

func (e exitError) Error() string { return e.message }

func exitStatus(err error) int {
	if e, ok := errors.AsType[exitError](err); ok {
		return e.status
	}
	if errors.Is(err, context.Canceled) {
		return exitInterrupted
	}
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		switch refusal.Status {
		case http.StatusBadRequest, http.StatusNotFound, http.StatusRequestEntityTooLarge:
			return exitBadInput
		}
		return exitQueue
	}
	if errors.Is(err, api.ErrUnreachable) {
		return exitQueue
	}
	return exitBadInput
}

// jobOutcome is the error with which a command ends unless its job is done, or may yet be.
func jobOutcome(job api.JobStatus) error {
	maySucceed := job.State == api.JobActive && job.Tasks.Failed+job.Tasks.Cancelled == 0
	if job.State == api.JobDone || maySucceed {
		return nil
	}
	return exitError{status: exitJobFailed}
}
