package taskqueue

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const maxAwait = time.Minute

func (s *server) submit(c *call) error {
	submit, err := c.checkSubmission()
	if err != nil {
		return err
	}
	if len(submit.Key) > maxKeyBytes {
		return refuse(http.StatusBadRequest, "the key is longer than %d bytes", maxKeyBytes)
	}
	s.machine.read(func(st *state.State) { err = st.CheckInputs(submit) })
	if err != nil {
		return err
	}
	// The files must be in the submitter's own store, so knowing a CID gives no access to another user's file.
	var cids []string
	for _, file := range submit.Job.Files {
		if file.Store != "" || file.Temp || file.Stored {
			return refuse(http.StatusBadRequest, "file %q: a job's own files are in the queue's store, and are not temp", file.Name)
		}
		if !file.Folder {
			cids = append(cids, file.CID)
		}
	}
	defer s.files.Claim()()
	missing, err := s.files.Missing(c.ctx, submit.Owner, cids)
	if err != nil {
		return err
	}
	if len(missing) > 0 {
		file := submit.Job.Files[slices.IndexFunc(submit.Job.Files, func(f api.File) bool { return f.CID == missing[0] })]
		return refuse(http.StatusBadRequest, "file %q is not in the store: upload it before submitting", file.Name)
	}
	result, err := c.admitJob(submit)
	if err != nil {
		return err
	}
	return reply(c, api.Submitted{ID: result.Job, Repeat: result.Repeat})
}

func (s *server) listJobs(c *call) error {
	return show(c, func(st *state.State) []api.JobStatus { return st.Jobs(c.visibleOwner()) })
}

func (c *call) pathJob() (int64, error) {
	id, err := number("a job", c.request.PathValue("job"))
	if err == nil {
		err = c.job(id)
	}
	return id, err
}

func (s *server) showJob(c *call) error {
	id, err := c.pathJob()
	if err != nil {
		return err
	}
	wait, err := time.ParseDuration(cmp.Or(c.request.URL.Query().Get("wait"), "0"))
	if err != nil {
		return refuse(http.StatusBadRequest, "wait must be a duration such as 30s")
	}
	timeout := time.NewTimer(min(wait, maxAwait))
	defer timeout.Stop()
	waiting := wait > 0
	for {
		var job api.JobStatus
		changed := s.machine.read(func(st *state.State) {
			job, err = st.Summary(id)
			if err != nil {
				return
			}
			if !waiting || job.State != api.JobActive {
				job, err = st.Job(id)
				waiting = false
			}
		})
		if err != nil {
			return err
		}
		if !waiting {
			return reply(c, job)
		}
		select {
		case <-changed:
		case <-timeout.C:
			waiting = false
		case <-c.scheduler.ended:
			return cluster.ErrNotLeader
		case <-c.ctx.Done():
			return c.ctx.Err()
		}
	}
}

// selection reads the id parameter, and checks that the caller may see its job.
func (c *call) selection() (api.Selection, error) {
	selection, err := api.ParseSelection(c.request.URL.Query().Get("id"))
	if err != nil {
		return selection, refuse(http.StatusBadRequest, "%v", err)
	}
	err = c.job(selection.Job)
	return selection, err
}

func (s *server) listTasks(c *call) error {
	selection, err := c.selection()
	if err != nil {
		return err
	}
	values := c.request.URL.Query()
	cursor, cursorErr := number("cursor", values.Get("cursor"))
	limit, limitErr := number("limit", values.Get("limit"))
	if err := cmp.Or(cursorErr, limitErr); err != nil {
		return err
	}
	var page api.TaskPage
	s.machine.read(func(st *state.State) {
		page, err = st.TasksFor(c.grant.User, api.TaskQuery{
			Selection: selection, State: api.TaskState(values.Get("state")), Cursor: int(cursor), Limit: int(limit), Brief: values.Get("brief") == "true",
		})
	})
	if err != nil {
		return err
	}
	return reply(c, page)
}

func (s *server) why(c *call) error {
	selection, err := c.selection()
	if err != nil {
		return err
	}
	var waits []api.Wait
	var hasPilots bool
	s.machine.read(func(st *state.State) {
		waits, err = st.Why(selection, time.Now())
		hasPilots = st.HasPilots()
	})
	if err != nil {
		return err
	}
	s.unserved.explain(waits, hasPilots)
	return reply(c, waits)
}

func (s *server) shares(c *call) error {
	return show(c, func(st *state.State) []api.Share { return st.Shares(time.Now()) })
}

func (s *server) control(c *call) error {
	control, err := parse[api.Control](c, maxSmallBody)
	if err != nil {
		return err
	}
	if err := c.mayControl(control.Action); err != nil {
		return err
	}
	if err := c.job(control.Job); err != nil {
		return err
	}
	return c.change(state.Command{Control: &control})
}

func (s *server) purge(c *call) error {
	id, err := c.pathJob()
	// The job is gone also when this is the repeat of a purge that worked. The log knows which.
	alreadyPurged := statusOf(err) == http.StatusNotFound && s.purged(id)
	if err != nil && !alreadyPurged {
		return err
	}
	defer s.files.ExcludeClaims()()
	return c.change(state.Command{Purge: &id})
}

func (s *server) purged(id int64) (purged bool) {
	s.machine.read(func(st *state.State) { purged = st.Purged(id) })
	return purged
}

func (s *server) usage(c *call) error {
	return show(c, func(st *state.State) []api.Usage { return st.Usage(c.visibleOwner()) })
}
