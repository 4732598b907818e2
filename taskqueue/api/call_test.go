package api

import (
	"io"
	"net/http"
	"testing"
	"testing/synctest"
)

func TestCallRepeatsTheSameRequestUntilItIsServed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		refusals := []int{http.StatusServiceUnavailable, http.StatusTooManyRequests}
		sent := map[string]int{}
		c := clientOf(func(w http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			sent[r.URL.RequestURI()+r.Header.Get("Content-Type")+r.Header.Get("Idempotency-Key")+string(body)]++
			if len(refusals) > 0 {
				refuseFor(w, refusals[0], "2")
				refusals = refusals[1:]
				return
			}
			_, _ = w.Write(body)
		})
		answer, err := c.Call(t.Context(), http.MethodPost, "/v1/echo?a=b", "text/plain", []byte("hello"))
		if err != nil || string(answer) != "hello" || len(sent) != 1 {
			t.Errorf("got %q and %v after %v", answer, err, sent)
		}
	})
}

func TestCallRefusesAPathThatWouldChangeTheHost(t *testing.T) {
	c := clientOf(func(_ http.ResponseWriter, r *http.Request) { t.Errorf("a request went to %s", r.Host) })
	if _, err := c.Call(t.Context(), http.MethodGet, "@elsewhere/v1/jobs", "", nil); err == nil {
		t.Error("the path was taken")
	}
}
