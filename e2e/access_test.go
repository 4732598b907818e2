package e2e

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// as makes a token, keeps it as NAME.token, and returns the same pool as its bearer sees it.
func (p *pool) as(name string, args ...string) *pool {
	p.t.Helper()
	bearer := *p
	bearer.shell = p.with("GAGGLE_TOKEN_FILE=" + p.write(name+".token", p.gaggle(append([]string{"token", "create"}, args...)...)))
	bearer.queue = p.client(name + ".token")
	return &bearer
}

func wantRefusal(t *testing.T, what string, err error, status int) {
	t.Helper()
	if refusal, ok := errors.AsType[*api.Error](err); !ok || refusal.Status != status {
		t.Errorf("%s: got %v, want status %d", what, err, status)
	}
}

func TestTokensAreCreatedListedRevokedAndExpire(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3)
	ann, brief := p.as("ann", "--user", "ann", "--expires", "1d"), p.as("brief", "--user", "brief", "--expires", "2s")
	p.as("east", "--pilot", "--site", "east")
	var names []string
	for _, grant := range ask[[]api.Grant](p.shell, "token", "list") {
		names = append(names, grant.Name)
	}
	if want := []string{"admin", "ann", "brief", "pilot", "pilot-east"}; !slices.Equal(names, want) {
		t.Errorf("the tokens are %v, want %v", names, want)
	}
	ann.gaggle("status")
	p.gaggle("token", "revoke", "ann")
	ann.fails(3, "revoked", "status")
	for _, address := range p.addresses {
		eventually(t, "every replica refuses it", func() bool {
			status, _ := p.curl(address, "/v1/whoami", p.token("ann.token").Secret)
			return status == http.StatusUnauthorized
		})
	}
	eventually(t, "the brief token has expired", func() bool { _, err := brief.queue.Whoami(t.Context()); return err != nil })
	brief.fails(3, "expired", "status")
	p.fails(3, "only admin token", "token", "revoke", "admin")
	p.fails(2, "no token named", "token", "revoke", "nobody")

	pilot := p.addPilots(1, "east", "--token", "east.token")[0]
	p.submit("run: " + p.family("pids") + "; wait")
	p.untilLines("pids", 3)
	p.gaggle("token", "revoke", "pilot-east")
	if status := pilot.wait(); status != 3 || !strings.Contains(pilot.log(), "revoked") {
		t.Errorf("the pilot ended with status %d, want 3:\n%s", status, pilot.log())
	}
	untilDead(t, p.lines("pids"))
}

func TestAUserReachesOnlyTheirOwnJobsAndFiles(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	ann, bob := p.as("ann", "--user", "ann"), p.as("bob", "--user", "bob")
	job := ann.submit("run: echo private > out; echo a log\noutputs: [out]", "--key", "k")
	ann.finish(job)
	id := text(job)
	for _, args := range [][]string{
		{"status", id}, {"tasks", id}, {"wait", id}, {"get", id}, {"logs", id + "/main/0"}, {"logs", "-f", id + "/main/0"}, {"why", id}, {"migrate", id},
		{"cancel", id}, {"hold", id}, {"release", id}, {"retry", id + "/main/0"}, {"priority", id, "5"}, {"purge", id},
	} {
		bob.fails(3, "belongs to another user", args...)
	}
	_, err := bob.queue.Tail(t.Context(), api.TaskID{Job: job, Step: "main"}, false, 0)
	wantRefusal(t, "following ann's log", err, http.StatusForbidden)
	if jobs := ask[[]api.JobStatus](bob.shell, "status"); len(jobs) > 0 {
		t.Errorf("bob sees %+v", jobs)
	}
	if usage, err := bob.queue.Usage(t.Context()); err != nil || len(usage) > 0 {
		t.Errorf("bob sees the usage %+v, %v", usage, err)
	}

	// To know a file's CID is not to have it.
	output := ann.tasks(job)[0].Outputs[0]
	_, err = bob.queue.OpenFile(t.Context(), "ann", output, 0)
	wantRefusal(t, "reading ann's file", err, http.StatusForbidden)
	_, err = bob.queue.OpenFile(t.Context(), api.Own, output, 0)
	wantRefusal(t, "reading it as his own", err, http.StatusNotFound)
	wantRefusal(t, "storing a file as ann's", bob.queue.Upload(t.Context(), "ann", output.CID, strings.NewReader("private\n"), 8), http.StatusForbidden)
	borrowing := trivial("borrowing")
	borrowing.Job.Files = []api.File{output}
	_, err = bob.queue.Submit(t.Context(), borrowing)
	wantRefusal(t, "naming it as an input", err, http.StatusBadRequest)
	if his := bob.submit("run: 'true'", "--key", "k"); his == job {
		t.Error("ann's key gave bob her job")
	}

	bob.fails(3, "has the role user", "token", "create", "--user", "ann")
	bob.fails(3, "has the role user", "queue", "backup", "backup.tar")
	bob.fails(3, "has the role user", "pilot", "--site", "east", "--dir", "scratch")
	for _, reader := range []*pool{ann, p} {
		if log := reader.gaggle("logs", id+"/main/0"); log != "a log\n" {
			t.Errorf("the log is %q", log)
		}
	}
}

