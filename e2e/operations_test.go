package e2e

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// trust returns the settings of a client that trusts the certificates in a file.
func (s *shell) trust(name string) *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(s.read(name)))
	return &tls.Config{RootCAs: roots}
}

// curl makes one request with the pool's CA file, and a secret unless it is empty. The status is 0 if nobody answers.
func (p *pool) curl(address, path, secret string) (status int, body string) {
	p.t.Helper()
	return p.askOnly(address, http.MethodGet, path, secret, "")
}

// askOnly sends one request to one replica, unlike a client, which learns of the others.
func (p *pool) askOnly(address, method, path, secret, content string) (status int, body string) {
	p.t.Helper()
	client := http.Client{Transport: &http.Transport{TLSClientConfig: p.trust("pool/replica-0/pool-ca.crt"), DisableKeepAlives: true}}
	request, err := http.NewRequestWithContext(p.t.Context(), method, "https://"+address+path, strings.NewReader(content))
	must(p.t, err)
	if secret != "" {
		request.Header.Set("Authorization", "Bearer "+secret)
	}
	response, err := client.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	must(p.t, err)
	return response.StatusCode, string(data)
}

func (p *pool) untilAnswers(address, path string, want int) {
	p.t.Helper()
	eventually(p.t, fmt.Sprintf("%s%s answers %d", address, path, want), func() bool {
		status, _ := p.curl(address, path, "")
		return status == want
	})
}

func (p *pool) untilReady(address string) {
	p.t.Helper()
	p.untilAnswers(address, "/readyz", http.StatusOK)
}

// addReplica does what the manual says.
func (p *pool) addReplica(from int) (address string) {
	p.t.Helper()
	i, address := len(p.addresses), freeAddress(p.t)
	p.gaggle("queue", "add", address, "--from", fmt.Sprint("pool/replica-", from), "--dir", fmt.Sprint("pool/replica-", i))
	p.addresses, p.replicas = append(p.addresses, address), append(p.replicas, nil)
	p.serve(i)
	p.untilAnswers(address, "/healthz", http.StatusOK)
	p.gaggle("queue", "add", address)
	return address
}

func (p *pool) wantVoters(want ...string) {
	p.t.Helper()
	var got []string
	for _, replica := range ask[api.QueueStatus](p.shell, "queue", "status").Replicas {
		if replica.Voter {
			got = append(got, replica.Address)
		}
	}
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		p.t.Errorf("the voters are %v, want %v", got, want)
	}
}

// withResults returns a pool that has run a stamped job and has no pilots left.
func withResults(t *testing.T, replicas int) (*pool, int64) {
	t.Helper()
	p := newPool(t, replicas)
	pilot := p.addPilots(1, "east")[0]
	job := p.submit(p.stamped(5, "true"))
	p.finish(job)
	pilot.stop()
	return p, job
}

func TestGrowingFromOneReplicaToThreeAndRemovingTheFirst(t *testing.T) {
	t.Parallel()
	p, old := withResults(t, 1)
	p.addPilots(1, "east")
	job := p.submit(p.stamped(3, p.gate("moved")))
	p.untilRunning(job, 1)
	p.fails(3, "no replica of this pool answers", "queue", "add", freeAddress(t))
	p.addReplica(0)
	p.addReplica(0)
	p.wantVoters(p.addresses...)
	p.write("new.token", p.gaggle("token", "create", "--user", "admin", "--admin"))

	p.gaggle("queue", "remove", p.addresses[0])
	p.shell, p.queue = p.with("GAGGLE_TOKEN_FILE="+p.path("new.token")), p.client("new.token")
	p.wantVoters(p.addresses[1:]...)
	p.replicas[0].stop()
	p.checkStamps(old)
	// The pilot's token names only the replica that has gone.
	p.open("moved")
	p.checkStamps(job)
}

