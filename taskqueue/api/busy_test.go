package api

import (
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// handled answers a client's requests without a network, so that a test can run in virtual time.
type handled http.HandlerFunc

func (h handled) RoundTrip(r *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	h(recorder, r)
	return recorder.Result(), nil
}

func clientOf(handler handled) *Client {
	c := NewClient(Token{Replicas: []string{"a:1", "b:1"}})
	c.http.Transport = handler
	return c
}

func refuseFor(w http.ResponseWriter, status int, seconds string) {
	w.Header().Set("Retry-After", seconds)
	w.WriteHeader(status)
	_, _ = io.WriteString(w, `{"error": "ann sends too many requests"}`)
}

func TestACallWaitsOutARateLimitAtTheSameReplica(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		var sent []string
		c := clientOf(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			sent = append(sent, r.Host+r.Header.Get("Idempotency-Key")+string(body))
			if time.Since(began) < 30*time.Second {
				refuseFor(w, http.StatusTooManyRequests, "30")
				return
			}
			_, _ = io.WriteString(w, "{}")
		})
		_, err := c.Control(t.Context(), Control{Action: Cancel})
		if err != nil || len(sent) != 2 || sent[0] != sent[1] {
			t.Errorf("got %v after %q", err, sent)
		}
	})
}

func TestALongRateLimitHoldsBackAllOfAClientsCalls(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		requests := 0
		c := clientOf(func(w http.ResponseWriter, _ *http.Request) {
			requests++
			refuseFor(w, http.StatusTooManyRequests, "300")
		})
		_, err := c.Job(t.Context(), 1)
		if !errors.Is(err, ErrUnreachable) || !strings.Contains(err.Error(), "ann sends too many") || !strings.Contains(err.Error(), "5m0s") {
			t.Errorf("got %v", err)
		}
		began := time.Now()
		_, err = c.Pilots(t.Context())
		if !errors.Is(err, ErrUnreachable) || requests != 1 {
			t.Errorf("got %v after %d requests", err, requests)
		}
		if time.Since(began) == 0 {
			t.Error("a caller that repeats its call would spin")
		}
	})
}

func TestAReplicaThatAsksForAPauseIsPassedOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked []string
		c := clientOf(func(w http.ResponseWriter, r *http.Request) {
			asked = append(asked, r.Host)
			switch {
			case r.Host == "a:1":
				refuseFor(w, http.StatusServiceUnavailable, "60")
			case len(asked) < 4:
				w.WriteHeader(http.StatusServiceUnavailable)
			default:
				_, _ = io.WriteString(w, "{}")
			}
		})
		_, err := c.Job(t.Context(), 1)
		if err != nil || !slices.Equal(asked, []string{"a:1", "b:1", "b:1", "b:1"}) {
			t.Errorf("got %v after %q", err, asked)
		}
	})
}
