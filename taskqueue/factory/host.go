package factory

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/config"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/policy"
)

const (
	// quietPoll is how often a host with no jobs is listed, and the longest back-off after an error.
	quietPoll = 5 * time.Minute
	// lostAfter is how many lists must lack a job whose log has no end. Both may lag.
	lostAfter = 3
	// maxBatch bounds the ids in one command, and the logs read at once.
	maxBatch = 500
)

// job is a batch job that has not been seen to end.
type job struct {
	Tag       string       `json:"tag"`
	ID        string       `json:"id,omitempty"` // from the first list that shows it
	State     policy.State `json:"state"`
	Submitted time.Time    `json:"submitted"`
	Cancelled bool         `json:"cancelled,omitempty"`

	detail string // the batch system's own word for its state
	missed int    // the lists in a row that have lacked it
	// answer is what the batch system said when it took the job.
	answer string
	// obstacle says what to change, if the job cannot start as it is.
	obstacle string
	// started is when a list first showed it running, and joined says that its pilot has been in the pool.
	started time.Time
	joined  bool
}

// host is a batch.Target with its jobs. One goroutine at a time uses it.
type host struct {
	*batch.Target
	site    *config.Site
	factory *factory
	attrs   []any        // name it in logs
	gateway *siteGateway // nil if its site has none

	jobs map[string]*job
	// ended holds the jobs of whose end the policy has yet to hear.
	ended []policy.Job
	// strays counts the lists that have shown a tag's files but not its job.
	strays map[string]int

	listedAt time.Time
	// errors counts the lists that failed in a row.
	errors   int
	failedAt time.Time // when a pilot last failed here

	// Each of these says what last went wrong, until that has worked again.
	listProblem, submitProblem, pilotProblem string
}

// trouble returns the key under which notices keeps one kind of this host's errors.
func (h *host) trouble(kind string) string { return kind + " " + h.site.Name + " " + h.Host }

func (h *host) with(attrs ...any) []any { return slices.Concat(h.attrs, attrs) }

func (h *host) reachable() bool { return !h.listedAt.IsZero() && h.errors == 0 }

// due says whether to list the jobs. A batch system that has none of ours is asked only seldom.
func (h *host) due(now time.Time) bool {
	interval := backoff.Doubling{First: h.site.Poll, Max: max(quietPoll, h.site.Poll)}.Delay(h.errors)
	if h.errors == 0 && len(h.jobs)+len(h.strays) == 0 {
		interval = max(interval, quietPoll)
	}
	return now.Sub(h.listedAt) >= interval
}

// poll brings the jobs up to date, and clears away the files of those that ended.
func (h *host) poll(ctx context.Context, now time.Time) {
	h.listedAt = now
	listing, err := h.List(ctx)
	if err == nil {
		err = h.collect(ctx, h.update(now, listing), listing.Files)
	}
	if err == nil {
		h.errors = 0
		h.listProblem = ""
		h.factory.notices.clear(h.trouble("list"), "the site answers again", h.attrs...)
	} else if ctx.Err() == nil {
		h.errors++
		h.listProblem = "the factory cannot list the site's jobs: " + err.Error()
		h.factory.notices.raise(h.trouble("list"), err.Error(), "cannot list the site's jobs; it gets no pilots until that works", h.attrs...)
	}
}

// update returns the tags of the jobs that the batch system no longer has.
func (h *host) update(now time.Time, listing batch.Listing) (missing []string) {
	live := map[string]bool{}
	for _, entry := range listing.Jobs {
		j := h.jobs[entry.Tag]
		if j == nil && entry.State == "" {
			continue
		} else if j == nil {
			j = &job{Tag: entry.Tag, Submitted: now}
			h.jobs[j.Tag] = j
			h.factory.log.Info("found a pilot that was not on record", h.with("job", entry.ID, "tag", j.Tag)...)
		}
		j.ID = entry.ID
		j.detail = entry.Detail
		h.noteObstacle(j, entry.Obstacle)
		if entry.State == policy.Running {
			j.started = cmp.Or(j.started, now)
		}
		if entry.State != "" {
			j.State = entry.State
			j.missed = 0
			live[j.Tag] = true
		}
	}
	for _, tag := range slices.Sorted(maps.Keys(h.jobs)) {
		if !live[tag] && len(missing) < maxBatch {
			h.jobs[tag].missed++
			missing = append(missing, tag)
		}
	}
	return missing
}

