package api

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/proxy"
	"github.com/gaggle-sched/gaggle/internal/retryafter"
)

const (
	// defaultPatience is longer than a change of leader.
	defaultPatience  = 10 * time.Second
	handshakeTimeout = 3 * time.Second
	maxRetryPause    = 250 * time.Millisecond
	// maxResponseBytes bounds any answer but a file.
	maxResponseBytes = 1 << 30
)

// ErrUnreachable means that no replica could serve a request in time. A request
// that changes something may yet take effect.
var ErrUnreachable = errors.New("the queue is unreachable")

// Error is the queue's refusal of a request, and the body of such a response.
type Error struct {
	Status  int    `json:"-"` // the HTTP status
	Message string `json:"error"`
}

func (e *Error) Error() string { return e.Message }

// Client calls a pool's queue. It finds the leader, and repeats a request
// through a change of leader without its taking effect twice. It learns of new
// replicas from the leader's answers. It is safe for concurrent use.
type Client struct {
	// Patience is how long a call keeps trying while no replica serves it. Set it before the first call.
	Patience time.Duration
	// AccessToken, if set before the first call, gives what is sent in place of the token's secret.
	AccessToken AccessTokenSource
	// Via, if set, lists the addresses of gateways, through one of which every connection passes. Without
	// it the client uses the proxy that HTTPS_PROXY names, or else the direct route. Set it before the first call.
	Via []string

	token  Token
	http   *http.Client
	dialer func() *proxy.Dialer

	mu       sync.Mutex
	replicas []string // the first is the one to try
	members  []string // as the leader last named them; nil until it has
	local    net.IP

	pauses retryafter.Pauses
}

// NewClient returns a client of the token's pool. It connects when first used.
func NewClient(token Token) *Client {
	c := &Client{Patience: defaultPatience, token: token, replicas: slices.Clone(token.Replicas)}
	c.dialer = sync.OnceValue(func() *proxy.Dialer {
		// A personal pool's queue is inside the cluster.
		return &proxy.Dialer{Gateways: c.Via, DirectFirst: token.Personal, Handshake: c.handshake}
	})
	c.http = &http.Client{
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		Transport: &http.Transport{
			DialTLSContext: c.dial, ForceAttemptHTTP2: true, IdleConnTimeout: 15 * time.Second, DisableCompression: true,
			// Pings find out a replica that is frozen or cut off, which a long poll would not.
			HTTP2: &http.HTTP2Config{SendPingTimeout: 2 * time.Second, PingTimeout: 3 * time.Second},
		},
	}
	return c
}

func (c *Client) dial(ctx context.Context, _, address string) (net.Conn, error) {
	conn, err := c.dialer().Dial(ctx, address)
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.local = conn.LocalAddr().(*net.TCPAddr).IP
	}
	return conn, err
}

// handshake secures a connection to a replica, whichever route it has taken.
func (c *Client) handshake(ctx context.Context, conn net.Conn, address string) (net.Conn, error) {
	config := c.token.tlsConfig()
	config.NextProtos = []string{"h2", "http/1.1"}
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(address) // it has just been dialled
	}
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	secure := tls.Client(conn, config)
	err := secure.HandshakeContext(ctx)
	if !errors.Is(err, context.DeadlineExceeded) {
		return secure, err
	}
	// A replica that is too busy to answer has been reached all the same.
	c.mu.Lock()
	defer c.mu.Unlock()
	c.local = conn.LocalAddr().(*net.TCPAddr).IP
	return nil, errors.New("TLS handshake timeout")
}

// LocalIP is the address from which the client last reached a replica; nil before it has.
func (c *Client) LocalIP() net.IP {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.local
}

// Close drops the client's idle connections.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// request is one call, which may be sent several times.
type request struct {
	method, path string
	header       http.Header
	// body gives the content afresh for each try.
	body func() (io.Reader, error)
	size int64
	// accessToken, if set, replaces the token's secret.
	accessToken string
}

