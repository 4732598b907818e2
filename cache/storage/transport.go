package storage

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/retryafter"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// transport is an entry's connections, each set up at the first request that finds its files.
type transport struct {
	config api.Storage
	// pauses is shared by all entries of a Set.
	pauses *retryafter.Pauses

	mu    sync.Mutex
	roots *x509.CertPool
	// Only the connections of identified show a client certificate: the one in shown.
	anonymous, identified *http.Transport
	shown                 *certificate
}

// get returns the connections that show a certificate, or those that show none if it is nil.
func (t *transport) get(cert *certificate) (*http.Transport, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.anonymous == nil {
		roots, err := trustedCAs(t.config)
		if err != nil {
			return nil, err
		}
		t.roots = roots
		t.anonymous = newHTTPTransport(roots)
	}
	if cert == nil {
		return t.anonymous, nil
	}
	if t.shown != nil && t.shown.pair.Leaf.Equal(cert.pair.Leaf) {
		return t.identified, nil
	}
	// A connection keeps the certificate with which it began, so a renewed one needs new connections.
	if t.identified != nil {
		t.identified.CloseIdleConnections()
	}
	t.shown = cert
	t.identified = newHTTPTransport(t.roots)
	config := t.identified.TLSClientConfig
	// Config.Certificates would be held back from a server that does not name its issuer as acceptable.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &cert.pair, nil }
	// Apache asks for a certificate only once it has seen the request's path.
	config.Renegotiation = tls.RenegotiateFreelyAsClient
	return t.identified, nil
}

func newHTTPTransport(roots *x509.CertPool) *http.Transport {
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
		TLSClientConfig:        &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: roots},
		TLSHandshakeTimeout:    time.Minute,
		DisableCompression:     true,
		MaxIdleConns:           16,
		MaxIdleConnsPerHost:    8,
		IdleConnTimeout:        30 * time.Second,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 256 << 10,
	}
}

// roundTrip sends a request once its server allows that, and again after each answer that asks
// for a pause. If the request's body cannot be read again, such an answer is returned.
func (t *transport) roundTrip(r *http.Request, cert *certificate) (*http.Response, error) {
	connections, err := t.get(cert)
	if err != nil {
		return nil, err
	}
	server := r.URL.Scheme + "://" + strings.ToLower(r.URL.Host)
	giveUp := time.Now().Add(retryafter.Patience)
	hasBody := r.Body != nil && r.Body != http.NoBody
	for {
		if err := t.pauses.Wait(r.Context(), server, giveUp); err != nil {
			return nil, err
		}
		response, err := connections.RoundTrip(r)
		if err != nil {
			return nil, err
		}
		paused := t.pauses.Note(server, response)
		if !paused || (hasBody && r.GetBody == nil) {
			return response, nil
		}
		discardBody(response)
		r = r.Clone(r.Context())
		if hasBody {
			if r.Body, err = r.GetBody(); err != nil {
				return nil, err
			}
		}
	}
}

// discardBody reads a short body to its end, so that the connection is kept.
func discardBody(response *http.Response) {
	_, _ = io.CopyN(io.Discard, response.Body, 4096)
	response.Body.Close()
}
