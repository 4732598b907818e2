package storagetest

import (
	"bytes"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/big"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/cache/storage"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// These tests hold package storage against real servers that want a grid's credentials, or limit its rate.

// rsaKey is the key of every certificate, since each takes long to make. XRootD's GSI knows only RSA.
var rsaKey = sync.OnceValue(func() *rsa.PrivateKey {
	key, _ := rsa.GenerateKey(rand.Reader, 2048) // it fails only for a bad size
	return key
})

func keyPEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "RSA PRIVATE KEY", Bytes: x509.MarshalPKCS1PrivateKey(rsaKey())})
}

// site is a server's folder, with a CA folder named certificates, the host's certificate host.pem, and key.pem.
type site struct {
	t    *testing.T
	home string
	ca   *x509.Certificate
}

func newSite(t *testing.T) *site {
	openssl := find(t, "openssl", "apt-get install openssl")
	s := &site{t: t, home: newHome(t)}
	for _, name := range []string{"BEARER_TOKEN", "BEARER_TOKEN_FILE", "X509_USER_PROXY", "X509_CERT_DIR"} {
		t.Setenv(name, "")
	}
	s.ca = &x509.Certificate{
		Subject: pkix.Name{Organization: []string{"Grid"}, CommonName: "CA"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	must(t, os.Mkdir(s.path("certificates"), 0o755))
	s.write("certificates/grid.pem", s.sign(s.ca))
	must(t, exec.Command(openssl, "rehash", s.path("certificates")).Run())
	s.write("certificates/grid.signing_policy", []byte("access_id_CA X509 '/O=Grid/CN=CA'\n"))
	must(t, os.Symlink("withdrawn.pem", s.path("certificates/00000000.0")))
	s.write("key.pem", keyPEM())
	s.write("host.pem", s.issue("localhost", time.Hour))
	s.write("root/data/in", []byte("input"))
	return s
}

func (s *site) path(name string) string { return filepath.Join(s.home, name) }

func (s *site) write(name string, data []byte) string {
	must(s.t, os.WriteFile(s.path(name), data, 0o600))
	return s.path(name)
}

func (s *site) sign(template *x509.Certificate) []byte {
	der, err := x509.CreateCertificate(rand.Reader, template, s.ca, rsaKey().Public(), rsaKey())
	must(s.t, err)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})
}

func (s *site) issue(name string, left time.Duration) []byte {
	return s.sign(&x509.Certificate{
		Subject: pkix.Name{Organization: []string{"Grid"}, CommonName: name}, NotBefore: s.ca.NotBefore, NotAfter: time.Now().Add(left),
		DNSNames: []string{name}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		KeyUsage: x509.KeyUsageDigitalSignature | x509.KeyUsageKeyEncipherment,
	})
}

// withKey puts a certificate and its key in one file.
func (s *site) withKey(name string, cert []byte) string {
	return s.write(name, slices.Concat(cert, keyPEM()))
}

// nginx starts a server with more directives, and returns its URL.
func (s *site) nginx(directives string) string {
	program := find(s.t, "nginx", "apt-get install nginx-light")
	address := freeAddress(s.t)
	s.write("nginx.conf", fmt.Appendf(nil, `daemon off; master_process off; pid nginx.pid; events {}
http {
	access_log access.log;
	client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
	limit_req_zone $server_port zone=all:64k rate=3r/s;
	server {
		listen %s ssl; ssl_certificate host.pem; ssl_certificate_key key.pem;
		root root; dav_methods PUT DELETE MKCOL MOVE;
		%s
	}
}`, address, directives))
	cmd := exec.Command(program, "-p", s.home, "-c", "nginx.conf", "-e", "stderr")
	run(s.t, cmd, (*exec.Cmd).Start, func() (net.Conn, error) { return net.Dial("tcp", address) })
	return "https://" + address
}

func newSet(t *testing.T, list ...api.Storage) *storage.Set {
	t.Helper()
	must(t, api.StorageList(list).Check())
	return storage.New(list)
}

func read(t *testing.T, set *storage.Set, url string) (string, error) {
	r, err := set.OpenURL(t.Context(), url, 0)
	if err != nil {
		return "", err
	}
	defer r.Close()
	data, err := io.ReadAll(r)
	return string(data), err
}

func expectText(t *testing.T, set *storage.Set, url, want string) {
	t.Helper()
	if got, err := read(t, set, url); err != nil || got != want {
		t.Errorf("%s: got %q, %v; want %q", url, got, err, want)
	}
}

