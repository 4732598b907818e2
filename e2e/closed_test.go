package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// routeOnlyTo takes away a host's default route, and gives it Docker's bridge and routes to some hosts.
func (n *network) routeOnlyTo(h host, others ...host) {
	commands := "route del default\nlink add docker0 type veth peer name guest\naddr add 172.17.0.1/16 dev docker0\nlink set docker0 up\nlink set guest up"
	for _, other := range others {
		commands += fmt.Sprintf("\nroute add %s via %s1", other.ip, strings.TrimSuffix(h.ip, "2"))
	}
	n.run(commands, h.enter("ip", "-batch", "-")...)
}

// passFiles runs a job whose temp files go between the pilots that two requirements choose, and checks that each was made once.
func (p *pool) passFiles(from, to string) (job int64, reads api.Reads) {
	p.t.Helper()
	runs := len(p.lines("runs"))
	job = p.submit(fmt.Sprintf(`steps:
  make: {for: {i: 1..5}, run: "echo x >> %s; echo $i %d > raw-$i", temp: [raw-$i], requirements: '%s'}
  add: {run: "[ $(cat raw-* | wc -l) = 5 ]", inputs: [raw-*], requirements: '%s'}`, p.path("runs"), runs, from, to))
	reads = p.finish(job).Reads
	if made := len(p.lines("runs")) - runs; made != 5 {
		p.t.Errorf("5 makers ran %d times", made)
	}
	return job, reads
}

func TestAFactorysGatewayServesNodesWithNoRouteOut(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, _, nodes := newPoolBesideTwoHosts(t)
	login := n.addHosts(1)[0]
	n.routeOnlyTo(nodes[0], login, nodes[1])
	n.routeOnlyTo(nodes[1], login, nodes[0])
	// This ssh takes a namespace's process for a host, and names the machine after it.
	p.write("bin/ssh", fmt.Sprintf(`#!/bin/sh
while [ "$1" != -- ]; do shift; done
cd %s && exec nsenter --target "$2" --net unshare --uts sh -c "hostname node$2; $3"`, p.dir))
	p.write("factory.yaml", fmt.Sprintf(`sites:
  - {name: closed, backend: ssh, hosts: ["%s", "%s"], gateway: true, gaggle: %q, poll: 500ms, min_work: 0s, pilot: {cpus: 1}}`, nodes[0].pid, nodes[1].pid, program))
	onLogin := p.on(login).with("PATH=" + p.path("bin") + ":" + p.sh("echo $PATH"))
	t.Cleanup(func() { onLogin.try("factory", "--stop", "factory.yaml") })
	factory := onLogin.start("factory", "factory.yaml")
	job := p.submit("for: {i: 1..6}\nrun: " + p.gate("both"))
	p.untilRunning(job, 2)
	p.untilOneMaster("closed", 2)
	p.open("both")
	p.finish(job)
	for _, pilot := range p.livePilots() {
		if len(pilot.Addrs) != 1 || !strings.Contains(pilot.Addrs[0], "/10.77.") {
			t.Errorf("a pilot advertises %q", pilot.Addrs)
		}
	}

	// The gateway outlives the factory.
	factory.stop()
	if _, reads := p.passFiles(`Machine == "node`+nodes[0].pid+`"`, `Machine == "node`+nodes[1].pid+`"`); reads.Peer != 5 {
		t.Errorf("the reads are %+v", reads)
	}

	// The next factory starts a gateway that has died again, where the pilots look for it.
	gateway := func() string { return p.sh("cat factory.state/sites/closed/gateway-*.pid") }
	first, err := strconv.Atoi(gateway())
	must(t, err)
	must(t, syscall.Kill(first, syscall.SIGKILL))
	factory = onLogin.start("factory", "factory.yaml")
	p.finish(p.submit("run: 'true'"))
	if strings.Contains(factory.log(), "submitted a pilot") {
		t.Errorf("the pilots were replaced:\n%s", factory.log())
	}
	second := gateway()
	factory.stop()
	onLogin.gaggle("factory", "--stop", "factory.yaml")
	if alive(second) {
		t.Error("--stop has left the gateway running")
	}

	// Commands go through a proxy.
	manual := p.on(login).start("gateway", "--listen", login.ip+":3128")
	eventually(t, "the gateway listens", func() bool { return strings.Contains(manual.log(), login.ip+":3128") })
	p.on(nodes[0]).with("NO_PROXY=", "no_proxy=", "HTTPS_PROXY=", "https_proxy=http://ada:secret@"+login.ip+":3128").gaggle("sites")
	p.fails(2, "--via: write HOST:PORT", "pilot", "--site", "a", "--via", "login1")

	// A pilot at the end of a tunnel on loopback can be reached all the same.
	token, err := api.LoadToken(p.path("pool/pilot.token"))
	must(t, err)
	token.Replicas = []string{lossyRelay(t, p.addresses[0], new(atomic.Bool))}
	tunnelled := p.addPilots(1, "tunnel", "--token", p.write("tunnel.token", string(token.File())))[0]
	for _, pilot := range p.livePilots() {
		if pilot.PID == tunnelled.pid() && strings.Contains(fmt.Sprint(pilot.Addrs), "/127.") {
			t.Errorf("a pilot behind a tunnel advertises %q", pilot.Addrs)
		}
	}
}

func TestTempFilesAreMadeOnceBehindFirewalls(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	n, p, _, racks := newPoolBesideTwoHosts(t)
	master := n.addHosts(1)
	n.cut("pair", racks[:1], racks[1:])
	p.on(master[0]).addPilots(1, "east", "--attr", "Rack=2")
	p.on(racks[0]).addPilots(1, "east", "--attr", "Rack=0")
	reader := p.on(racks[1]).addPilots(1, "east", "--attr", "Rack=1")[0]
	problem := func() string { return ask[[]api.SiteStatus](p.shell, "sites")[0].Problem }

	// The first files pass through the master, and the next through storage.
	if _, reads := p.passFiles("Rack == 0", "Rack == 1"); reads.Peer != 5 || !strings.Contains(problem(), "cannot reach one another") {
		t.Errorf("the reads are %+v, and the problem is %q", reads, problem())
	}
	if said := strings.Count(reader.log(), "cannot reach a pilot"); said != 1 {
		t.Errorf("the reader warned %d times:\n%s", said, reader.log())
	}
	n.cut("master", racks[1:], master)
	eventually(t, "the site is split", func() bool { return strings.Contains(problem(), "2 groups") })
	waiting := p.submit("run: 'true'\nrequirements: Rack == 9")
	if why := p.gaggle("why", text(waiting)); !strings.Contains(why, "2 groups") {
		t.Errorf("why says: %s", why)
	}
	job, reads := p.passFiles("Rack == 0", "Rack == 1")
	if reads.Storage != 5 || !strings.Contains(reader.log(), "leads apart") {
		t.Errorf("the reads are %+v, and the reader said:\n%s", reads, reader.log())
	}
	p.gaggle("get", text(job), "--output", "results")
	if returned, _ := filepath.Glob(p.path("results/raw-*")); len(returned) > 0 {
		t.Errorf("get returned %q", returned)
	}
	if !slices.ContainsFunc(p.tasks(job), func(task api.TaskStatus) bool { return len(task.Outputs) == 1 && task.Outputs[0].Stored }) {
		t.Error("no task shows its file as stored")
	}
	p.gaggle("purge", text(job))
	eventually(t, "the stored temp files are gone", func() bool {
		files, _ := folderSize(p.path("pool/replica-0/files"))
		return files == 0
	})
}
