package taskqueue

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/blobs"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/cluster"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	// maxSmallBody bounds every request but a job, a sync and a file.
	maxSmallBody = 1 << 20
	bodyTimeout  = 5 * time.Minute
	maxKeyBytes  = 256
)

var (
	errNoLeader = refuse(http.StatusServiceUnavailable, "the queue has no leader: a majority of its replicas must be up")
	errBusy     = refuse(http.StatusServiceUnavailable, "the queue is busy")
)

// call is one request whose token has been checked.
type call struct {
	server    *server
	scheduler *scheduler // nil on a follower
	writer    http.ResponseWriter
	request   *http.Request
	ctx       context.Context
	grant     api.Grant
	// scopes are those of an access token. They are nil for a token file, which no scope limits.
	scopes []string
	// atEnd is done in reverse order once the call has been served.
	atEnd []func()
}

func refuse(status int, format string, args ...any) error {
	return &api.Error{Status: status, Message: fmt.Sprintf(format, args...)}
}

var refusalStatus = map[state.RefusalKind]int{
	state.Invalid: http.StatusBadRequest, state.NotFound: http.StatusNotFound, state.Conflict: http.StatusConflict,
}

// errorStatus is searched in order.
var errorStatus = []struct {
	err    error
	status int
}{
	{cluster.ErrDiskFull, http.StatusInsufficientStorage},
	{blobs.ErrDiskFull, http.StatusInsufficientStorage},
	{cluster.ErrNotLeader, http.StatusServiceUnavailable},
	{cluster.ErrOutcomeUnknown, http.StatusServiceUnavailable},
	{cluster.ErrDamaged, http.StatusServiceUnavailable}, // the replica stops, and another may answer
	{blobs.ErrNoMajority, http.StatusServiceUnavailable},
	{context.Canceled, http.StatusServiceUnavailable},
	{context.DeadlineExceeded, http.StatusServiceUnavailable},
	{cluster.ErrTooLarge, http.StatusRequestEntityTooLarge},
	{cluster.ErrMembership, http.StatusConflict},
	{blobs.ErrBadName, http.StatusBadRequest},
	{blobs.ErrWrongBytes, http.StatusBadRequest},
	{blobs.ErrNotFound, http.StatusNotFound},
}

func statusOf(err error) int {
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		return refusal.Status
	}
	if refusal, ok := errors.AsType[*state.Refusal](err); ok {
		return refusalStatus[refusal.Kind]
	}
	for _, known := range errorStatus {
		if errors.Is(err, known.err) {
			return known.status
		}
	}
	return http.StatusInternalServerError
}

func (c *call) serve(r route) (err error) {
	defer pages.Catch(&err)
	return r.serve(c.server, c)
}

func (c *call) fail(err error) {
	status := statusOf(err)
	replica := c.server.replica
	switch leader := replica.Leader(); {
	case errors.Is(err, cluster.ErrNotLeader) && leader != "" && leader != replica.Self():
		status = http.StatusTemporaryRedirect
		c.writer.Header().Set("Location", "https://"+leader+c.request.URL.RequestURI())
	case errors.Is(err, cluster.ErrNotLeader):
		err = errNoLeader
		if full := replica.DiskFullError(); full != nil {
			err = fmt.Errorf("the queue has no leader: %w", full)
		}
	case status == http.StatusInternalServerError && c.ctx.Err() == nil:
		c.server.log.Error("a request failed", "route", c.request.Pattern, "cause", err)
	}
	c.writer.Header().Set("Content-Type", "application/json")
	c.writer.WriteHeader(status)
	_ = json.NewEncoder(c.writer).Encode(api.Error{Message: err.Error()}) // the client may have gone
}

// body reads the whole request, and refuses one past the limit before reading it if it can.
func (c *call) body(limit int64) ([]byte, error) {
	tooLarge := refuse(http.StatusRequestEntityTooLarge, "the request is larger than the limit of %d MiB", limit>>20)
	if c.request.ContentLength > limit {
		return nil, tooLarge
	}
	control := http.NewResponseController(c.writer)
	_ = control.SetReadDeadline(time.Now().Add(bodyTimeout)) // both protocols support it
	defer control.SetReadDeadline(time.Time{})               //nolint:errcheck // as above
	data, err := io.ReadAll(io.LimitReader(c.request.Body, limit+1))
	switch {
	case err != nil:
		return nil, refuse(http.StatusBadRequest, "reading the request: %v", err)
	case int64(len(data)) > limit:
		return nil, tooLarge
	}
	return data, nil
}

// parse reads a JSON request. An unknown field is an error, lest a wish be ignored in silence.
func parse[T any](c *call, limit int64) (value T, err error) {
	data, err := c.body(limit)
	if err != nil {
		return value, err
	}
	return decode[T](data)
}

func decode[T any](data []byte) (value T, err error) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&value)
	if err == nil {
		return value, nil
	}
	hint := ""
	if strings.Contains(err.Error(), "unknown field") {
		hint = "; if the client is newer than the queue, which is gaggle " + version.Build() + ", upgrade the queue to use that"
	}
	return value, refuse(http.StatusBadRequest, "the request is not the JSON that this route takes: %v%s", err, hint)
}

func reply[T any](c *call, value T) error {
	c.writer.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(c.writer).Encode(value) // the client may have gone
	return nil
}

// show replies with something read from the state.
func show[T any](c *call, look func(*state.State) T) error {
	var value T
	c.server.machine.read(func(st *state.State) { value = look(st) })
	return reply(c, value)
}

// propose logs a command on the caller's behalf, once however often the request is repeated.
func (c *call) propose(command state.Command) (state.Result, error) {
	key := c.request.Header.Get("Idempotency-Key")
	if len(key) > maxKeyBytes {
		return state.Result{}, refuse(http.StatusBadRequest, "the Idempotency-Key is longer than %d bytes", maxKeyBytes)
	}
	command.Request = c.requestID()
	return c.server.propose(c.ctx, &command)
}

// requestID is the same for all repeats of a request. It is empty if the caller gave no key.
func (c *call) requestID() string {
	key := c.request.Header.Get("Idempotency-Key")
	if key == "" {
		return ""
	}
	return c.grant.User + " " + c.request.Pattern + " " + key
}

// change commits a command and replies with how much it changed.
func (c *call) change(command state.Command) error {
	result, err := c.propose(command)
	if err != nil {
		return err
	}
	return reply(c, api.Changed{Count: result.Count})
}

// number reads a whole number that is zero if it is left out.
func number(name, text string) (int64, error) {
	if text == "" {
		return 0, nil
	}
	n, err := strconv.ParseInt(text, 10, 64)
	if err != nil || n < 0 {
		return 0, refuse(http.StatusBadRequest, "%s must be a whole number, not %.40q", name, text)
	}
	return n, nil
}
