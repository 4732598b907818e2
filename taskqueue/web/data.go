package web

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/matcher"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Bounds on what one answer holds, whatever the size of the pool.
const (
	pageRows        = 50
	maxSteps        = 300
	maxFiles        = 100
	maxControlBytes = 4096
)

// addData adds what the page may ask. It is no proxy: tokens, backups and uploaded files are out of its reach.
func (d *Dashboard) addData(mux *http.ServeMux) {
	mux.Handle("GET /data/overview", answer(d.overview))
	mux.Handle("GET /data/job", answer(d.job))
	mux.Handle("GET /data/tasks", answer(d.tasks))
	mux.Handle("GET /data/why", answer(d.why))
	mux.Handle("GET /data/tail", answer(d.tail))
	mux.Handle("GET /data/log", answer(d.log))
	mux.Handle("GET /data/definition", answer(d.definition))
	mux.Handle("GET /data/timeline", answer(d.timeline))
	mux.Handle("GET /data/pilot", answer(d.pilot))
	mux.HandleFunc("GET /data/output", d.download)
	mux.Handle("GET /data/pool", answer(d.pool))
	mux.Handle("GET /data/whoami", answer(func(r *http.Request) (api.Grant, error) { return d.queue.Whoami(r.Context()) }))
	mux.Handle("POST /data/control", http.MaxBytesHandler(answer(d.control), maxControlBytes))
}

func answer[T any](find func(*http.Request) (T, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		value, err := find(r)
		if err != nil {
			refuse(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(value) // the browser may have gone
	})
}

func refuse(w http.ResponseWriter, err error) {
	refusal, ok := errors.AsType[*api.Error](err)
	if !ok {
		refusal = &api.Error{Status: http.StatusBadGateway, Message: err.Error()}
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(refusal.Status)
	_ = json.NewEncoder(w).Encode(refusal) // the browser may have gone
}

func badRequest(err error) error {
	return &api.Error{Status: http.StatusBadRequest, Message: err.Error()}
}

func selection(r *http.Request) (api.Selection, error) {
	s, err := api.ParseSelection(r.FormValue("id"))
	if err != nil {
		return s, badRequest(err)
	}
	return s, nil
}

func taskID(r *http.Request) (id api.TaskID, err error) {
	if err := id.UnmarshalText([]byte(r.FormValue("id"))); err != nil {
		return id, badRequest(err)
	}
	return id, nil
}

// number reads a parameter that is zero unless it is a positive number.
func number(r *http.Request, name string) int {
	n, _ := strconv.Atoi(r.FormValue(name))
	return max(n, 0)
}

// rows is one page of a list.
type rows[T any] struct {
	Rows  []T `json:"rows"`
	From  int `json:"from"`
	Total int `json:"total"`
	Size  int `json:"size"`
}

// pageOf returns the page that the request names of the items that hold every word of its search.
func pageOf[T any](r *http.Request, all []T, text func(*T) string) rows[T] {
	words := strings.Fields(strings.ToLower(r.FormValue("search")))
	p := rows[T]{Rows: []T{}, From: number(r, "from"), Size: pageRows}
	for i := range all {
		if slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(strings.ToLower(text(&all[i])), word) }) {
			continue
		}
		p.Total++
		if p.Total > p.From && len(p.Rows) < pageRows {
			p.Rows = append(p.Rows, all[i])
		}
	}
	return p
}

type overview struct {
	Jobs    rows[api.JobStatus]   `json:"jobs"`
	Tasks   map[api.TaskState]int `json:"tasks"`
	Sites   []api.SiteStatus      `json:"sites"`
	Queue   api.QueueStatus       `json:"queue"`
	Samples []sample              `json:"samples"`
}

func (d *Dashboard) overview(r *http.Request) (o overview, err error) {
	v, err := d.watcher.look(r.Context())
	if err != nil {
		return o, err
	}
	o = overview{Tasks: map[api.TaskState]int{}, Sites: v.sites, Queue: v.queue, Samples: d.watcher.samples()}
	var active, ended []api.JobStatus
	for _, job := range slices.Backward(v.jobs) {
		for state, n := range job.Tasks.All() {
			o.Tasks[state] += n
		}
		if job.State == api.JobActive {
			active = append(active, job)
		} else {
			ended = append(ended, job)
		}
	}
	o.Jobs = pageOf(r, append(active, ended...), func(j *api.JobStatus) string { return fmt.Sprintln(j.ID, j.Name, j.Owner, j.State) })
	return o, nil
}

type jobView struct {
	api.JobStatus
	StepCount int `json:"step_count"`
	// Sites is set if any task waits for a pilot.
	Sites []api.SiteStatus `json:"sites,omitempty"`
}

