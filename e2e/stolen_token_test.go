package e2e

import (
	"crypto/sha256"
	"net/http"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAStolenPilotTokenGivesLittleAndNothingOnceRevoked(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	thief := p.as("stolen", "--pilot", "--site", "east")
	p.as("west", "--pilot", "--site", "west")
	pilots := p.addPilots(2, "east")
	p.write("in", "private\n")
	job := p.submit("run: echo $n >> " + p.path("started") + "; " + p.gate("end") + "; cat in\ninputs: [in]\nfor: {n: 1..2}")
	p.untilLines("started", 2)
	everyReplicaAnswers := func(tokenFile string, want int) {
		t.Helper()
		path := "/v1/files/admin/" + api.CID(sha256.Sum256([]byte("private\n")))
		for _, address := range p.addresses {
			eventually(t, "a replica answers "+tokenFile+" with "+http.StatusText(want), func() bool {
				status, _ := p.curl(address, path, p.token(tokenFile).Secret)
				return status == want
			})
		}
	}
	everyReplicaAnswers("stolen.token", http.StatusOK)
	everyReplicaAnswers("west.token", http.StatusNotFound)

	welcome, err := thief.queue.Join(t.Context(), &api.JoinRequest{Site: "east"})
	must(t, err)
	isAdmitted := func(c api.Contact) bool {
		overlay, err := dht.Open(dht.Config{Key: welcome.OverlayKey})
		must(t, err)
		defer overlay.Close()
		return overlay.Join(t.Context(), []dht.Peer{{ID: c.ID, Addrs: c.Addrs}}) == nil
	}
	if !isAdmitted(welcome.Masters[0]) {
		t.Fatal("the key admitted nobody to begin with")
	}
	p.gaggle("token", "revoke", "pilot-east")
	for _, pilot := range pilots {
		eventually(t, "a pilot has the new key", func() bool { return strings.Contains(pilot.log(), "overlay key has changed") })
	}
	for _, contact := range welcome.Contacts {
		if isAdmitted(contact) {
			t.Error("the old key still admits its holder")
		}
	}
	p.addPilots(1, "east")
	p.open("end")
	p.finish(job)
	if started, masters := p.lines("started"), p.masters("east"); len(started) != 2 || len(masters) != 1 {
		t.Errorf("the tasks started %d times under %d masters, want 2 and 1", len(started), len(masters))
	}
	everyReplicaAnswers("pool/pilot.token", http.StatusNotFound)
}
