package transfer

import (
	"context"
	"errors"
	"net/http"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Submit uploads a job's files, whose content is at the path of the same index, and queues the job.
// If the queue refuses either, it has the files deleted that no other job refers to.
func Submit(ctx context.Context, queue *api.Client, submission api.Submission, paths []string, meter Meter) (submitted api.Submitted, err error) {
	for range 2 {
		err = Upload(ctx, queue, submission.Job.Files, paths, meter)
		if err != nil {
			break
		}
		submitted, err = queue.Submit(ctx, submission)
		if !lostFiles(ctx, queue, &submission.Job, err) {
			break
		}
	}
	if _, refused := errors.AsType[*api.Error](err); refused {
		_ = queue.Discard(ctx, api.Own, cidsOf(&submission.Job)) // the queue deletes them after a day in any case
	}
	return submitted, err
}

// lostFiles says whether a job was refused because a purge, or the refusal of another job, has just taken some of its files.
func lostFiles(ctx context.Context, queue *api.Client, job *api.Job, err error) bool {
	if refusal, refused := errors.AsType[*api.Error](err); !refused || refusal.Status != http.StatusBadRequest {
		return false
	}
	missing, _ := queue.Missing(ctx, api.Own, cidsOf(job)) // the refusal is what the user needs to hear
	return len(missing) > 0
}

func cidsOf(job *api.Job) (cids []string) {
	for _, file := range job.Files {
		if file.CID != "" {
			cids = append(cids, file.CID)
		}
	}
	return cids
}