func (d *Dashboard) job(r *http.Request) (jobView, error) {
	s, err := selection(r)
	if err != nil {
		return jobView{}, err
	}
	job, err := d.queue.Job(r.Context(), s.Job)
	if err != nil {
		return jobView{}, err
	}
	count := len(job.Steps)
	if count > maxSteps {
		// Steps with failed tasks come first, and then those with running ones.
		need := func(s api.StepStatus) int { return 2*min(s.Tasks.Failed, 1) + min(s.Tasks.Running, 1) }
		slices.SortStableFunc(job.Steps, func(a, b api.StepStatus) int { return need(b) - need(a) })
		job.Steps = job.Steps[:maxSteps]
	}
	shown := jobView{JobStatus: job, StepCount: count}
	if job.Tasks.Ready > 0 {
		shown.Sites, err = d.queue.Sites(r.Context())
	}
	return shown, err
}

func (d *Dashboard) tasks(r *http.Request) (api.TaskPage, error) {
	s, err := selection(r)
	if err != nil {
		return api.TaskPage{}, err
	}
	page, err := d.queue.TaskPage(r.Context(), api.TaskQuery{Selection: s, State: api.TaskState(r.FormValue("state")), Cursor: number(r, "cursor"), Limit: pageRows})
	for i := range page.Tasks {
		task := &page.Tasks[i]
		task.Outputs = task.Outputs[:min(len(task.Outputs), maxFiles)]
		task.Checkpoint = nil
	}
	return page, err
}

func (d *Dashboard) why(r *http.Request) ([]api.Wait, error) {
	s, err := selection(r)
	if err != nil {
		return nil, err
	}
	waits, err := d.queue.Why(r.Context(), s)
	if err != nil || !slices.ContainsFunc(waits, func(w api.Wait) bool { return w.Cause == api.CausePilot }) {
		return waits, err
	}
	v, err := d.watcher.look(r.Context())
	if err != nil {
		return nil, err
	}
	pilots, err := d.queue.Pilots(r.Context())
	for i := range waits {
		waits[i] = matcher.Explain(waits[i], pilots, v.sites, time.Now())
	}
	return waits, err
}

func (d *Dashboard) tail(r *http.Request) (api.LogPart, error) {
	id, err := taskID(r)
	if err != nil {
		return api.LogPart{}, err
	}
	return d.queue.Tail(r.Context(), id, r.FormValue("stream") == "stderr", int64(number(r, "offset")))
}

// log returns the stored log of an attempt that has ended.
func (d *Dashboard) log(r *http.Request) (api.LogPart, error) {
	part := api.LogPart{Attempt: number(r, "attempt")}
	id, err := taskID(r)
	if err != nil {
		return part, err
	}
	page, err := d.queue.TaskPage(r.Context(), api.TaskQuery{Selection: id.Selection(), Brief: true})
	if err != nil {
		return part, err
	}
	var file api.File
	for _, task := range page.Tasks {
		for _, attempt := range append(task.Earlier, task.Attempt) {
			if attempt.Number != part.Attempt {
				continue
			}
			switch r.FormValue("stream") {
			case "stdout":
				file.CID = attempt.Stdout
			case "stderr":
				file.CID = attempt.Stderr
			}
		}
	}
	if file.CID == "" {
		return part, nil
	}
	job, err := d.queue.Job(r.Context(), id.Job)
	if err != nil {
		return part, err
	}
	var text bytes.Buffer
	err = d.queue.Download(r.Context(), job.Owner, file, &text)
	part.Data = text.Bytes()
	return part, err
}

type poolView struct {
	Sites  []api.SiteStatus      `json:"sites"`
	Pilots rows[api.PilotStatus] `json:"pilots"`
	Queue  api.QueueStatus       `json:"queue"`
	Shares []api.Share           `json:"shares"`
}

func (d *Dashboard) pool(r *http.Request) (p poolView, err error) {
	v, err := d.watcher.look(r.Context())
	if err != nil {
		return p, err
	}
	pilots, err := d.queue.Pilots(r.Context())
	if err != nil {
		return p, err
	}
	p = poolView{Sites: v.sites, Queue: v.queue}
	p.Pilots = pageOf(r, pilots, func(p *api.PilotStatus) string { return fmt.Sprintln(p.ID, p.Site, p.Host) })
	p.Shares, err = d.queue.Shares(r.Context())
	return p, err
}

func (d *Dashboard) control(r *http.Request) (api.Changed, error) {
	var control api.Control
	err := json.NewDecoder(r.Body).Decode(&control)
	if err != nil {
		return api.Changed{}, badRequest(err)
	}
	if control.Selection, err = selection(r); err != nil {
		return api.Changed{}, err
	}
	return d.queue.Control(r.Context(), control)
}