func TestAPilotTokenServesItsSiteAndNothingElse(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "west")
	east := p.as("east", "--pilot", "--site", "east")
	for _, args := range [][]string{{"submit", "--", "true"}, {"status"}, {"token", "list"}, {"queue", "remove", p.addresses[0]}} {
		east.fails(3, "has the role pilot", args...)
	}
	east.fails(3, `serves site "east" only`, "pilot", "--site", "west", "--dir", "scratch")
	sites, err := p.queue.Sites(t.Context())
	must(t, err)
	// Nor does it end another site's tenure by giving its own site's name.
	answer, err := east.queue.Sync(t.Context(), &api.SyncRequest{Site: "east", Epoch: sites[0].Epoch, Serial: 1 << 40, Report: api.Report{Resign: &api.Resign{}}})
	if err != nil || !answer.Deposed || len(p.masters("west")) != 1 {
		t.Errorf("a sync under west's epoch gave %+v, %v", answer, err)
	}
	p.addPilots(1, "east", "--token", "east.token")
	p.finish(p.submit("run: echo done > out\nsites: [east]"))
	if pilots := ask[[]api.PilotStatus](east.shell, "pilots"); len(pilots) != 1 || pilots[0].Site != "east" {
		t.Errorf("it sees the pilots %+v", pilots)
	}
}

func TestSecretsAreNowhereButInTokenFiles(t *testing.T) {
	t.Parallel()
	p := initPool(newShell(t).with("GAGGLE_LOG=debug"), []string{freeAddress(t)})
	p.serve(0)
	p.leader()
	ann := p.as("ann", "--user", "ann")
	p.addPilots(2, "east")
	job := ann.submit(fmt.Sprintf("run: env > %s; %s", p.path("environment"), p.gate("seen")))
	p.untilLines("environment", 1)
	p.gaggle("queue", "backup", "backup.tar")
	places := map[string]string{"token list": p.gaggle("token", "list", "--json"), "pilots": p.gaggle("pilots", "--json")}
	_, places["metrics"] = p.curl(p.addresses[0], "/metrics", p.token("ann.token").Secret)
	p.write("broken.token", strings.Replace(p.read("ann.token"), "{", "[", 1))
	places["a broken token's error"] = p.fails(2, "not a token file", "status", "--token", "broken.token").stderr
	processes := slices.Clone(p.replicas)
	for _, pilot := range p.pilots {
		processes = append(processes, pilot)
	}
	for _, process := range processes {
		places[fmt.Sprint("the log of ", process.cmd.Args)] = process.log()
		for _, pid := range append(descendants(process.pid()), fmt.Sprint(process.pid())) {
			for _, file := range []string{"/proc/" + pid + "/cmdline", "/proc/" + pid + "/environ"} {
				data, _ := os.ReadFile(file) // it may have ended
				places[file] = string(data)
			}
		}
	}
	must(t, filepath.WalkDir(p.dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		if !strings.HasSuffix(path, ".token") {
			places[path] = string(data)
		}
		if info, _ := entry.Info(); strings.HasPrefix(path, p.path("pool")) && info != nil && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return err
	}))
	for _, name := range []string{"pool/admin.token", "pool/pilot.token", "ann.token"} {
		for place, content := range places {
			if strings.Contains(content, p.token(name).Secret) {
				t.Errorf("the secret of %s is in %s", name, place)
			}
		}
	}
	p.open("seen")
	ann.finish(job)
}

// descendants lists a process's children, theirs, and so on.
func descendants(pid int) (pids []string) {
	parents := map[string]string{}
	stats, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range stats {
		if stat, err := os.ReadFile(path); err == nil {
			afterName := string(stat[strings.LastIndexByte(string(stat), ')')+1:])
			parents[filepath.Base(filepath.Dir(path))] = strings.Fields(afterName)[1]
		}
	}
	pids = []string{fmt.Sprint(pid)}
	for i := 0; i < len(pids); i++ {
		for child, parent := range parents {
			if parent == pids[i] {
				pids = append(pids, child)
			}
		}
	}
	return pids[1:]
}

