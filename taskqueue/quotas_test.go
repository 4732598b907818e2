package taskqueue

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func rangeJob(tasks int, stepKeys, jobKeys string) []byte {
	return fmt.Appendf(nil, `{"job": {"steps": [{"name": "a", "shell": "true", "for": [{"vars": ["i"], "range": {"first": 1, "last": %d}}]%s}]%s}}`, tasks, stepKeys, jobKeys)
}

func (p *testPool) wantStatus(t *testing.T, secret, line string, body []byte, want int, says string) {
	t.Helper()
	method, path, _ := strings.Cut(line, " ")
	if status, answer := p.send(t, secret, method, path, body); status != want || !strings.Contains(answer, says) {
		t.Fatalf("%.60s: %d %.400s; want %d with %q", line, status, answer, want, says)
	}
}

func (p *testPool) quotaOf(t *testing.T, user string) api.Quota {
	quotas, err := p.admin.Quotas(t.Context())
	check(t, err)
	for _, quota := range quotas {
		if quota.User == user {
			return quota
		}
	}
	t.Fatalf("%s is not among %+v", user, quotas)
	return api.Quota{}
}

func (p *testPool) awaitQuota(t *testing.T, user string, holds func(api.Quota) bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(p.quotaOf(t, user)); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the quota stays at %+v", p.quotaOf(t, user))
		}
	}
}

// countAccepted makes some requests at once.
func (p *testPool) countAccepted(t *testing.T, secret string, requests int, request func(i int) (method, path string, body []byte)) int64 {
	var accepted atomic.Int64
	var all sync.WaitGroup
	for i := range requests {
		all.Go(func() {
			method, path, body := request(i)
			if status, _ := p.send(t, secret, method, path, body); status < 300 {
				accepted.Add(1)
			}
		})
	}
	all.Wait()
	return accepted.Load()
}

func TestAQuotaOfTasksIsExactForJobsThatComeAtOnce(t *testing.T) {
	p := newTestPool(t)
	ann := p.secrets[api.RoleUser]
	check(t, p.admin.SetQuota(t.Context(), api.QuotaChange{User: api.DefaultQuota, Tasks: new(int64(100))}))
	keyed := append([]byte(`{"key": "k", `), rangeJob(10, "", "")[1:]...)
	p.wantStatus(t, ann, "POST /v1/jobs", keyed, http.StatusOK, `"id":1`)
	if n := p.countAccepted(t, ann, 30, func(int) (string, string, []byte) { return "POST", "/v1/jobs", rangeJob(10, "", "") }); n != 9 {
		t.Fatalf("%d jobs were accepted", n)
	}
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1, "", ""), http.StatusConflict, "gaggle quota ann --tasks")
	p.wantStatus(t, ann, "POST /v1/jobs", keyed, http.StatusOK, `"id":1`)
	p.wantStatus(t, ann, "GET /v1/quotas", nil, http.StatusOK, `[{"user":"ann","tasks":100,`)
	p.wantStatus(t, p.secrets[api.RoleAdmin], "POST /v1/jobs", rangeJob(100, "", ""), http.StatusOK, `"id":11`)
	check(t, p.admin.SetQuota(t.Context(), api.QuotaChange{User: "ann", Tasks: new(int64(api.NoQuota))}))
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1000, "", ""), http.StatusOK, "")
}

func TestJobsThatAReplicaCannotHoldAreRefusedAndLeaveRoomForOthers(t *testing.T) {
	p := newTestPoolWithMemory(t, 200<<20)
	ann := p.secrets[api.RoleUser]
	for _, body := range [][]byte{
		rangeJob(5_000_000, `, "outputs": [{"name": "out-$i"}]`, ""),
		[]byte(`{"job": {"steps": [` + strings.Repeat("{},", 1_000_000) + `{}]}}`),
	} {
		p.wantStatus(t, ann, "POST /v1/jobs", body, http.StatusRequestEntityTooLarge, "cannot hold the job")
	}
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1_000_000, `, "split": {"over": {"first": 1, "last": 9}, "target_ns": 1}`, ""), http.StatusConflict, "cannot hold the job")
	if n := p.countAccepted(t, ann, 20, func(int) (string, string, []byte) { return "POST", "/v1/jobs", rangeJob(2_000_000, "", "") }); n != 5 {
		t.Errorf("%d jobs were accepted", n)
	}
	p.wantStatus(t, p.secrets[api.RoleAdmin], "POST /v1/jobs", rangeJob(20_000, `, "outputs": [{"name": "out-$i"}]`, ""), http.StatusOK, "")
}

func fileOf(letter byte) (cid string, content []byte) {
	content = bytes.Repeat([]byte{letter}, 100_000)
	return api.CID(sha256.Sum256(content)), content
}

