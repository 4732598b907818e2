package api

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
)

func jobPath(id int64) string { return "/v1/jobs/" + strconv.FormatInt(id, 10) }

// Submit queues a job whose Files are in the store already.
func (c *Client) Submit(ctx context.Context, s Submission) (Submitted, error) {
	return post[Submitted](ctx, c, "/v1/jobs", s)
}

// Jobs lists the caller's jobs, or every job for an admin.
func (c *Client) Jobs(ctx context.Context) ([]JobStatus, error) {
	return ask[[]JobStatus](ctx, c, http.MethodGet, "/v1/jobs")
}

// Job returns a job's status.
func (c *Client) Job(ctx context.Context, id int64) (JobStatus, error) {
	return ask[JobStatus](ctx, c, http.MethodGet, jobPath(id))
}

// Await returns a job's status as soon as it has ended, or else after wait, of
// which the queue grants a minute at most.
func (c *Client) Await(ctx context.Context, id int64, wait time.Duration) (JobStatus, error) {
	return ask[JobStatus](ctx, c, http.MethodGet, jobPath(id)+"?wait="+url.QueryEscape(wait.String()))
}

// TaskPage returns one page of a job's tasks.
func (c *Client) TaskPage(ctx context.Context, q TaskQuery) (TaskPage, error) {
	values := url.Values{"id": {q.String()}, "state": {string(q.State)}, "cursor": {strconv.Itoa(q.Cursor)}, "limit": {strconv.Itoa(q.Limit)}}
	values.Set("brief", strconv.FormatBool(q.Brief))
	return ask[TaskPage](ctx, c, http.MethodGet, "/v1/tasks?"+values.Encode())
}

// Tasks yields the tasks that a query selects, page after page. An error is the last thing yielded.
func (c *Client) Tasks(ctx context.Context, q TaskQuery) iter.Seq2[TaskStatus, error] {
	return func(yield func(TaskStatus, error) bool) {
		for {
			page, err := c.TaskPage(ctx, q)
			if err != nil {
				yield(TaskStatus{}, err)
				return
			}
			for _, task := range page.Tasks {
				if !yield(task, nil) {
					return
				}
			}
			q.Cursor = page.Next
			if q.Cursor == 0 {
				return
			}
		}
	}
}

// Control applies an Action to some tasks.
func (c *Client) Control(ctx context.Context, control Control) (Changed, error) {
	return post[Changed](ctx, c, "/v1/control", control)
}

// Why says what keeps the selected tasks from being done, as far as the queue knows.
func (c *Client) Why(ctx context.Context, s Selection) ([]Wait, error) {
	return ask[[]Wait](ctx, c, http.MethodGet, "/v1/why?id="+url.QueryEscape(s.String()))
}

// Tail returns what a running task has printed from an offset on. It waits some seconds if there is nothing yet.
func (c *Client) Tail(ctx context.Context, id TaskID, stderr bool, offset int64) (LogPart, error) {
	values := url.Values{"id": {id.String()}, "stderr": {strconv.FormatBool(stderr)}, "offset": {strconv.FormatInt(offset, 10)}}
	return ask[LogPart](ctx, c, http.MethodGet, "/v1/tail?"+values.Encode())
}

// Steer sends an admin's command: a drain, a ban, a pause or a user's weight.
func (c *Client) Steer(ctx context.Context, steer Steer) (Changed, error) {
	return post[Changed](ctx, c, "/v1/steer", steer)
}

// Shares lists the users' weights and past use.
func (c *Client) Shares(ctx context.Context) ([]Share, error) {
	return ask[[]Share](ctx, c, http.MethodGet, "/v1/shares")
}

// Storage returns the pool's storage, without its secrets.
func (c *Client) Storage(ctx context.Context) (StorageList, error) {
	return ask[StorageList](ctx, c, http.MethodGet, "/v1/storage")
}

// SetStorage replaces the pool's storage.
func (c *Client) SetStorage(ctx context.Context, list StorageList) error {
	_, err := post[Changed](ctx, c, "/v1/storage", list)
	return err
}

// Purge removes a job that has ended, and the stored files that only it used.
func (c *Client) Purge(ctx context.Context, id int64) (Changed, error) {
	return ask[Changed](ctx, c, http.MethodDelete, jobPath(id))
}

// Pilots lists the live pilots.
func (c *Client) Pilots(ctx context.Context) ([]PilotStatus, error) {
	return ask[[]PilotStatus](ctx, c, http.MethodGet, "/v1/pilots")
}

// Sites lists the sites that have live pilots or a factory, or that get no tasks.
func (c *Client) Sites(ctx context.Context) ([]SiteStatus, error) {
	return ask[[]SiteStatus](ctx, c, http.MethodGet, "/v1/sites")
}

// Usage lists what the caller's jobs took, or what all did for an admin.
func (c *Client) Usage(ctx context.Context) ([]Usage, error) {
	return ask[[]Usage](ctx, c, http.MethodGet, "/v1/usage")
}

// Demand lists the work that is ready to run. It takes an admin or a pilot token.
func (c *Client) Demand(ctx context.Context) ([]Demand, error) {
	return ask[[]Demand](ctx, c, http.MethodGet, "/v1/demand")
}

