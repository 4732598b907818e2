package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// newPoolBesideTwoHosts makes a network with a queue on one host, and two more for pilots.
func newPoolBesideTwoHosts(t *testing.T) (n *network, p *pool, queue, others []host) {
	n = newNetwork(t)
	queue, others = n.addHosts(1), n.addHosts(2)
	return n, newPoolOn(t, queue), queue, others
}

func TestASiteSplitInTwoAndHealed(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, _, racks := newPoolBesideTwoHosts(t)
	p.on(racks[0]).addPilots(2, "east", "--attr", "Rack=0")
	p.on(racks[1]).addPilots(2, "east", "--attr", "Rack=1")
	job := p.submit(p.stamped(40, fmt.Sprintf("%s; [ $i -lt 20 ] || %s", p.gate("split"), p.gate("healed"))))
	p.untilRunning(job, 4)

	n.cut("split", racks[:1], racks[1:])
	eventually(t, "each half has a master", func() bool { return len(p.masters("east")) == 2 })
	p.open("split")
	p.until(job, "work goes on", func(c api.Counts) bool { return c.Done >= 12 && c.Running == 4 })
	n.heal("split")
	p.untilOneMaster("east", 4)
	p.open("healed")
	p.checkStamps(job)
	for rack := range racks {
		p.finish(p.submit(fmt.Sprint("run: 'true'\nrequirements: Rack == ", rack)))
	}
}

func TestASiteCutFromTheQueueAndHealed(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, queue, sites := newPoolBesideTwoHosts(t)
	p.on(sites[0]).addPilots(3, "east")
	job := p.submit(p.stamped(12, p.gate("cut")))
	p.untilRunning(job, 3)

	n.cut("east", sites[:1], queue)
	p.open("cut")
	p.untilLines("ended", 3)
	p.on(sites[1]).addPilots(1, "west")
	p.finish(job)
	n.heal("east")
	p.untilOneMaster("east", 3)
	// East has had its chance to deliver by the time it has run something new.
	p.finish(p.submit("for: {i: 1..6}\nrun: 'true'\nsites: [east]"))
	for _, task := range p.checkStamps(job) {
		if task.Site != "west" {
			t.Errorf("%s has the late result of %s", task.ID, task.Site)
		}
	}
}

func TestWorkDoneWhileCutOffCountsIfTheMasterIsBackFirst(t *testing.T)   { cutOffAndBack(t, 0) }
func TestWorkDoneWhileCutOffCountsIfTheWorkersAreBackFirst(t *testing.T) { cutOffAndBack(t, 1) }

// cutOffAndBack cuts a site off until the queue gives it up, and then heals one rack before the other.
func cutOffAndBack(t *testing.T, first int) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, queue, racks := newPoolBesideTwoHosts(t)
	p.on(racks[0]).addPilots(1, "east")
	p.on(racks[1]).addPilots(2, "east")
	job := p.submit(p.stamped(3, p.gate("healed")))
	p.untilRunning(job, 3)

	n.cut("first", racks[first:][:1], queue)
	n.cut("second", racks[1-first:][:1], queue)
	eventually(t, "the queue has given the site up", func() bool { return len(p.livePilots()) == 0 })
	n.heal("first")
	eventually(t, "the site has a master again", func() bool { return len(p.masters("east")) > 0 })
	n.heal("second")
	p.untilOneMaster("east", 3)
	p.open("healed")
	p.checkStamps(job)
	p.checkNoRestart()
}

func TestAWorkerThatWasCutOffFindsItsPeersFilesAgain(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, queue, racks := newPoolBesideTwoHosts(t)
	p.on(racks[0]).addPilots(1, "east", "--attr", "Rack=0")
	p.on(racks[1]).addPilots(1, "east", "--attr", "Rack=1")
	// Each fails to hand the other its output's record, and so drops it from its routing table.
	job := p.submit(fmt.Sprintf("for: {i: 1..2}\noutputs: [out-$i]\nrun: %s; echo $i > out-$i", p.gate("cut")))
	p.untilRunning(job, 2)
	// It stays cut off from the queue, so that it comes back to the very tenure that it left.
	n.cut("queue", racks[1:], queue)
	n.cut("worker", racks[1:], racks[:1])
	p.open("cut")
	p.finish(job)
	n.heal("worker")
	p.untilOneMaster("east", 2)
	n.heal("queue")

	try := 0
	eventually(t, "a file goes from one to the other", func() bool {
		try++
		p.write("in", fmt.Sprint(try))
		p.finish(p.submit("inputs: [in]\nrun: 'true'\nrequirements: Rack == 0"))
		return p.finish(p.submit("inputs: [in]\nrun: 'true'\nrequirements: Rack == 1")).Reads.Peer == 1
	})
}