// expectPassing wants a failure after which the task is tried again.
func expectPassing(t *testing.T, set *storage.Set, url, want string) {
	t.Helper()
	_, err := read(t, set, url)
	lasting := errors.Is(err, fs.ErrPermission) || errors.Is(err, fs.ErrNotExist)
	if err == nil || lasting || !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v; want a passing failure with %q", url, err, want)
	}
}

func (s *site) expectStored(set *storage.Set, store string) {
	s.t.Helper()
	data := []byte("the output for " + store)
	cid := api.CID(sha256.Sum256(data))
	must(s.t, set.Put(s.t.Context(), store, "ann", cid, bytes.NewReader(data), int64(len(data))))
	if got, err := os.ReadFile(s.path("root/data/" + api.OutputsFolder + "/ann/" + cid)); !bytes.Equal(got, data) {
		s.t.Errorf("stored %q, %v", got, err)
	}
}

func TestDiscoveredCredentialsGoOnlyToTheirEntry(t *testing.T) {
	s := newSite(t)
	server := s.nginx(`ssl_client_certificate certificates/grid.pem; ssl_verify_client optional;
		location ~ /who$ { return 200 "$ssl_client_s_dn|$http_authorization"; }
		location = /data/inward { return 302 /data/who; }
		location = /data/outward { return 302 /who; }`)
	t.Setenv("X509_CERT_DIR", s.path("certificates"))
	t.Setenv("X509_USER_PROXY", s.withKey("proxy", s.issue("ann", time.Hour)))
	t.Setenv("BEARER_TOKEN_FILE", s.write("token", []byte("first\n")))
	set := newSet(t,
		api.Storage{Name: "grid", URL: server + "/data", DiscoverToken: true, DiscoverProxy: true},
		api.Storage{Name: "plain", URL: server + "/plain"},
		api.Storage{Name: "own", URL: server + "/own", CertFile: s.write("cy.pem", s.issue("cy", time.Hour)), KeyFile: s.path("key.pem")})
	for range 2 { // the second time, each finds the connections of the others open
		expectText(t, set, server+"/data/who", "CN=ann,O=Grid|Bearer first")
		expectText(t, set, server+"/data/inward", "CN=ann,O=Grid|Bearer first")
		expectText(t, set, server+"/own/who", "CN=cy,O=Grid|")
		for _, path := range []string{"/data/outward", "/plain/who", "/database/who", "/who"} {
			expectText(t, set, server+path, "|")
		}
	}
	s.expectStored(set, "grid")

	s.withKey("proxy", s.issue("ann", -time.Minute))
	expectPassing(t, set, server+"/data/who", "expired at")
	s.write("proxy", s.issue("ann", time.Hour))
	expectPassing(t, set, server+"/data/who", "its key")
	s.write("proxy", append(s.issue("ann", time.Hour), "-----BEGIN ENCRYPTED PRIVATE KEY-----\n"...))
	expectPassing(t, set, server+"/data/who", "needs a password")
	must(t, os.Remove(s.path("proxy")))
	expectPassing(t, set, server+"/data/who", s.path("proxy"))

	saved := append([]byte("\ufeff"), bytes.ReplaceAll(s.issue("bob", time.Hour), []byte("\n"), []byte("\r\n"))...)
	s.withKey("proxy", saved)
	s.write("token", []byte("second"))
	expectText(t, set, server+"/data/who", "CN=bob,O=Grid|Bearer second")

	t.Setenv("X509_CERT_DIR", s.path("absent"))
	expectPassing(t, newSet(t), server+"/who", "unknown authority")
	expectText(t, newSet(t, api.Storage{Name: "a", URL: server, CAFile: s.path("certificates")}), server+"/who", "|")
	expectPassing(t, newSet(t, api.Storage{Name: "a", URL: server, CAFile: s.path("root")}), server+"/who", "holds no PEM certificate")
}

// A write takes five requests, so it would never end if each refusal made it start again.
func TestAWriteGetsThroughNginxsRateLimit(t *testing.T) {
	s := newSite(t)
	server := s.nginx(`limit_req zone=all burst=1 nodelay; limit_req_status 429; add_header Retry-After 1 always;`)
	set := newSet(t, api.Storage{Name: "a", URL: server + "/data", CAFile: s.path("certificates")})
	s.expectStored(set, "a")
	expectText(t, set, server+"/data/in", "input")
	log, err := os.ReadFile(s.path("access.log"))
	must(t, err)
	if refused := bytes.Count(log, []byte(`" 429 `)); refused > 3 {
		t.Errorf("%d requests were refused:\n%s", refused, log)
	}
}

