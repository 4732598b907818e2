package storage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"sync"

	"github.com/gaggle-sched/gaggle/internal/retryafter"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// web is an HTTP server, which must speak WebDAV to take outputs.
type web struct {
	config    api.Storage
	prefix    *url.URL
	transport *transport
	// made holds the folders known to exist, one for each user.
	made sync.Map
}

type request struct {
	method string
	url    *url.URL
	header http.Header
	body   *io.SectionReader
	// fromUser says that a user chose the URL.
	fromUser bool
}

func asHTTP(u *url.URL) *url.URL {
	u.Scheme = strings.Replace(u.Scheme, "dav", "http", 1)
	return u
}

func (w *web) urlOf(name string) *url.URL { return asHTTP(w.prefix.JoinPath(name)) }

// do follows redirects itself: net/http would turn a PUT into a GET, and hand
// the token to any path, port or subdomain of the host.
func (w *web) do(ctx context.Context, r request) (*http.Response, error) {
	const maxRedirects = 10
	sent, err := readToken(w.config)
	if err != nil {
		return nil, err
	}
	cert, err := clientCertificate(w.config)
	if err != nil {
		return nil, err
	}
	hidden := sent.value
	for range maxRedirects {
		response, err := w.send(ctx, r, sent.value, cert)
		if errors.Is(err, retryafter.ErrBusy) {
			return nil, err
		}
		if err != nil {
			return nil, errors.New(quote(err.Error(), hidden))
		}
		status := response.StatusCode
		if status/100 == 2 {
			return response, nil
		}
		response.Body.Close()
		next, err := response.Location()
		if err != nil || !slices.Contains([]int{301, 302, 303, 307, 308}, status) {
			return nil, statusError(status, sent)
		}
		if next.Scheme != "https" && next.Scheme != "http" {
			return nil, fmt.Errorf("%w: the server redirects from %s to %.20q", ErrDenied, r.url.Scheme, next.Scheme)
		}
		if r.fromUser && strings.Contains(strings.ToLower(next.Path)+"/", "/"+api.OutputsFolder+"/") {
			return nil, fmt.Errorf("%w: the server redirects into %s", ErrDenied, api.OutputsFolder)
		}
		// After a redirect to a host that is not trusted, no credential is ever sent again.
		if !w.trusts(r, next) {
			sent = token{}
			cert = nil
		}
		r.url = next
	}
	return nil, fmt.Errorf("the server redirected %d times", maxRedirects)
}

// trusts says whether credentials may follow a redirect.
func (w *web) trusts(from request, to *url.URL) bool {
	if from.url.Scheme == "https" && to.Scheme != "https" {
		return false
	}
	// Serves refuses the outputs' folder, so it is asked about a folder beside that.
	beside := strings.Replace(to.EscapedPath(), "/"+api.OutputsFolder+"/", "/-/", 1)
	if _, ok := w.config.Serves(to.Scheme + "://" + to.Host + beside); ok {
		return true
	}
	return slices.ContainsFunc(w.config.TrustedHosts, func(pattern string) bool {
		pattern = strings.ToLower(pattern)
		withPort, _ := path.Match(pattern, strings.ToLower(to.Host))
		anyPort, _ := path.Match(pattern, strings.ToLower(to.Hostname()))
		return withPort || anyPort
	})
}

func (w *web) send(ctx context.Context, r request, token string, cert *certificate) (*http.Response, error) {
	out, err := http.NewRequestWithContext(ctx, r.method, r.url.String(), nil)
	if err != nil {
		return nil, err
	}
	for name, values := range r.header {
		out.Header[name] = values
	}
	out.Header.Set("User-Agent", "gaggle")
	out.Header.Set("Accept-Encoding", "identity")
	// A proxy must ask the server whether its copy is current. With no-cache, Squid would fetch it all again.
	out.Header.Set("Cache-Control", "max-age=0")
	if token != "" {
		out.Header.Set("Authorization", "Bearer "+token)
	}
	if r.body != nil && r.body.Size() > 0 {
		out.GetBody = func() (io.ReadCloser, error) {
			return io.NopCloser(io.NewSectionReader(r.body, 0, r.body.Size())), nil
		}
		out.Body, _ = out.GetBody()
		out.ContentLength = r.body.Size()
		// A front end such as dCache's redirects to a data server before it takes the body.
		out.Header.Set("Expect", "100-continue")
	}
	return w.transport.roundTrip(out, cert)
}

// call is do for requests whose answer has no body of use.
func (w *web) call(ctx context.Context, r request) (length int64, err error) {
	response, err := w.do(ctx, r)
	if err != nil {
		return 0, err
	}
	discardBody(response)
	if status := response.StatusCode; status == http.StatusMultiStatus || status == http.StatusAccepted && r.method != http.MethodDelete {
		return 0, fmt.Errorf("the server did not complete %s (HTTP %d)", r.method, status)
	}
	return response.ContentLength, nil
}