func TestARollingRestartDisturbsNoTask(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	p.addPilots(2, "east")
	job := p.submit(p.stamped(30, `until [ -e `+p.path("turn")+`$((i/10)).open ]; do sleep 0.1; done`))
	for i := range 3 {
		p.untilRunning(job, 2)
		p.replicas[i].stop()
		p.open(fmt.Sprint("turn", i))
		p.submit("run: 'true'")
		p.serve(i)
		p.untilReady(p.addresses[i])
	}
	p.checkStamps(job)
	p.checkNoRestart()
	p.wantVoters(p.addresses...)
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	p, done := withResults(t, 1)
	p.write("ann.token", p.gaggle("token", "create", "--user", "ann"))
	p.addPilots(1, "east")
	midway := p.submit(p.stamped(4, "[ $i = 0 ] || "+p.gate("restored")))
	p.until(midway, "the job is under way", func(c api.Counts) bool { return c.Done == 1 && c.Running == 1 })
	p.gaggle("queue", "backup", "backup.tar")
	if info, err := os.Stat(p.path("backup.tar")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the backup is %v, %v; want it private", info.Mode(), err)
	}
	p.replicas[0].kill()
	must(t, os.RemoveAll(p.path("pool/replica-0")))

	whole := p.read("backup.tar")
	p.write("short.tar", whole[:len(whole)/2])
	p.fails(2, "not a whole gaggle backup", "queue", "restore", "short.tar", "restored")
	p.fails(2, "already holds a pool", "queue", "restore", "backup.tar", "pool")
	p.gaggle("queue", "restore", "backup.tar", "restored")
	p.start("queue", "serve", "restored/replica-0")
	p.leader()
	// The old tokens and the old pilot go on.
	p.open("restored")
	p.checkStamps(done)
	p.checkStamps(midway)
	p.gaggle("status", "--token", "ann.token")
	p.gaggle("queue", "status", "--token", "restored/admin.token")
}

func TestRecoveringFromALostMajority(t *testing.T) {
	t.Parallel()
	p, job := withResults(t, 3)
	survivor := p.leader()
	for i, replica := range p.replicas {
		if i != survivor {
			replica.kill()
		}
	}
	address, folder := p.addresses[survivor], fmt.Sprint("pool/replica-", survivor)
	p.untilAnswers(address, "/readyz", http.StatusServiceUnavailable)
	p.untilAnswers(address, "/healthz", http.StatusOK)
	p.fails(2, "already serving", "queue", "recover", folder)
	p.replicas[survivor].stop()
	p.gaggle("queue", "recover", folder)
	p.serve(survivor)
	p.leader()
	p.wantVoters(address)
	p.checkStamps(job)

	added := p.addReplica(survivor)
	p.wantVoters(address, added)
	p.addPilots(1, "east")
	p.checkStamps(p.submit(p.stamped(2, "true")))
}

func TestAZeroedLogIsRefusedAndRebuilt(t *testing.T) {
	t.Parallel()
	p, job := withResults(t, 3)
	damaged := p.leader()
	folder := fmt.Sprint("pool/replica-", damaged)
	_, err := p.queue.Submit(t.Context(), trivial("a mark in the log"))
	must(t, err)
	p.replicas[damaged].stop()
	log := []byte(p.read(folder + "/raft/log.db"))
	for block := range slices.Chunk(log, 4096) {
		if bytes.Contains(block, []byte("a mark in the log")) {
			clear(block)
		}
	}
	p.write(folder+"/raft/log.db", string(log))
	r := p.fails(2, "damaged", "queue", "serve", folder)
	if !strings.Contains(r.stderr, "gaggle queue recover --rebuild "+folder) {
		t.Errorf("the refusal does not name the remedy: %s", r.stderr)
	}

	p.gaggle("queue", "recover", "--rebuild", folder)
	p.serve(damaged)
	p.untilAnswers(p.addresses[damaged], "/healthz", http.StatusOK)
	p.gaggle("queue", "add", p.addresses[damaged])
	p.wantVoters(p.addresses...)
	// Alone, it must have everything.
	for _, replica := range p.replicas {
		replica.kill()
	}
	p.gaggle("queue", "recover", folder)
	p.serve(damaged)
	p.leader()
	p.checkStamps(job)
}

