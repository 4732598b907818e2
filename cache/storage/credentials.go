package storage

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"time"
	"unicode"

	"github.com/gaggle-sched/gaggle/internal/textfile"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// secret returns a credential, reading it afresh if it is in a file.
func secret(inline api.StorageSecret, file string) (string, error) {
	if file == "" {
		return string(inline), nil
	}
	data, err := readFile(file, 64<<10)
	if err != nil {
		return "", err
	}
	value := strings.TrimSpace(strings.TrimPrefix(string(data), "\ufeff"))
	if value == "" || strings.ContainsFunc(value, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one secret, as one word of ASCII", file)
	}
	return value, nil
}

// readFile reads a file of settings. Its errors wrap nothing, so that a token
// missing from this node is not taken for an input missing from storage.
func readFile(path string, limit int) ([]byte, error) {
	data, more, err := textfile.ReadPrefix(path, limit)
	if more {
		err = fmt.Errorf("%s is larger than %d KiB", path, limit>>10)
	}
	return data, textOnly(err)
}

// textOnly drops what an error wraps, so that a fault of this node is not taken for one of the storage.
func textOnly(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s", err.Error())
}

// quote makes another program's words fit for a message: one short line without the secrets.
func quote(text string, secrets ...string) string {
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[redacted]")
		}
	}
	words := strings.FieldsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == ' ' })
	for i, word := range words {
		// Redirects carry signatures in their queries.
		if before, after, _ := strings.Cut(word, "?"); strings.Contains(after, "=") {
			words[i] = before
		}
	}
	return fmt.Sprintf("%.400s", strings.Join(words, " "))
}

// transport is an entry's connections, set up at the first request that finds its CA file.
type transport struct {
	caFile string
	mu     sync.Mutex
	ready  *http.Transport
}

func (t *transport) get() (*http.Transport, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ready != nil {
		return t.ready, nil
	}
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.caFile != "" {
		pem, err := readFile(t.caFile, 16<<20)
		if err != nil {
			return nil, err
		}
		if config.RootCAs, err = x509.SystemCertPool(); err != nil {
			config.RootCAs = x509.NewCertPool()
		}
		if !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, fmt.Errorf("%s holds no PEM certificate", t.caFile)
		}
	}
	t.ready = &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		TLSClientConfig:        config,
		TLSHandshakeTimeout:    time.Minute,
		DisableCompression:     true,
		MaxIdleConns:           16,
		MaxIdleConnsPerHost:    8,
		IdleConnTimeout:        30 * time.Second,
		ExpectContinueTimeout:  time.Second,
		MaxResponseHeaderBytes: 256 << 10,
	}
	return t.ready, nil
}
