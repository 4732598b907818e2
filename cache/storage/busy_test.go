package storage

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/gaggle-sched/gaggle/internal/retryafter"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// handled answers requests without a network, so that a test can run in virtual time.
type handled http.HandlerFunc

func (h handled) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	h(recorder, r)
	return recorder.Result(), context.Cause(r.Context())
}

// virtualSet has the entries web and s3 at one server. A handler serves them, and any other URL.
func virtualSet(t *testing.T, handler handled) *Set {
	s := newSet(t,
		api.Storage{Name: "web", URL: "http://server.invalid/web"},
		api.Storage{Name: "s3", URL: "s3://data", Endpoint: "http://server.invalid", Region: "here"})
	for _, connections := range []*transport{
		s.entries[0].backend().(*web).transport, s.entries[1].backend().(*bucket).transport, s.anonymous.backend().(*web).transport,
	} {
		connections.anonymous = &http.Transport{}
		connections.anonymous.RegisterProtocol("http", handler)
	}
	return s
}

func serveText(w http.ResponseWriter, r *http.Request) {
	http.ServeContent(w, r, "", time.Now(), strings.NewReader("text"))
}

func TestOneRefusalHoldsBackEveryRequestToThatServer(t *testing.T) {
	data, cid := content(1, 1000)
	for _, status := range []int{http.StatusTooManyRequests, http.StatusServiceUnavailable} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			var refused, stored atomic.Int32
			s := virtualSet(t, func(w http.ResponseWriter, r *http.Request) {
				switch {
				case r.URL.Host == "server.invalid" && time.Since(began) < 3*time.Minute: // longer than a transfer may stall
					refused.Add(1)
					w.Header().Set("Retry-After", began.Add(3*time.Minute).UTC().Format(http.TimeFormat))
					w.WriteHeader(status)
				case r.Method == http.MethodHead:
					http.NotFound(w, r)
				case r.Method == http.MethodPut:
					if body, _ := io.ReadAll(r.Body); bytes.Equal(body, data) {
						stored.Add(1)
					}
				default:
					serveText(w, r)
				}
			})
			var transfers sync.WaitGroup
			for _, url := range []string{"s3://data/x", "http://server.invalid/web/x", "http://server.invalid/public"} {
				transfers.Go(func() { reads(t, []byte("text"))(s.OpenURL(t.Context(), url, 0)) })
				synctest.Wait()
			}
			for _, store := range []string{"web", "s3"} {
				transfers.Go(func() {
					if err := s.Put(t.Context(), store, "ann", cid, bytes.NewReader(data), 1000); err != nil {
						t.Error(err)
					}
				})
			}
			reads(t, []byte("text"))(s.OpenURL(t.Context(), "http://other.invalid/x", 0))
			if time.Since(began) > 0 {
				t.Error("a read from another server has waited")
			}
			transfers.Wait()
			if refused.Load() != 1 || stored.Load() != 2 {
				t.Errorf("%d requests were refused and %d files stored", refused.Load(), stored.Load())
			}
		})
	}
}

func TestARefusedUploadIsSentAgainWhole(t *testing.T) {
	data, cid := content(1, 1000)
	for _, store := range []string{"web", "s3"} {
		synctest.Test(t, func(t *testing.T) {
			var times []time.Time
			s := virtualSet(t, func(w http.ResponseWriter, r *http.Request) {
				if r.Method == http.MethodHead {
					http.NotFound(w, r)
				}
				if r.Method != http.MethodPut {
					return
				}
				if body, _ := io.ReadAll(r.Body); !bytes.Equal(body, data) {
					t.Errorf("%s sent %d bytes", store, len(body))
				}
				times = append(times, time.Now())
				if len(times) == 1 {
					w.Header().Set("Retry-After", "90")
					w.WriteHeader(http.StatusServiceUnavailable)
				}
			})
			must(t, s.Put(t.Context(), store, "ann", cid, bytes.NewReader(data), 1000))
			if len(times) != 2 || times[1].Sub(times[0]) < 90*time.Second {
				t.Errorf("%s sent it at %v", store, times)
			}
		})
	}
}

func TestAServerThatStaysBusyIsGivenUp(t *testing.T) {
	for _, url := range []string{"s3://data/x", "http://server.invalid/x"} {
		synctest.Test(t, func(t *testing.T) {
			s := virtualSet(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Retry-After", "60")
				w.WriteHeader(http.StatusTooManyRequests)
			})
			began := time.Now()
			for range 3 {
				fails(t, retryafter.ErrBusy)(s.OpenURL(t.Context(), url, 0))
			}
			if took := time.Since(began); took < retryafter.Patience-2*time.Minute || took > retryafter.Patience {
				t.Errorf("%s was given up after %s", url, took)
			}
		})
	}
}

func TestEachTryWaitsLongerForAFileThatIsBeingStaged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := virtualSet(t, func(w http.ResponseWriter, r *http.Request) {
			staging, _ := time.ParseDuration(filepath.Base(r.URL.Path))
			select {
			case <-time.After(staging):
				serveText(w, r)
			case <-r.Context().Done():
			}
		})
		for staging, want := range map[string][]float64{"15m": {1, 4, 15, 1}, "24h": {1, 4, 16, 1, 1}} {
			var minutes []float64
			for range want {
				began := time.Now()
				_, err := all(s.OpenURL(t.Context(), "http://server.invalid/"+staging, 0))
				minutes = append(minutes, time.Since(began).Minutes())
				if errors.Is(err, errStalled) == (time.Since(began) == 15*time.Minute) {
					t.Errorf("got %v after %s", err, time.Since(began))
				}
			}
			if !slices.Equal(minutes, want) {
				t.Errorf("the tries took %v minutes, want %v", minutes, want)
			}
		}
	})
}

// With max-age=0 a cache validates its copy (RFC 9111, section 5.2.1.1). Squid takes no-cache for an order to fetch it again.
func TestAProxyMayServeWhatItHasValidated(t *testing.T) {
	url := serve(t, func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, r.Header.Get("Cache-Control")) })
	reads(t, []byte("max-age=0"))(New(nil).OpenURL(t.Context(), url+"/x", 0))
}

func TestATokenFileMayAllowWritingButNotLooking(t *testing.T) {
	url := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusForbidden)
		}
	})
	file := filepath.Join(t.TempDir(), "token")
	write(t, file, []byte("opaque"))
	data, cid := content(1, 10)
	must(t, newSet(t, api.Storage{Name: "a", URL: url, TokenFile: file}).Put(t.Context(), "a", "ann", cid, bytes.NewReader(data), 10))
}
