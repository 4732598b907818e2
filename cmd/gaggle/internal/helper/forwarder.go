package helper

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/await"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/diagnose"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Connect reads the credentials afresh, and returns a client and the function that closes it.
type Connect func() (*api.Client, func(), error)

// Forwarder passes the parent's plain HTTP requests to the queue through an api.Client. So the
// parent needs no code for certificates, leaders, retries, rate limits, proxies or logins.
// It answers 503 when the queue is unreachable. The routes under /client are its own.
type Forwarder struct {
	connect Connect

	mu sync.Mutex
	// queue is nil after an outage, since the pool may come back with another token file.
	queue      *api.Client
	closeQueue func()
}

// NewForwarder fails if there are no credentials, or if a personal pool is down.
func NewForwarder(connect Connect) (*Forwarder, error) {
	f := &Forwarder{connect: connect}
	_, err := f.client()
	return f, err
}

// Serve returns when the parent has gone or the context ends.
func (f *Forwarder) Serve(ctx context.Context, parent *Parent) error {
	routes := http.NewServeMux()
	routes.Handle("/v1/", f.handler(forward))
	routes.Handle("GET /client/why", f.handler(why))
	routes.Handle("GET /client/obstacles", f.handler(obstacles))
	server := &http.Server{Handler: routes, ReadHeaderTimeout: time.Hour}
	defer f.disconnect(nil)
	defer server.Close()
	defer context.AfterFunc(ctx, func() { parent.Close() })()
	if err := server.Serve(parent); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func (f *Forwarder) client() (*api.Client, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var err error
	if f.queue == nil {
		f.queue, f.closeQueue, err = f.connect()
	}
	return f.queue, err
}

// disconnect closes the current client if it is the given one, or if that is nil. Its calls under way go on.
func (f *Forwarder) disconnect(queue *api.Client) {
	f.mu.Lock()
	defer f.mu.Unlock()
	meant := queue == nil || queue == f.queue
	if meant && f.queue != nil {
		f.closeQueue()
		f.queue = nil
	}
}

func (f *Forwarder) handler(answer func(*api.Client, *http.Request) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		queue, err := f.client()
		if err != nil {
			refuse(w, http.StatusServiceUnavailable, err)
			return
		}
		request.Body = http.MaxBytesReader(w, request.Body, api.MaxJobBytes)
		body, err := answer(queue, request)
		refusal, refused := errors.AsType[*api.Error](err)
		switch {
		case err == nil:
			_, _ = w.Write(body) // the parent may have stopped waiting
		case errors.Is(err, api.ErrUnreachable):
			f.disconnect(queue)
			refuse(w, http.StatusServiceUnavailable, err)
		case refused:
			refuse(w, refusal.Status, err)
		default:
			refuse(w, http.StatusBadGateway, err)
		}
	}
}

func refuse(w http.ResponseWriter, status int, cause error) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(api.Error{Message: cause.Error()}) // the parent may have stopped waiting
}

func forward(queue *api.Client, request *http.Request) ([]byte, error) {
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return nil, &api.Error{Status: http.StatusBadRequest, Message: err.Error()}
	}
	return queue.Call(request.Context(), request.Method, request.URL.RequestURI(), request.Header.Get("Content-Type"), body)
}

func selectionOf(request *http.Request) (api.Selection, error) {
	selection, err := api.ParseSelection(request.URL.Query().Get("id"))
	if err != nil {
		return selection, &api.Error{Status: http.StatusBadRequest, Message: err.Error()}
	}
	return selection, nil
}

// why answers as `gaggle why` does.
func why(queue *api.Client, request *http.Request) ([]byte, error) {
	selection, err := selectionOf(request)
	if err != nil {
		return nil, err
	}
	waits, err := diagnose.Why(request.Context(), queue, selection)
	if err != nil {
		return nil, err
	}
	return json.Marshal(waits)
}

// obstacles lists what `gaggle wait` would tell of a job whose tasks wait for more than their turn.
func obstacles(queue *api.Client, request *http.Request) ([]byte, error) {
	selection, err := selectionOf(request)
	if err != nil {
		return nil, err
	}
	job, err := queue.Job(request.Context(), selection.Job)
	if err != nil {
		return nil, err
	}
	waits, err := await.Obstacles(request.Context(), queue, job)
	if err != nil {
		return nil, err
	}
	return json.Marshal(waits)
}
