// Package storagetest starts real storage servers on loopback for tests. Each
// ends with its test, and skips the test if it is not installed.
package storagetest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Server is storage that is running.
type Server struct {
	// Entry reaches it from every site, and takes outputs.
	Entry api.Storage
	// Dir is the folder that it serves at Entry.URL.
	Dir string
}

// Folder is a shared file system.
func Folder(t testing.TB) Server {
	dir := t.TempDir()
	return Server{api.Storage{Name: "folder", URL: "file://" + dir, Outputs: true}, dir}
}

const nginxConfig = `daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_max_body_size 0;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	gzip on; gzip_types *;
	server {
		listen %s ssl;
		ssl_certificate cert.pem;
		ssl_certificate_key key.pem;
		root root;
		dav_methods PUT DELETE MKCOL MOVE;
		if ($http_authorization != "Bearer %s") { return 401; }
	}
}
`

// WebDAV is nginx, over TLS. It wants the bearer token in Entry.TokenFile.
func WebDAV(t testing.TB) Server {
	program := find(t, "nginx", "apt-get install nginx-light")
	home := newHome(t)
	address := freeAddress(t)
	token := rand.Text()
	cert, key := selfSigned(t)
	for name, content := range map[string][]byte{
		"nginx.conf": fmt.Appendf(nil, nginxConfig, address, token),
		"cert.pem":   cert, "key.pem": key, "token": []byte(token + "\n"),
	} {
		must(t, os.WriteFile(filepath.Join(home, name), content, 0o600))
	}
	cmd := exec.Command(program, "-p", home, "-c", "nginx.conf", "-e", "stderr")
	run(t, cmd, (*exec.Cmd).Start, func() (net.Conn, error) { return net.Dial("tcp", address) })
	return Server{api.Storage{
		Name: "webdav", URL: "davs://" + address + "/data", Outputs: true,
		TokenFile: filepath.Join(home, "token"), CAFile: filepath.Join(home, "cert.pem"),
	}, filepath.Join(home, "root", "data")}
}

// S3 is the Versity S3 Gateway, which checks each request's signature.
func S3(t testing.TB) Server {
	program := find(t, "versitygw", "go install github.com/versity/versitygw/cmd/versitygw@v1.8.0")
	home := newHome(t)
	address := freeAddress(t)
	access := rand.Text()
	secret := rand.Text()
	// Not every file system has the extended attributes that it would otherwise use.
	sidecar := filepath.Join(home, "meta")
	must(t, os.Mkdir(sidecar, 0o700))
	cmd := exec.Command(program, "--port", address, "--quiet", "posix", "--sidecar", sidecar, filepath.Join(home, "root"))
	cmd.Env = []string{"ROOT_ACCESS_KEY=" + access, "ROOT_SECRET_KEY=" + secret}
	run(t, cmd, (*exec.Cmd).Start, func() (net.Conn, error) { return net.Dial("tcp", address) })
	dir := filepath.Join(home, "root", "data", "pool")
	must(t, os.Mkdir(dir, 0o777))
	return Server{api.Storage{
		Name: "s3", URL: "s3://data/pool", Outputs: true, Endpoint: "http://" + address,
		AccessKey: api.StorageSecret(access), SecretKey: api.StorageSecret(secret),
	}, dir}
}

// XRootD is xrootd, without authentication. Since it listens on every address,
// it runs in a network namespace behind a relay on loopback. That needs root.
func XRootD(t testing.TB) Server {
	const install, nobody = "apt-get install xrootd-server xrootd-client", 65534
	program := find(t, "xrootd", install)
	find(t, "xrdcp", install)
	inside := newNamespace(t)
	home := newHome(t)
	dir := filepath.Join(home, "root", "data")
	config := filepath.Join(home, "xrootd.cfg")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "all.export /data\noss.localroot %s/root\nall.adminpath %[1]s\nall.pidpath %[1]s\n", home), 0o644))
	for _, path := range []string{home, filepath.Dir(dir), dir, config} {
		must(t, os.Chown(path, nobody, nobody))
	}
	cmd := exec.Command(program, "-I", "v4", "-p", "1094", "-c", config)
	cmd.Dir = home
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}} // it refuses to run as root
	dial := func() (net.Conn, error) { return inside.dial("127.0.0.1:1094") }
	run(t, cmd, inside.start, dial)
	// A client that ignores XRDNET_IDENTITY would ask the name server about this machine's addresses.
	noLookups := map[string]api.StorageSecret{"RES_OPTIONS": "attempts:0"}
	return Server{api.Storage{Name: "xrootd", URL: "root://" + relay(t, dial) + "//data", Env: noLookups, Outputs: true}, dir}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func find(t testing.TB, name, install string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	t.Skipf("%s is not on PATH: %s", name, install)
	return ""
}

// newHome makes a folder with root/data in it. Unlike t.TempDir, it can be given to another user.
func newHome(t testing.TB) string {
	home, err := os.MkdirTemp("", "storage")
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(home) })
	must(t, os.MkdirAll(filepath.Join(home, "root", "data"), 0o777))
	return home
}

func freeAddress(t testing.TB) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer listener.Close()
	return listener.Addr().String()
}

// run starts a server and waits until it takes connections.
func run(t testing.TB, cmd *exec.Cmd, start func(*exec.Cmd) error, dial func() (net.Conn, error)) {
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	must(t, err)
	defer log.Close()
	cmd.Stdout = log
	cmd.Stderr = log
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	// That signal comes when the starting thread ends, so the thread is kept for as long as the server.
	started := make(chan error)
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := start(cmd)
		started <- err
		if err == nil {
			_ = cmd.Wait()
		}
	}()
	must(t, <-started)
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-ended
		if said, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("%s said:\n%s", cmd.Path, said[max(0, len(said)-2000):])
		}
	})
	for deadline := time.After(time.Minute); ; {
		conn, err := dial()
		if err == nil {
			conn.Close()
			return
		}
		select {
		case <-ended:
			t.Fatalf("%s ended: %v", cmd.Path, cmd.ProcessState)
		case <-deadline:
			t.Fatalf("%s does not listen: %v", cmd.Path, err)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func selfSigned(t testing.TB) (cert, key []byte) {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	cert, err = x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err = x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})
}