func TestAMasterAloneCutFromTheQueueIsReplaced(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, queue, racks := newPoolBesideTwoHosts(t)
	p.on(racks[0]).addPilots(1, "east")
	p.on(racks[1]).addPilots(2, "east")
	job := p.submit(p.stamped(12, p.gate("cut")))
	p.untilRunning(job, 3)

	n.cut("master", racks[:1], queue)
	p.open("cut")
	// The old master can store no output, and may hold on to what it has run.
	p.until(job, "the others work under a master that reaches the queue", func(c api.Counts) bool { return c.Done >= 8 })
	n.heal("master")
	p.checkStamps(job)
	p.untilOneMaster("east", 3)
}

func TestPilotsThatCannotReachEachOtherStillGetWork(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n := newNetwork(t)
	p, nodes := newPoolOn(t, n.addHosts(1)), n.addHosts(3)
	for i, node := range nodes {
		n.cut("firewall", nodes[:i], nodes[i:i+1])
		p.on(node).startPilot("east", "--attr", fmt.Sprint("Node=", i))
	}
	job := p.submit(p.stamped(9, p.gate("all")))
	p.untilRunning(job, 3)
	p.open("all")
	p.checkStamps(job)
	// A file must get from one to another through storage.
	job = p.submit(`steps:
  make: {run: echo made > a, outputs: [a], requirements: Node == 0}
  use: {run: cat a > b, inputs: [a], outputs: [b], requirements: Node == 2}`)
	if reads := p.finish(job).Reads; reads.Storage != 1 {
		t.Errorf("the reads were %+v, want one from storage", reads)
	}
	n.heal("firewall")
	p.untilOneMaster("east", 3)
}

func TestThirtyTwoPilotsBehindOneAddressAllJoin(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	_, p, _, nodes := newPoolBesideTwoHosts(t)
	// The master is on another host, so that it sees them all come from one address.
	p.on(nodes[0]).addPilots(1, "east")
	p.on(nodes[1]).addPilots(32, "east")
	p.untilOneMaster("east", 33)
	job := p.submit(fmt.Sprintf("for: {i: 1..33}\nrun: flock -s %s true", p.hold("all")))
	p.untilRunning(job, 33)
}

func TestPilotsWithAnUnreachableInterface(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, _, nodes := newPoolBesideTwoHosts(t)
	dead, other := n.addInterface(nodes[0]), n.addInterface(nodes[1])
	n.cut("dead", []host{{ip: dead}}, []host{nodes[1], {ip: other}})
	p.on(nodes[0]).addPilots(1, "east", "--listen", "/ip4/0.0.0.0/tcp/0")
	p.on(nodes[1]).addPilots(1, "east")
	told := p.on(nodes[1]).addPilots(1, "east", "--listen", "/ip4/0.0.0.0/tcp/4001", "--advertise", "/ip4/"+other+"/tcp/4001")[0]
	if masters := p.masters("east"); len(masters) != 1 {
		t.Errorf("the pilots are apart, under the masters %v", masters)
	}
	for _, pilot := range p.livePilots() {
		if pilot.PID == told.pid() && (len(pilot.Addrs) != 1 || !strings.Contains(pilot.Addrs[0], other)) {
			t.Errorf("the pilot gives the addresses %v, want only %s", pilot.Addrs, other)
		}
	}
}

func TestALeaderCutFromItsFollowersAcknowledgesAndShowsNothing(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n := newNetwork(t)
	hosts := n.addHosts(3)
	p := newPoolOn(t, hosts)
	old := p.leader()
	secret := p.token("pool/admin.token").Secret
	n.cut("leader", hosts[old:old+1], slices.Delete(slices.Clone(hosts), old, old+1))
	minority, err := json.Marshal(trivial("minority"))
	must(t, err)
	if status, body := p.askOnly(p.addresses[old], http.MethodPost, "/v1/jobs", secret, string(minority)); status != http.StatusServiceUnavailable {
		t.Errorf("a leader with no majority answered a submission with %d: %s", status, body)
	}
	job := p.submit("name: majority\nrun: 'true'")
	if status, body := p.curl(p.addresses[old], "/v1/jobs", secret); status != http.StatusServiceUnavailable {
		t.Errorf("the old leader answered a read with %d: %s", status, body)
	}
	n.heal("leader")
	p.untilReady(p.addresses[old])
	if jobs := ask[[]api.JobStatus](p.shell, "status"); len(jobs) != 1 || jobs[0].ID != job || jobs[0].Name != "majority" {
		t.Errorf("the jobs are %+v, want only the majority's", jobs)
	}
}