func TestRaftTakesOnlyThePoolsOwnReplicas(t *testing.T) {
	t.Parallel()
	p, other := newPool(t, 1), newPool(t, 1)
	certificate, key := selfSigned(t, "127.0.0.1")
	own, err := tls.X509KeyPair(certificate, key)
	must(t, err)
	// This is the key that a backup holds.
	poolCA, err := tls.LoadX509KeyPair(p.path("pool/replica-0/pool-ca.key"), p.path("pool/replica-0/pool-ca.key"))
	must(t, err)
	for name, shown := range map[string]*tls.Certificate{"no certificate": {}, "one of its own": &own, "the CA that tokens pin": &poolCA} {
		conn, err := tls.Dial("tcp", p.addresses[0], &tls.Config{
			ServerName: "replica.gaggle", NextProtos: []string{"gaggle-raft/1"}, InsecureSkipVerify: true,
			GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return shown, nil },
		})
		if err == nil { // in TLS 1.3 the refusal follows the handshake
			must(t, conn.SetDeadline(time.Now().Add(patience)))
			_, err = conn.Read(make([]byte, 1))
			conn.Close()
		}
		if err == nil || !strings.Contains(err.Error(), "certificate") {
			t.Errorf("a caller with %s got %v", name, err)
		}
	}
	other.fails(3, "no replica of this pool answers", "queue", "add", p.addresses[0])

	misdirected := other.token("pool/admin.token")
	misdirected.Replicas = p.addresses
	p.write("other.token", string(misdirected.File()))
	p.fails(3, "the token is for another pool", "status", "--token", "other.token")
	p.with("GAGGLE_TOKEN_FILE=").fails(2, "no token", "status")
}

func TestTheOverlayTakesOnlyItsSitesKey(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	master := p.masters("east")[0]
	for site, admitted := range map[string]bool{"east": true, "west": false} {
		welcome, err := p.client("pool/pilot.token").Join(t.Context(), &api.JoinRequest{Site: site})
		must(t, err)
		overlay, err := dht.Open(dht.Config{Key: welcome.OverlayKey})
		must(t, err)
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		err = overlay.Join(ctx, []dht.Peer{{ID: master.ID, Addrs: master.Addrs}})
		cancel()
		if (err == nil) != admitted {
			t.Errorf("joining east with the key of %s gave %v", site, err)
		}
		must(t, overlay.Close())
	}
}

// selfSigned returns a certificate for an IP address and its key, as PEM.
func selfSigned(t *testing.T, ip string) (certificate, key []byte) {
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{IPAddresses: []net.IP{net.ParseIP(ip)}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	certificate, err = x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	must(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}

func TestAnOperatorsOwnCertificateIsShownAndRenewed(t *testing.T) {
	t.Parallel()
	p := initPool(newShell(t), []string{freeAddress(t)})
	ip, _, _ := net.SplitHostPort(p.addresses[0])
	renew := func() {
		certificate, key := selfSigned(t, ip)
		p.write("own.crt", string(certificate))
		p.write("own.key", string(key))
	}
	renew()
	p.fails(2, "two PEM files that belong together", "queue", "serve", "pool/replica-0", "--cert", "own.crt", "--key", "own.crt")
	p.start("queue", "serve", "pool/replica-0", "--cert", "own.crt", "--key", "own.key")
	p.leader() // a token that pins the pool's CA works as before
	unpinned := p.token("pool/admin.token")
	unpinned.CA = ""
	p.write("unpinned.token", string(unpinned.File()))
	for range 2 {
		p.with("SSL_CERT_FILE="+p.path("own.crt")).gaggle("status", "--token", "unpinned.token")
		renew()
	}
}

func TestNamesAndLinksWriteNothingOutside(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	p.write("outside/private", "not the task's")
	p.write("names.csv", "name\n../../up\n")
	for name, file := range map[string]string{
		"a link to a file":    fmt.Sprintf("run: ln -s %s out\noutputs: [out]", p.path("outside/private")),
		"a link to a folder":  fmt.Sprintf("run: ln -s %s dir\noutputs: [dir/private]", p.path("outside")),
		"a name from a table": "for: names.csv\nrun: 'true'\noutputs: [$name]",
	} {
		p.write("job.yaml", file)
		r := p.try("submit", "job.yaml", "--wait")
		if r.status != 1 && r.status != 2 {
			t.Errorf("%s: exit status %d\n%s", name, r.status, r.stderr)
		} else if r.status == 1 {
			p.try("get", strings.TrimSpace(r.stdout), "--output", "refused")
		}
	}
	if files, _ := folderSize(p.path("refused")); files > 0 {
		t.Errorf("%d files were returned from outside the sandbox", files)
	}

	job := p.submit("run: mkdir dir; echo new > dir/private; echo new > file\noutputs: [dir/private, file]")
	p.finish(job)
	must(t, os.Mkdir(p.path("results"), 0o755))
	must(t, os.Symlink(p.path("outside"), p.path("results/dir")))
	must(t, os.Symlink(p.path("outside/private"), p.path("results/file")))
	p.fails(2, "dir/private", "get", text(job))
	must(t, os.Remove(p.path("results/dir")))
	p.gaggle("get", text(job))
	p.wantFile("results/file", "new\n")
	p.wantFile("outside/private", "not the task's")
}
