package retryafter

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"testing"
	"testing/synctest"
	"time"
)

func response(status int, retryAfter string) http.Response {
	return http.Response{StatusCode: status, Header: http.Header{"Retry-After": {retryAfter}}}
}

// waited returns how long Wait took, in the virtual time of a synctest bubble.
func waited(ctx context.Context, p *Pauses, server string) (time.Duration, error) {
	began := time.Now()
	err := p.Wait(ctx, server, began.Add(Patience))
	return time.Since(began), err
}

func expectWait(t *testing.T, p *Pauses, server string, want time.Duration) {
	t.Helper()
	took, err := waited(t.Context(), p, server)
	if err != nil || took < want || took > want+want/10 {
		t.Errorf("waited for %s and got %v, want %s", took, err, want)
	}
}

// The forms are those of RFC 9110, sections 10.2.3 and 5.6.7.
func TestEachFormOfTheHeader(t *testing.T) {
	for _, c := range []struct {
		status int
		header string
		want   time.Duration
	}{
		{429, "120", 2 * time.Minute},
		{503, " 7 ", 7 * time.Second},
		{429, "1.5", 1500 * time.Millisecond},
		{503, "Sun, 06 Nov 1994 08:50:07 GMT", 30 * time.Second},
		{429, "Sunday, 06-Nov-94 08:50:37 GMT", time.Minute},
		{429, "Sun Nov  6 08:49:40 1994", 3 * time.Second},
		{503, "Sun, 06 Nov 1994 08:00:00 GMT", unstated.First},
		{429, "1e-9", minPause},
		{429, "0", unstated.First},
		{429, "", unstated.First},
		{429, "-5", unstated.First},
		{429, "NaN", unstated.First},
		{503, "soon", 0},
		{503, "", 0},
		{200, "120", 0},
	} {
		t.Run(fmt.Sprint(c.status, c.header), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var p Pauses
				r := response(c.status, c.header)
				r.Header.Set("Date", "Sun, 06 Nov 1994 08:49:37 GMT")
				if paused := p.Note("a", &r); paused != (c.want > 0) {
					t.Errorf("paused: %v", paused)
				}
				expectWait(t, &p, "b", 0)
				expectWait(t, &p, "a", c.want)
			})
		})
	}
}

func TestLateAnswersDoNotShortenAPause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Pauses
		p.Note("a", new(response(429, "60")))
		p.Note("a", new(response(429, "1")))
		p.Note("a", new(response(200, "")))
		expectWait(t, &p, "a", time.Minute)
	})
}

func TestPausesDoubleOnceForEachRound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Pauses
		for round := range 8 {
			p.Note("a", new(response(429, "")))
			p.Note("a", new(response(429, "")))
			expectWait(t, &p, "a", unstated.Delay(round))
		}
		p.Note("a", new(response(404, "")))
		p.Note("a", new(response(429, "")))
		expectWait(t, &p, "a", unstated.First)
	})
}

func TestWaitingIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Pauses
		expectBusy := func(ctx context.Context, server string) {
			t.Helper()
			if took, err := waited(ctx, &p, server); took > 0 || !errors.Is(err, ErrBusy) {
				t.Errorf("%s: waited for %s and got %v", server, took, err)
			}
		}
		p.Note("closed", new(response(503, "99999999999999999999999")))
		expectBusy(t.Context(), "closed")
		time.Sleep(Patience)
		expectWait(t, &p, "closed", 0)

		for range 2 {
			p.Note("never serves", new(response(429, "240")))
			expectWait(t, &p, "never serves", 4*time.Minute)
		}
		p.Note("never serves", new(response(429, "240")))
		expectBusy(t.Context(), "never serves")

		p.Note("slow", new(response(429, "5")))
		hurried, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		expectBusy(hurried, "slow")

		for i := range 2 * maxServers {
			p.Note(fmt.Sprint(i), new(response(429, "5")))
		}
		if len(p.servers) > maxServers {
			t.Errorf("it remembers %d servers", len(p.servers))
		}
	})
}
