package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
)

func TestClientsOutliveEveryReplicaOfTheirTokens(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	must(t, os.Chmod(p.path("pool/admin.token"), 0o400))
	token := p.read("pool/admin.token")
	// One of the two is a worker, and while it is idle it does not call the queue.
	p.addPilots(2, "east")
	p.addReplica(0)
	// The test's client and the master learn of each replica while the one before it leads.
	p.leader()

	r := p.try("queue", "remove", p.addresses[0])
	for _, want := range []string{"only copy", "your token file lists none", `"replicas": ["` + p.addresses[1] + `"]`} {
		if r.status != 0 || !strings.Contains(r.stderr, want) {
			t.Errorf("no %q in %+v", want, r)
		}
	}
	p.finish(p.submit("run: 'true'"))
	p.leader()
	p.replicas[0].stop()
	p.addReplica(1)
	p.leader()
	p.gaggle("queue", "remove", p.addresses[1])
	p.finish(p.submit("run: 'true'"))
	p.leader()
	p.replicas[1].stop()

	p.addPilots(1, "east")
	job := p.submit(p.stamped(3, p.gate("all")))
	p.untilRunning(job, 3)
	p.open("all")
	for _, task := range p.checkStamps(job) {
		if task.Attempts != 1 {
			t.Errorf("%s took %d attempts", task.ID, task.Attempts)
		}
	}
	p.wantFile("pool/admin.token", token)
}

func TestRemovingAReplicaWarnsOnlyIfThePoolSurvivesLess(t *testing.T) {
	t.Parallel()
	p := newPool(t, 4)
	if r := p.try("queue", "remove", p.addresses[3]); r.status != 0 || strings.Contains(r.stderr, "warning") {
		t.Errorf("from four to three: %+v", r)
	}
	p.fails(0, "warning: with 2 voters the pool survives the loss of 0", "queue", "remove", p.addresses[2])
}

func TestRevokingATokenNamesItsUsersOthers(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	for _, user := range []string{"ann", "ann", "bob", "ann"} {
		p.gaggle("token", "create", "--user", user)
	}
	p.fails(0, "ann still has 2 other tokens: ann, ann-3\n", "token", "revoke", "ann-2")
	if r := p.try("token", "revoke", "bob"); r.status != 0 || r.stderr != "" {
		t.Errorf("revoking a user's only token gave %+v", r)
	}
}

func TestAFactoryGivesItsPilotsTheCurrentReplicas(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	// In a config folder of their own, the factory and its pilots have no note of the members.
	apart := p.with("XDG_CONFIG_HOME=" + p.path("apart"))
	p.write("factory.yaml", "sites: [{name: here, backend: local, max_pilots: 1, poll: 200ms}]")
	factory := apart.start("factory", "factory.yaml", "--token", "pool/pilot.token")
	t.Cleanup(func() {
		factory.kill()
		apart.gaggle("factory", "factory.yaml", "--stop")
	})
	factory.untilSays("the factory is running")
	p.addReplica(0)
	p.finish(p.submit("run: 'true'"))
	if got := p.token("factory.state/sites/here/pilot.token").Replicas; !slices.Equal(got, p.addresses) {
		t.Errorf("the pilots' token lists %v, want %v", got, p.addresses)
	}
}