func TestASecondServeOnOneFolderIsRefused(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.fails(2, "another gaggle is already serving pool/replica-0", "queue", "serve", "pool/replica-0", "--listen", freeAddress(t))
	p.fails(2, "already holds a pool", "queue", "init", "pool", "--replica", p.addresses[0])
	p.submit("run: 'true'")
}

func TestPurgeDeletesOnEveryReplicaTheFilesThatNoOtherJobNeeds(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	p.addPilots(1, "east")
	p.write("shared", "both jobs read this")
	p.write("own", "only the first does")
	// A copy that reaches a replica after its job's end is taken for a new upload, so the job ends only once all have come.
	first := p.submit(fmt.Sprintf("steps:\n  make: {run: 'cat shared own > out; echo a log', inputs: [shared, own]}\n  end: {run: '%s', after: [make]}", p.gate("stored")))
	second := p.submit("run: cat shared > out\ninputs: [shared]\noutputs: [out]\nsites: [west]")
	stored := func(want int) {
		t.Helper()
		for i := range p.replicas {
			eventually(t, fmt.Sprintf("replica %d stores %d files", i, want), func() bool {
				files, _ := folderSize(p.path(fmt.Sprintf("pool/replica-%d/files", i)))
				return files == want
			})
		}
	}
	stored(4)
	p.open("stored")
	p.finish(first)
	p.fails(3, "still active", "purge", text(second))
	p.gaggle("purge", text(first))
	p.fails(2, "was purged", "status", text(first))
	stored(1)
	p.addPilots(1, "west")
	p.finish(second)
	p.gaggle("get", text(second))
	p.wantFile("results/out", "both jobs read this")
}

// A running task may have stored the same bytes, so the files have to wait for it, but no longer.
func TestPurgeDeletesFilesAlsoIfTheirOwnerHadATaskRunning(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	first := p.submit("run: echo first > out")
	p.finish(first)
	second := p.submit("run: " + p.gate("purged"))
	p.untilRunning(second, 1)
	p.gaggle("purge", text(first))
	p.open("purged")
	p.finish(second)
	eventually(t, "the purged job's file is gone", func() bool {
		files, _ := folderSize(p.path("pool/replica-0/files"))
		return files == 0
	})
}

func TestMetricsAreWellFormedAndDocumented(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	p.finish(p.submit("for: {i: 1..3}\nrun: 'true'"))
	status, metrics := p.curl(p.addresses[0], "/metrics", p.token("pool/admin.token").Secret)
	for _, want := range []string{"gaggle_leader 1", "gaggle_ready 1", `gaggle_tasks{state="done"} 3`, `gaggle_site_pilots{site="east"} 1`} {
		if !strings.Contains(metrics, "\n"+want+"\n") {
			t.Errorf("status %d, and no %q in\n%s", status, want, metrics)
		}
	}
	if problems, err := promlint.New(strings.NewReader(metrics)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("Prometheus's linter says %v, %v", problems, err)
	}
	manual := readManual(t, "operations.md")
	for line := range strings.Lines(metrics) {
		if name, ok := strings.CutPrefix(line, "# TYPE gaggle_"); ok && !strings.Contains(manual, "`gaggle_"+strings.Fields(name)[0]) {
			t.Errorf("docs/operations.md does not list gaggle_%s", strings.Fields(name)[0])
		}
	}
}

func readManual(t *testing.T, page string) string {
	t.Helper()
	data, err := os.ReadFile("../docs/" + page)
	must(t, err)
	return string(data)
}

func TestTheSampleUnitIsValid(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("systemd-analyze"); err != nil {
		t.Skip(err)
	}
	unit := newShell(t).write("gaggle-queue.service", strings.Replace(readManual(t, "gaggle-queue.service"), "/usr/local/bin/gaggle", program, 1))
	// It only warns of a setting that it does not know.
	if out, err := exec.Command("systemd-analyze", "verify", unit).CombinedOutput(); err != nil || bytes.Contains(out, []byte("gaggle-queue.service")) {
		t.Errorf("%v\n%s", err, out)
	}
}
