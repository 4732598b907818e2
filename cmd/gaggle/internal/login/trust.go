package login

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/internal/proxy"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	probeTimeout = 20 * time.Second
	// pinnedName asks a replica for the certificate that the pool's CA signed.
	pinnedName = "gaggle"
)

func parseAddress(text string) (string, error) {
	address := strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(text), "https://"), "/")
	parsed, err := url.Parse("https://" + address)
	isOnlyHost := err == nil && parsed.Host == address
	if !isOnlyHost || parsed.Hostname() == "" || parsed.Port() == "" {
		return "", fmt.Errorf("%q is not the HOST:PORT of a replica, such as queue.example.org:7417", text)
	}
	return address, nil
}

// parseFingerprint also takes the capitals and colons that openssl prints.
func parseFingerprint(text string) (string, error) {
	digits := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "sha256:")
	sum, err := hex.DecodeString(strings.ReplaceAll(digits, ":", ""))
	if err != nil || len(sum) != sha256.Size {
		return "", errors.New("--ca takes the 64 hexadecimal digits that `gaggle queue issuer list` shows the pool's admin")
	}
	return hex.EncodeToString(sum), nil
}

// trust returns the fingerprint of the CA to pin, or "" if the system's CAs vouch for the address.
// Whoever answers there will get the user's tokens, so it takes no server's word for who it is.
func trust(ctx context.Context, address string, options Options) (string, error) {
	if options.CA != "" {
		return parseFingerprint(options.CA)
	}
	if known := knownFingerprint(address, options.TokenFile); known != "" {
		return known, nil
	}
	_, err := probe(ctx, address, &tls.Config{MinVersion: tls.VersionTLS13})
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); !untrusted {
		return "", err
	}
	// This connection carries no token, and only shows the certificates.
	server, err := probe(ctx, address, &tls.Config{MinVersion: tls.VersionTLS13, ServerName: pinnedName, InsecureSkipVerify: true})
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(server.authority.Raw)
	fingerprint := hex.EncodeToString(sum[:])
	if server.isOwn {
		return fingerprint, nil
	}
	unknown := fmt.Sprintf("the server at %s has its own certificate authority, with the fingerprint\n  %s\n", address, fingerprint)
	if options.Confirm == nil {
		return "", errors.New(unknown + "Nothing vouches for it. Get the pool's fingerprint from its admin, and give that with --ca")
	}
	confirmed, err := options.Confirm("To be sure of the pool: " + unknown + "Is that the fingerprint that the pool's admin gave you?")
	if err == nil && !confirmed {
		err = errors.New("not logged in: `gaggle queue issuer list` shows the pool's admin its fingerprint")
	}
	return fingerprint, err
}

// knownFingerprint returns the CA that the user's login or token file pins for an address, if any.
// The addresses that a pool added to a login do not count, since it could name any.
func knownFingerprint(address, tokenFile string) string {
	if path, err := Path(); err == nil {
		if earlier, err := load(path); err == nil && earlier.Replicas[0] == address {
			return earlier.CA
		}
	}
	if token, err := api.LoadToken(tokenFile); err == nil && slices.Contains(token.Replicas, address) {
		return token.CA
	}
	return ""
}

// server is what a probe has seen.
type server struct {
	// authority is the last certificate of its chain.
	authority *x509.Certificate
	// isOwn says that it is a process of this user's on this machine.
	isOwn bool
}

func probe(ctx context.Context, address string, config *tls.Config) (seen server, err error) {
	dial := func(ctx context.Context, _, address string) (net.Conn, error) {
		return new(proxy.Dialer).Dial(ctx, address)
	}
	transport := &http.Transport{DialContext: dial, TLSClientConfig: config}
	defer transport.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	var conn net.Conn
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(got httptrace.GotConnInfo) { conn = got.Conn }})
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+address+"/healthz", nil)
	if err != nil {
		return seen, err
	}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return seen, fmt.Errorf("%w: %s: %w", api.ErrUnreachable, address, err)
	}
	defer response.Body.Close()
	chain := response.TLS.PeerCertificates
	seen.authority = chain[len(chain)-1]
	seen.isOwn = !proxy.IsTunnel(conn) && hostaddr.IsLoopback(address) && peerIsOwn(conn)
	return seen, nil
}
