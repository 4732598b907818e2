package taskqueue

import (
	"bytes"
	"crypto/sha256"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
)

// testMaster plays a site's only pilot, which states no level, as those of level 1 do.
type testMaster struct {
	t       *testing.T
	secret  string
	client  *api.Client
	key     []byte
	request api.SyncRequest
	classes []api.ClassID
}

func newTestMaster(t *testing.T, p *testPool, site string) *testMaster {
	token, _, err := p.admin.CreateToken(t.Context(), api.Grant{Role: api.RolePilot, Site: site})
	check(t, err)
	m := &testMaster{t: t, secret: token.Secret, client: api.NewClient(token)}
	t.Cleanup(m.client.Close)
	pilot := &api.Pilot{ID: api.PilotID("pilot-of-" + site), Addrs: []string{"/ip4/127.0.0.1/tcp/1"}, Cpus: 1}
	welcome, err := m.client.Join(t.Context(), &api.JoinRequest{Site: site, Pilot: pilot})
	check(t, err)
	m.key = welcome.OverlayKey
	m.request = api.SyncRequest{Site: site, Epoch: welcome.Masters[0].Epoch}
	return m
}

func (m *testMaster) sync(report api.Report, wants ...api.Want) *api.SyncResponse {
	m.request.Serial++
	m.request.Report = report
	m.request.Wants = wants
	response, err := m.client.Sync(m.t.Context(), &m.request)
	check(m.t, err)
	m.request.Seen = response.Seq
	for _, class := range response.Classes {
		m.classes = append(m.classes, class.ID)
	}
	return response
}

func (m *testMaster) lease() api.Lease {
	for range 10 {
		var wants []api.Want
		if len(m.classes) > 0 {
			wants = []api.Want{{Classes: m.classes, Idle: 1, Target: 1}}
		}
		if leases := m.sync(api.Report{}, wants...).Leases; len(leases) > 0 {
			return leases[0]
		}
	}
	m.t.Fatal("no lease came")
	return api.Lease{}
}

func TestAPilotTokenReadsOnlyWhatItsSitesLeasesNeed(t *testing.T) {
	p := newTestPool(t)
	list := `[{"name": "used", "url": "https://a.invalid/vo", "token": "secret-a"}, {"name": "other", "url": "https://b.invalid/vo", "token": "secret-b"}]`
	if status, answer := p.send(t, p.secrets[api.RoleAdmin], http.MethodPost, "/v1/storage", []byte(list)); status >= 300 {
		t.Fatal(answer)
	}
	store := func(name string) api.File {
		file := api.File{Name: name, CID: api.CID(sha256.Sum256([]byte(name))), Size: int64(len(name))}
		check(t, p.admin.Upload(t.Context(), api.Own, file.CID, strings.NewReader(name), file.Size))
		return file
	}
	input, unused, saved := store("input"), store("unused"), store("saved")
	step := api.Step{
		Name: "main", Args: []string{"true"}, Adapt: api.Adapt{Checkpoint: []string{"saved"}},
		Inputs: []api.Input{{From: "input"}, {From: "https://a.invalid/vo/data", As: "data"}},
	}
	_, err := p.admin.Submit(t.Context(), api.Submission{Job: api.Job{Name: "j", Files: []api.File{input, unused}, Steps: []api.Step{step}}})
	check(t, err)
	east, west := newTestMaster(t, p, "east"), newTestMaster(t, p, "west")

	expect := func(when, secret, site string, secrets bool, readable ...api.File) {
		t.Helper()
		for _, file := range []api.File{input, unused, saved} {
			want := http.StatusNotFound
			if slices.Contains(readable, file) {
				want = http.StatusOK
			}
			if status, _ := p.send(t, secret, http.MethodGet, "/v1/files/admin/"+file.CID, nil); status != want {
				t.Errorf("%s, reading %s at %s gave %d, want %d", when, file.Name, site, status, want)
			}
		}
		_, missing := p.send(t, secret, http.MethodPost, "/v1/files/admin/missing", []byte(`["`+input.CID+`"]`))
		if strings.Contains(missing, input.CID) != (len(readable) == 0) {
			t.Errorf("%s, %s was told that these are missing: %s", when, site, missing)
		}
		body, err := codec.Marshal(&api.JoinRequest{Site: site})
		check(t, err)
		_, answer := p.send(t, secret, http.MethodPost, "/v1/pilot/join?protocol=1", body)
		if strings.Contains(answer, "secret-a") != secrets || strings.Contains(answer, "secret-b") {
			t.Errorf("%s, %s was told %q", when, site, answer)
		}
	}
	anySite := p.secrets[api.RolePilot]
	expect("before any lease", east.secret, "east", false)
	expect("before any lease", anySite, "east", false)

	lease := east.lease()
	expect("with a lease", east.secret, "east", true, input)
	expect("with a lease", anySite, "east", true, input)
	expect("with a lease elsewhere", west.secret, "west", false)

	checkpoint := &api.Checkpoint{Lease: lease.ID, Serial: 1, Files: []api.File{saved}}
	east.sync(api.Report{Outcomes: []api.Outcome{{Lease: lease.ID, Pilot: "pilot-of-east", End: api.Evicted, Started: 1, Finished: 2, Saved: checkpoint}}})
	lease = west.lease()
	expect("after the task has moved", east.secret, "east", false)
	expect("after the task has moved", west.secret, "west", true, input, saved)

	west.sync(api.Report{Outcomes: []api.Outcome{{Lease: lease.ID, Pilot: "pilot-of-west", End: api.Succeeded, Started: 3, Finished: 4}}})
	expect("after the task has ended", anySite, "west", false)
}

func TestRevokingAPilotTokenChangesTheKeysThatItCouldLearn(t *testing.T) {
	p := newTestPool(t)
	masters := []*testMaster{newTestMaster(t, p, "east"), newTestMaster(t, p, "west")}
	p.newSecret(t, api.Grant{Role: api.RolePilot, Site: "east"})
	for _, c := range []struct {
		token   string
		changes []string
	}{{"ann", nil}, {"pilot-east-2", []string{"east"}}, {"pilot", []string{"east", "west"}}} {
		check(t, p.admin.RevokeToken(t.Context(), c.token))
		for _, m := range masters {
			site := m.request.Site
			welcome, err := m.client.Join(t.Context(), &api.JoinRequest{Site: site})
			check(t, err)
			changed := !bytes.Equal(welcome.OverlayKey, m.key)
			m.key = welcome.OverlayKey
			if changed != slices.Contains(c.changes, site) {
				t.Fatalf("revoking %s changed the key of %s: %v", c.token, site, changed)
			}
			if !changed {
				continue
			}
			response := m.sync(api.Report{})
			if response.KeyChanged != welcome.KeyChanged || len(response.Standings) != 1 || !response.Standings[0].Drain {
				t.Errorf("a master of level 1 should hear of the key and be drained, and got %+v", response)
			}
		}
	}
}