// do sends a request until a replica serves it, and has read take in the response.
// An error of read's that wraps errRetryable leads to another try.
func (c *Client) do(ctx context.Context, r request, read func(*http.Response) error) error {
	id := rand.Text()
	var failingSince time.Time
	full := map[string]bool{}
	for try := 1; ; try++ {
		address, known := c.replica()
		leader, err := c.tryWhenAllowed(ctx, address, id, r, read)
		if ctx.Err() != nil && err != nil {
			return context.Cause(ctx)
		}
		// One full disk stops nothing while a majority has room.
		if refusal, ok := errors.AsType[*Error](err); ok && refusal.Status == http.StatusInsufficientStorage {
			full[address] = true
			patient := try <= known || time.Since(failingSince) < c.Patience
			if patient && len(full) <= c.poolSize()/2 {
				err = retryable{errors.New(refusal.Message)}
			}
		}
		if !errors.Is(err, errRetryable) {
			return err
		}
		c.tryNext(address, leader)
		if try == 1 {
			failingSince = time.Now()
		}
		// Another pool may have taken the address of a former replica.
		wrongPool := errors.Is(err, ErrWrongPool) && !c.isFormerReplica(address)
		givingUp := wrongPool || time.Since(failingSince) >= c.Patience
		if try > known && givingUp {
			if errors.Is(err, ErrUnreachable) {
				return errors.Unwrap(err) // it is the access token's issuer that is away
			}
			return fmt.Errorf("%w: %s: %w", ErrUnreachable, address, errors.Unwrap(err))
		}
		// It pauses once it has tried every replica, but follows a few redirects at once.
		followsRedirect := leader != "" && try <= 2*known
		if try >= known && !followsRedirect {
			_ = backoff.Sleep(ctx, min(time.Duration(try)*20*time.Millisecond, maxRetryPause)) // the next try reports why the context ended
		}
	}
}

var errRetryable = errors.New("try again")

// retryable is a failure that another try may not meet.
type retryable struct{ cause error }

func (r retryable) Error() string      { return r.cause.Error() }
func (r retryable) Unwrap() error      { return r.cause }
func (r retryable) Is(kind error) bool { return kind == errRetryable }

func (c *Client) try(ctx context.Context, address, id string, r request, read func(*http.Response) error) (leader string, err error) {
	var body io.Reader
	if r.body != nil {
		if body, err = r.body(); err != nil {
			return "", err
		}
	}
	out, err := http.NewRequestWithContext(ctx, r.method, "https://"+address+r.path, body)
	if err != nil {
		return "", err
	}
	if r.header != nil {
		out.Header = r.header.Clone()
	}
	out.ContentLength = r.size
	out.Header.Set("Authorization", "Bearer "+cmp.Or(r.accessToken, c.token.Secret))
	if r.method != http.MethodGet {
		out.Header.Set("Idempotency-Key", id)
	}
	response, err := c.http.Do(out)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return "", retryable{failure.Err}
	} else if err != nil {
		return "", retryable{err}
	}
	defer func() { response.Body.Close() }() // read may take the body for itself
	if members := response.Header.Get("Gaggle-Replicas"); members != "" {
		c.setMembers(strings.Split(members, ","))
	}
	c.notePause(address, response)
	if response.StatusCode < 300 {
		return "", read(response)
	}
	refusal := &Error{Status: response.StatusCode}
	if json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(refusal) != nil || refusal.Message == "" {
		refusal.Message = address + " answered " + response.Status
	}
	switch response.StatusCode {
	case http.StatusTemporaryRedirect:
		if location, err := response.Location(); err == nil {
			leader = location.Host
		}
		return leader, retryable{errors.New(refusal.Message)}
	case http.StatusServiceUnavailable:
		return "", retryable{errors.New(refusal.Message)}
	}
	return "", refusal
}

func withBytes(method, path, contentType string, data []byte) request {
	return request{
		method: method, path: path, header: http.Header{"Content-Type": {contentType}}, size: int64(len(data)),
		body: func() (io.Reader, error) { return bytes.NewReader(data), nil },
	}
}

// decoded sends a request and decodes the whole of its response.
func decoded[Out any](ctx context.Context, c *Client, r request, decode func([]byte, *Out) error) (out Out, err error) {
	err = c.do(ctx, r, func(response *http.Response) error {
		data, err := io.ReadAll(io.LimitReader(response.Body, maxResponseBytes))
		if err != nil {
			return retryable{err}
		}
		return decode(data, &out)
	})
	return out, err
}

func fromJSON[Out any](data []byte, out *Out) error { return json.Unmarshal(data, out) }

func ask[Out any](ctx context.Context, c *Client, method, path string) (Out, error) {
	return decoded(ctx, c, request{method: method, path: path}, fromJSON[Out])
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (out Out, err error) {
	data, err := json.Marshal(in)
	if err != nil {
		return out, err
	}
	if len(data) > MaxJobBytes {
		return out, &Error{Status: http.StatusRequestEntityTooLarge, Message: fmt.Sprintf("the request takes %d MiB, and the limit is %d MiB", len(data)>>20, MaxJobBytes>>20)}
	}
	return decoded(ctx, c, withBytes(http.MethodPost, path, "application/json", data), fromJSON[Out])
}