// ReportUnserved has the queue give these reasons, for the next two minutes, to whoever asks why the steps wait.
// An empty list withdraws all that were given with the same token.
func (c *Client) ReportUnserved(ctx context.Context, steps []Unserved) error {
	_, err := post[Changed](ctx, c, "/v1/demand/unserved", steps)
	return err
}

// ReportFactory tells the queue how a factory's sites stand. A queue of level 1 answers with status 404.
func (c *Client) ReportFactory(ctx context.Context, report FactoryReport) error {
	_, err := post[Changed](ctx, c, "/v1/sites/report", report)
	return err
}

// Queue describes the replicas.
func (c *Client) Queue(ctx context.Context) (QueueStatus, error) {
	return c.askQueue(ctx, http.MethodGet, "/v1/queue")
}

func (c *Client) askQueue(ctx context.Context, method, path string) (QueueStatus, error) {
	status, err := ask[QueueStatus](ctx, c, method, path)
	if err == nil {
		status.Level = max(status.Level, 1) // a leader that speaks only level 1 states none
	}
	return status, err
}

// AddReplica brings into the pool the new replica that is being served at an address.
func (c *Client) AddReplica(ctx context.Context, address string) (QueueStatus, error) {
	return c.askQueue(ctx, http.MethodPut, "/v1/queue/replicas/"+url.PathEscape(address))
}

// RemoveReplica takes a replica out of the pool.
func (c *Client) RemoveReplica(ctx context.Context, address string) (QueueStatus, error) {
	return c.askQueue(ctx, http.MethodDelete, "/v1/queue/replicas/"+url.PathEscape(address))
}

// Backup writes the pool's state and stored files. A backup is a secret.
// The queue refuses it, and names the files, if it cannot read all that its jobs refer to.
func (c *Client) Backup(ctx context.Context, w io.Writer) error {
	return c.backup(ctx, "/v1/queue/backup", w)
}

// PartialBackup is Backup that leaves out the stored files which cannot be read.
func (c *Client) PartialBackup(ctx context.Context, w io.Writer) error {
	return c.backup(ctx, "/v1/queue/backup?partial=true", w)
}

func (c *Client) backup(ctx context.Context, path string, w io.Writer) error {
	return c.do(ctx, request{method: http.MethodGet, path: path}, func(response *http.Response) error {
		_, err := io.Copy(w, response.Body)
		return err
	})
}

// Whoami returns what the client's token may do.
func (c *Client) Whoami(ctx context.Context) (Grant, error) {
	return ask[Grant](ctx, c, http.MethodGet, "/v1/whoami")
}

// CreateToken makes a token with the role, user, site and expiry of a grant. Its
// secret is made here and never sent.
func (c *Client) CreateToken(ctx context.Context, grant Grant) (Token, Grant, error) {
	queue, err := c.Queue(ctx)
	if err != nil {
		return Token{}, Grant{}, err
	}
	token := NewToken(nil, c.token.CA)
	for _, replica := range queue.Replicas {
		token.Replicas = append(token.Replicas, replica.Address)
	}
	hash := token.Hash()
	grant, err = post[Grant](ctx, c, "/v1/tokens", NewGrant{Grant: grant, SecretSHA256: hex.EncodeToString(hash[:])})
	return token, grant, err
}

// Tokens lists the pool's tokens.
func (c *Client) Tokens(ctx context.Context) ([]Grant, error) {
	return ask[[]Grant](ctx, c, http.MethodGet, "/v1/tokens")
}

// RevokeToken ends a token at once.
func (c *Client) RevokeToken(ctx context.Context, name string) error {
	_, err := ask[Changed](ctx, c, http.MethodDelete, "/v1/tokens/"+url.PathEscape(name))
	return err
}

// Join is a pilot's request for its site's masters.
func (c *Client) Join(ctx context.Context, r *JoinRequest) (*JoinResponse, error) {
	request := *r
	request.Level = version.Level
	return pilotCall[JoinResponse](ctx, c, "join", &request)
}

// Sync is a master's exchange with the queue.
func (c *Client) Sync(ctx context.Context, r *SyncRequest) (*SyncResponse, error) {
	return pilotCall[SyncResponse](ctx, c, "sync", r)
}

// AnswerTail is a pilot's answer to a Tail.
func (c *Client) AnswerTail(ctx context.Context, answer *TailAnswer) error {
	_, err := pilotCall[bool](ctx, c, "tail", answer)
	return err
}

// Needed says, for each task, whether another still needs its temp outputs.
func (c *Client) Needed(ctx context.Context, tasks []TaskID) ([]bool, error) {
	needed, err := pilotCall[[]bool](ctx, c, "needed", &tasks)
	if err != nil {
		return nil, err
	}
	if len(*needed) != len(tasks) {
		return nil, fmt.Errorf("the queue answered for %d of %d tasks", len(*needed), len(tasks))
	}
	return *needed, nil
}

func pilotCall[Out, In any](ctx context.Context, c *Client, name string, in *In) (*Out, error) {
	data, err := codec.Marshal(in)
	if err != nil {
		return nil, err
	}
	path := fmt.Sprintf("/v1/pilot/%s?protocol=%d", name, Protocol)
	out, err := decoded(ctx, c, withBytes(http.MethodPost, path, "application/cbor", data), codec.Unmarshal[Out])
	if err != nil {
		return nil, err
	}
	return &out, nil
}
