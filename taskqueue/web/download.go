package web

import (
	"fmt"
	"mime"
	"net/http"
	"path"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// download sends one output of a task. The request names the task and the output, never a CID or an owner,
// so it reaches only the results of jobs that the token may see.
func (d *Dashboard) download(w http.ResponseWriter, r *http.Request) {
	owner, file, err := d.findOutput(r)
	if err != nil {
		refuse(w, err)
		return
	}
	out := &attachment{response: w, name: path.Base(file.Name)}
	err = d.queue.Download(r.Context(), owner, file, out)
	switch {
	case err == nil:
		out.begin() // the file may be empty
	case out.begun:
		panic(http.ErrAbortHandler) // the status has been sent, so only a broken stream can tell the browser
	default:
		refuse(w, err)
	}
}

func (d *Dashboard) findOutput(r *http.Request) (owner string, file api.File, err error) {
	id, err := taskID(r)
	if err != nil {
		return "", file, err
	}
	page, err := d.queue.TaskPage(r.Context(), api.TaskQuery{Selection: id.Selection(), Brief: true})
	if err != nil {
		return "", file, err
	}
	name := r.FormValue("name")
	outputs := page.Tasks[0].Outputs // the queue refuses a task that is not there
	i := slices.IndexFunc(outputs, func(f api.File) bool { return f.Name == name && !f.Folder && !f.Temp })
	if i < 0 {
		return "", file, &api.Error{Status: http.StatusNotFound, Message: fmt.Sprintf("task %s has returned no file %.200q", id, name)}
	}
	job, err := d.queue.Job(r.Context(), id.Job)
	return job.Owner, outputs[i], err
}

// attachment is a response that a browser saves, and never shows or runs. It states
// no length, since a browser would then keep a file whose last byte fails the check of its CID.
type attachment struct {
	response http.ResponseWriter
	name     string
	begun    bool
}

func (a *attachment) begin() {
	if a.begun {
		return
	}
	a.begun = true
	header := a.response.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": a.name}))
	header.Set("Content-Security-Policy", "default-src 'none'; sandbox")
}

func (a *attachment) Write(data []byte) (int, error) {
	a.begin()
	return a.response.Write(data)
}