// statusError sorts the failure of a request that was sent with a token, which may be empty.
func statusError(status int, sent token) error {
	text := fmt.Sprintf("HTTP %d %s", status, http.StatusText(status))
	switch status {
	case http.StatusNotFound, http.StatusGone:
		return fmt.Errorf("%w (%s)", ErrNotFound, text)
	case http.StatusUnauthorized:
		return sent.refused(text)
	case http.StatusForbidden:
		return sent.denied(text)
	case http.StatusMethodNotAllowed, http.StatusRequestEntityTooLarge, http.StatusUnavailableForLegalReasons:
		return fmt.Errorf("%w (%s)", ErrDenied, text)
	case http.StatusRequestedRangeNotSatisfiable:
		return errShort
	}
	return errors.New(text)
}

func (w *web) open(ctx context.Context, at place, offset int64) (*stream, error) {
	r := request{method: http.MethodGet, header: http.Header{}, fromUser: at.url != ""}
	if r.fromUser {
		u, err := url.Parse(at.url)
		if err != nil {
			return nil, err
		}
		u.RawQuery = strings.ReplaceAll(u.RawQuery, " ", "%20")
		r.url = asHTTP(u)
	} else {
		r.url = w.urlOf(at.name)
	}
	if offset > 0 {
		r.header.Set("Range", fmt.Sprintf("bytes=%d-", offset))
	}
	response, err := w.do(ctx, r)
	if err != nil {
		return nil, err
	}
	if status := response.StatusCode; status == http.StatusAccepted {
		response.Body.Close()
		return nil, fmt.Errorf("the file is not ready yet (HTTP %d)", status)
	}
	return httpStream(response.Body, response.Header, offset)
}

// httpStream reads from an answer's header which bytes of which version it holds.
func httpStream(body io.ReadCloser, header http.Header, offset int64) (*stream, error) {
	s := &stream{ReadCloser: body}
	size := header.Get("Content-Length")
	if span := header.Get("Content-Range"); span != "" {
		var last, total int64
		_, err := fmt.Sscanf(span, "bytes %d-%d/%d", &s.start, &last, &total)
		coversRest := s.start >= 0 && s.start <= offset && last == total-1
		if err != nil || !coversRest {
			body.Close()
			return nil, fmt.Errorf("asked for the bytes from %d, the server sent %.60q", offset, span)
		}
		size = fmt.Sprint(total)
	}
	// Many servers make the tag from the time stamp, so it too needs a settled file.
	tag := header.Get("ETag")
	stamp := header.Get("Last-Modified")
	modified, err1 := http.ParseTime(stamp)
	now, err2 := http.ParseTime(header.Get("Date"))
	isSettled := err1 == nil && err2 == nil && now.Sub(modified) >= settled
	isStrongTag := tag != "" && len(tag) < 256 && !strings.HasPrefix(tag, "W/")
	if isSettled && isStrongTag {
		s.version = tag + stamp + size
	}
	return s, nil
}

func (w *web) has(ctx context.Context, name string, size int64) (bool, error) {
	length, err := w.call(ctx, request{method: http.MethodHead, url: w.urlOf(name)})
	return err == nil && length == size, err
}

// put goes by way of another name, since many servers show a file while it arrives.
func (w *web) put(ctx context.Context, name string, content *io.SectionReader) error {
	dir := path.Dir(name)
	part := partName(name)
	if _, ok := w.made.Load(dir); !ok {
		// Servers differ in how they say that a folder exists. If it does not, PUT fails.
		for _, folder := range []string{path.Dir(dir), dir} {
			_, _ = w.call(ctx, request{method: "MKCOL", url: w.urlOf(folder + "/")})
		}
	}
	_, err := w.call(ctx, request{method: http.MethodPut, url: w.urlOf(part), body: content})
	if err == nil {
		header := http.Header{"Destination": {w.urlOf(name).String()}, "Overwrite": {"T"}}
		_, err = w.call(ctx, request{method: "MOVE", url: w.urlOf(part), header: header})
	}
	if err == nil {
		w.made.Store(dir, true)
		return nil
	}
	w.made.Delete(dir)
	discard(ctx, w, part)
	// Storage that never overwrites refuses the slower of two writers.
	if there, _ := w.has(ctx, name, content.Size()); there {
		return nil
	}
	return writeError(err)
}

func (w *web) remove(ctx context.Context, name string) error {
	_, err := w.call(ctx, request{method: http.MethodDelete, url: w.urlOf(name)})
	return err
}