func TestAQuotaOfBytesRefusesUploadsAndKeepsOutputs(t *testing.T) {
	p := newTestPool(t)
	ann := p.secrets[api.RoleUser]
	check(t, p.admin.SetQuota(t.Context(), api.QuotaChange{User: "ann", Bytes: new(int64(500_000))}))
	input, content := fileOf('i')
	p.wantStatus(t, ann, "PUT /v1/files/~/"+input, content, http.StatusNoContent, "")
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1, "", `, "files": [{"name": "i", "cid": "`+input+`"}]`), http.StatusOK, "")
	files := []string{`{"name": "i", "cid": "` + input + `"}`}
	accepted := p.countAccepted(t, ann, 10, func(i int) (string, string, []byte) {
		cid, content := fileOf(byte(i))
		return "PUT", "/v1/files/~/" + cid, content
	})
	if accepted != 4 {
		t.Fatalf("%d files were accepted", accepted)
	}
	for i := range 10 {
		cid, _ := fileOf(byte(i))
		if status, _ := p.send(t, ann, "GET", "/v1/files/~/"+cid, nil); status == http.StatusOK {
			files = append(files, fmt.Sprintf(`{"name": "f%d", "cid": %q}`, i, cid))
		}
	}

	// A file that does not state its length is refused on its way.
	cid, content := fileOf('u')
	request, err := http.NewRequestWithContext(t.Context(), http.MethodPut, "https://"+p.address+"/v1/files/~/"+cid, io.MultiReader(bytes.NewReader(content)))
	check(t, err)
	request.Header.Set("Authorization", "Bearer "+ann)
	response, err := p.http.Do(request)
	check(t, err)
	response.Body.Close()
	if response.StatusCode != http.StatusConflict {
		t.Fatal(response.Status)
	}

	p.wantStatus(t, p.secrets[api.RolePilot], "PUT /v1/files/ann/"+cid, content, http.StatusNoContent, "")
	p.awaitQuota(t, "ann", func(q api.Quota) bool { return q.StoredBytes == 600_000 && q.Problem != "" })
	p.wantStatus(t, ann, "GET /v1/why?id=1", nil, http.StatusOK, `"cause":"quota"`)

	// The refusal takes away the files that only this job had.
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1, "", `, "files": [`+strings.Join(files, ",")+`]`), http.StatusConflict, "gaggle purge")
	p.awaitQuota(t, "ann", func(q api.Quota) bool { return q.StoredBytes == 200_000 && q.Problem == "" })
	p.wantStatus(t, ann, "GET /v1/files/~/"+input, nil, http.StatusOK, "iii")
}

func TestAUserWithTooManyOpenRequestsIsToldWhenToComeBack(t *testing.T) {
	p := newTestPoolWithMemory(t, 1<<20) // which has room for three open requests
	ann := p.secrets[api.RoleUser]
	p.wantStatus(t, ann, "POST /v1/jobs", rangeJob(1, "", ""), http.StatusOK, "")
	const polls = 4
	refused := make(chan *http.Response, polls)
	for range polls {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+p.address+"/v1/jobs/1?wait=1m", nil)
		check(t, err)
		request.Header.Set("Authorization", "Bearer "+ann)
		go func() { // it ends with the test's context
			if response, err := p.http.Do(request); err == nil {
				response.Body.Close()
				refused <- response
			}
		}()
	}
	if response := <-refused; response.StatusCode != http.StatusTooManyRequests || response.Header.Get("Retry-After") != "1" {
		t.Fatal(response.Status, response.Header)
	}
	p.wantStatus(t, p.secrets[api.RoleAdmin], "GET /v1/jobs", nil, http.StatusOK, "")
	if n := p.countAccepted(t, p.secrets[api.RolePilot], 50, func(int) (string, string, []byte) { return "GET", "/v1/sites", nil }); n != 50 {
		t.Errorf("%d of the pilots' requests were served", n)
	}
}

func TestRepeatedRefusalsLeaveABoundedListOfFilesToDelete(t *testing.T) {
	m := newMachine()
	m.purged = []purgedJob{{id: 1}}
	cid, _ := fileOf('a')
	discard := &state.Discard{Owner: "ann", CIDs: slices.Repeat([]string{cid}, maxDiscarded)}
	for second := range int64(4) {
		_, err := m.apply(&state.Command{Time: second * int64(time.Second), Discard: discard})
		check(t, err)
	}
	kept := m.takePurged()
	if len(kept) != 2 || kept[0].id != 1 || kept[1].ended.Unix() != 3 {
		t.Errorf("%d lists wait, want the purged job's and the newest", len(kept))
	}
}