const gridXRootD = `all.export /data
oss.localroot HOME/root
all.adminpath HOME
all.pidpath HOME
xrd.tls HOME/host.pem HOME/key.pem
xrd.tlsca certdir HOME/certificates
xrd.protocol XrdHttp:1094 libXrdHttp.so
http.gridmap HOME/gridmap
xrootd.seclib libXrdSec.so
sec.protocol gsi -certdir:HOME/certificates -cert:HOME/host.pem -key:HOME/key.pem -crl:0 -gridmap:HOME/gridmap
ofs.authorize
acc.authdb HOME/rights
`

// xrootd starts a server of both protocols at which only ann has rights, and returns its address.
func (s *site) xrootd() string {
	const nobody = 65534
	program := find(s.t, "xrootd", "apt-get install xrootd-server")
	find(s.t, "xrdcp", "apt-get install xrootd-client")
	inside := newNamespace(s.t)
	s.write("gridmap", []byte(`"/O=Grid/CN=ann" ann`+"\n"))
	s.write("rights", []byte("u ann /data a\n"))
	config := s.write("xrootd.cfg", []byte(strings.ReplaceAll(gridXRootD, "HOME", s.home)))
	must(s.t, filepath.WalkDir(s.home, func(path string, _ fs.DirEntry, _ error) error { return os.Lchown(path, nobody, nobody) }))
	cmd := exec.Command(program, "-I", "v4", "-p", "1094", "-c", config)
	cmd.Dir = s.home
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	dial := func() (net.Conn, error) { return inside.dial("127.0.0.1:1094") }
	run(s.t, cmd, inside.start, dial)
	return relay(s.t, dial)
}

// proxy makes a proxy file as voms-proxy-init does: a certificate of RFC 3820 that the user's own has signed, its key, and the user's.
func (s *site) proxy(user string) string {
	own := s.issue(user, time.Hour)
	block, _ := pem.Decode(own)
	issuer, err := x509.ParseCertificate(block.Bytes)
	must(s.t, err)
	type policy struct{ Language asn1.ObjectIdentifier }
	inheritAll, err := asn1.Marshal(struct{ Policy policy }{policy{asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 21, 1}}})
	must(s.t, err)
	serial := pkix.AttributeTypeAndValue{Type: asn1.ObjectIdentifier{2, 5, 4, 3}, Value: "7"}
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{
		SerialNumber: big.NewInt(7), Subject: pkix.Name{ExtraNames: append(issuer.Subject.Names, serial)},
		NotBefore: issuer.NotBefore, NotAfter: issuer.NotAfter, KeyUsage: issuer.KeyUsage,
		ExtraExtensions: []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 1, 14}, Critical: true, Value: inheritAll}},
	}, issuer, rsaKey().Public(), rsaKey())
	must(s.t, err)
	return s.write(user+".proxy", slices.Concat(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}), keyPEM(), own))
}

func jwt(left time.Duration) []byte {
	claims := fmt.Appendf(nil, `{"exp": %d}`, time.Now().Add(left).Unix())
	return []byte("e30." + base64.RawURLEncoding.EncodeToString(claims) + ".c2ln")
}

func TestXRootDTakesAProxyAndItsDenialsAreSorted(t *testing.T) {
	s := newSite(t)
	address := s.xrootd()
	t.Setenv("X509_CERT_DIR", s.path("certificates"))
	t.Setenv("X509_USER_PROXY", s.proxy("ann"))
	stranger := s.proxy("eve")
	_, port, _ := net.SplitHostPort(address)
	for _, entry := range []api.Storage{
		{Name: "https", URL: "https://" + address + "/data"},
		{Name: "root", URL: "root://localhost:" + port + "//data", Env: map[string]api.StorageSecret{"RES_OPTIONS": "attempts:0"}},
	} {
		url := entry.URL + "/in"
		entry.DiscoverProxy = true
		expectText(t, newSet(t, entry), url, "input")
		s.expectStored(newSet(t, entry), entry.Name)

		// The server grants this client nothing, which is also what XrdSciTokensAccess.cc does for an expired token.
		entry.DiscoverProxy = false
		entry.CertFile = stranger
		entry.TokenFile = s.write("token", jwt(-time.Hour))
		set := newSet(t, entry)
		expectPassing(t, set, url, "so renew "+entry.TokenFile)
		s.write("token", []byte("opaque"))
		expectPassing(t, set, url, "may have expired")
		s.write("token", jwt(time.Hour))
		if _, err := read(t, set, url); !errors.Is(err, storage.ErrDenied) {
			t.Errorf("%s with a current token: %v", url, err)
		}
	}
}
