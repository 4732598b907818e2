package transfer

import (
	"context"
	"path"
	"reflect"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Listing holds the files of a job, by their names in a results folder.
type Listing struct {
	// Clashes are the names that stand for different files. Only one of each is written.
	Clashes []Clash

	job api.JobStatus
	// stopping are the tasks whose pilots have yet to deliver their logs.
	stopping []api.TaskID
	// files has the logs even if they were not asked for, to tell whether those in a folder are current.
	files map[string]result
	logs  bool
}

// Clash is a name under which two tasks returned different files, or a task a file in place of a log.
type Clash struct {
	Name       string
	Kept, Lost api.TaskID
	LostIsLog  bool
}

// result is a file, and the task that it is from.
type result struct {
	api.File
	task     api.TaskID
	finished time.Time
	isLog    bool
}

// List finds a job's outputs, and with logs also those as logs/STEP/INDEX.out and .err.
// Of two outputs with one name, that of the task that ended later stands.
// It waits for the logs of tasks that were stopped, and warns if they do not come.
func List(ctx context.Context, queue *api.Client, job api.JobStatus, logs bool, warn func(string)) (*Listing, error) {
	listing, err := listNow(ctx, queue, job, logs)
	if err != nil || len(listing.stopping) == 0 {
		return listing, err
	}
	if err := await.Stopped(ctx, queue, listing.stopping, warn); err != nil {
		return nil, err
	}
	return listNow(ctx, queue, job, logs)
}

// MayBeStale is false only if the job is done, and has not changed since it was listed.
// A retry or a rejection while the files were listed may have left some of them out.
func (l *Listing) MayBeStale(ctx context.Context, queue *api.Client) (bool, error) {
	now, err := queue.Job(ctx, l.job.ID)
	if err != nil {
		return false, err
	}
	return now.State != api.JobDone || !reflect.DeepEqual(now.Finished, l.job.Finished), nil
}

func listNow(ctx context.Context, queue *api.Client, job api.JobStatus, logs bool) (*Listing, error) {
	l := &Listing{job: job, files: map[string]result{}, logs: logs}
	var logFiles []result
	for task, err := range queue.Tasks(ctx, api.TaskQuery{Selection: api.Selection{Job: job.ID}, Brief: true}) {
		if err != nil {
			return nil, err
		}
		if task.Stopping {
			l.stopping = append(l.stopping, task.ID)
		}
		for _, file := range task.Outputs {
			if !file.Temp && task.Finished != nil {
				l.add(result{File: file, task: task.ID, finished: *task.Finished})
			}
		}
		logFiles = appendLog(logFiles, task.ID, ".out", task.Stdout)
		logFiles = appendLog(logFiles, task.ID, ".err", task.Stderr)
	}
	for _, log := range logFiles {
		l.add(log)
	}
	return l, nil
}

func appendLog(list []result, task api.TaskID, suffix, cid string) []result {
	if cid == "" {
		return list
	}
	name := path.Join("logs", task.Step, strconv.Itoa(task.Index)+suffix)
	return append(list, result{File: api.File{Name: name, CID: cid}, task: task, isLog: true})
}

func (l *Listing) add(file result) {
	other, taken := l.files[file.Name]
	if !taken {
		l.files[file.Name] = file
		return
	}
	kept := file
	lost := other
	if file.isLog || file.finished.Before(other.finished) {
		kept = other
		lost = file
	}
	l.files[file.Name] = kept
	if kept.CID != lost.CID && l.wants(lost) {
		l.Clashes = append(l.Clashes, Clash{Name: file.Name, Kept: kept.task, Lost: lost.task, LostIsLog: lost.isLog})
	}
}

func (l *Listing) wants(file result) bool { return l.logs || !file.isLog }