// collect ends the missing jobs that are known to be over, and removes the files that no job needs.
func (h *host) collect(ctx context.Context, missing, files []string) error {
	var done []string
	strays := map[string]int{}
	for _, tag := range files {
		if h.jobs[tag] != nil {
			continue
		}
		// A submission that failed or was interrupted may yet show as a job.
		strays[tag] = h.strays[tag] + 1
		if strays[tag] >= lostAfter {
			done = append(done, tag)
			delete(strays, tag)
		}
	}
	h.strays = strays
	if len(missing) > 0 {
		logs, err := h.Logs(ctx, missing)
		if err != nil {
			return err
		}
		for _, tag := range missing {
			j := h.jobs[tag]
			_, _, exited := logs[tag].Exit()
			cancelledUnstarted := j.Cancelled && j.State != policy.Running
			if exited || cancelledUnstarted || j.missed >= lostAfter {
				h.end(j, logs[tag])
				done = append(done, tag)
			}
		}
	}
	if len(done) == 0 {
		return nil
	}
	return h.Remove(ctx, done)
}

func (h *host) end(j *job, log batch.Log) {
	delete(h.jobs, j.Tag)
	status, _, exited := log.Exit()
	j.State = policy.Failed
	if exited && status == 0 {
		j.State = policy.Clean
	}
	h.ended = append(h.ended, h.view(j))
	if j.State == policy.Clean && !j.Cancelled {
		h.noteJoined(j)
	}
	if j.State == policy.Clean || j.Cancelled || h.isOutdated(j) {
		h.factory.log.Info("a pilot has ended", h.with("job", j.ID, "tag", j.Tag)...)
		return
	}
	h.failedAt = h.listedAt
	cause := h.failure(j, log)
	h.pilotProblem = fmt.Sprintf("batch job %s has failed: %s", j.shownID(), cause)
	attrs := h.with("job", j.shownID())
	if name := h.site.Name + ".failed.log"; log != "" && h.factory.writeFile(name, []byte(log)) == nil {
		path := filepath.Join(h.factory.folder.dir, name)
		attrs = append(attrs, "log", path)
		h.pilotProblem += " (its log is " + path + ")"
	}
	h.factory.notices.raise(h.trouble("pilot"), cause, "a pilot has failed", attrs...)
}

func (h *host) view(j *job) policy.Job {
	return policy.Job{Tag: j.Tag, Site: h.site.Name, State: j.State, Submitted: j.Submitted}
}

// submit stops at the first refusal: the rest would fare no better.
func (h *host) submit(ctx context.Context, now time.Time, count int) {
	for range count {
		j := &job{Tag: h.NewTag(), State: policy.Queued, Submitted: now}
		answer, err := h.Submit(ctx, j.Tag)
		if ctx.Err() != nil {
			return
		} else if err != nil {
			j.State = policy.Refused
			h.failedAt = now
			h.submitProblem = "the last submission was refused: " + err.Error()
			h.strays[j.Tag] = 0
			h.ended = append(h.ended, h.view(j))
			h.factory.notices.raise(h.trouble("submit"), err.Error(), "cannot submit a pilot; trying again after growing pauses", h.attrs...)
			return
		}
		if why := h.Unasked(); why != "" {
			h.factory.notices.raise(h.trouble("request"), why, "a request was left out", h.attrs...)
		}
		j.answer = answer
		h.jobs[j.Tag] = j
		h.submitProblem = ""
		h.factory.notices.clear(h.trouble("submit"), "the site takes pilots again", h.attrs...)
		h.factory.log.Info("submitted a pilot", h.with("job", answer, "tag", j.Tag)...)
	}
}

// cancel acts only on jobs that the latest list showed: an older id may be another's by now.
func (h *host) cancel(ctx context.Context, now time.Time, reasons map[string]string) {
	if !h.listedAt.Equal(now) {
		h.poll(ctx, now)
	}
	if !h.reachable() {
		return
	}
	var ids []string
	for _, tag := range slices.Sorted(maps.Keys(reasons)) {
		j := h.jobs[tag]
		if j == nil || j.ID == "" || j.missed > 0 {
			continue
		}
		if !j.Cancelled && j.State == policy.Stuck && !h.isOutdated(j) {
			h.failedAt = now
			h.pilotProblem = fmt.Sprintf("batch job %s was cancelled, as the batch system cannot run it: %s", j.ID, j.detail)
			h.factory.notices.raise(h.trouble("pilot"), j.detail, "cancelling a pilot that the batch system cannot run", h.with("job", j.ID)...)
		} else if !j.Cancelled {
			h.factory.log.Info("cancelling a pilot", h.with("job", j.ID, "state", j.detail, "reason", reasons[tag])...)
		}
		if !j.Cancelled && j.isLate(now) {
			h.failedAt = now
			h.pilotProblem = j.lateness(now) + ", and was cancelled"
		}
		j.Cancelled = true
		ids = append(ids, j.ID)
	}
	for some := range slices.Chunk(ids, maxBatch) {
		if err := h.Cancel(ctx, some); err != nil && ctx.Err() == nil {
			h.factory.notices.raise(h.trouble("cancel"), err.Error(), "cannot cancel some pilots; they may just have ended", h.attrs...)
		}
	}
}
