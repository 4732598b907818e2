package taskqueue

import (
	"net/http"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
)

func TestAPilotThatWouldIgnoreAStorageKeyIsRefused(t *testing.T) {
	p := newTestPool(t)
	list := `[{"name": "grid", "url": "https://se.invalid/vo", "sites": ["east"], "discover_token": true}]`
	if status, answer := p.send(t, p.secrets[api.RoleAdmin], http.MethodPost, "/v1/storage", []byte(list)); status >= 300 {
		t.Fatal(answer)
	}
	for _, c := range []struct {
		request api.JoinRequest
		refused bool
	}{
		{api.JoinRequest{Site: "east"}, true},
		{api.JoinRequest{Site: "west"}, false},
		{api.JoinRequest{Site: "east", Level: 2}, false},
	} {
		body, err := codec.Marshal(&c.request)
		check(t, err)
		status, answer := p.send(t, p.secrets[api.RolePilot], http.MethodPost, "/v1/pilot/join?protocol=1", body)
		if (status != http.StatusOK) != c.refused || strings.Contains(answer, "storage grid has keys of level 2") != c.refused {
			t.Errorf("%+v: got %d %q", c.request, status, answer)
		}
	}
}
