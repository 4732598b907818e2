package storage

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/gaggle-sched/gaggle/internal/bearer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file reads client certificates and trusted CAs, from where grid tools keep them.

const (
	proxyVariable = "X509_USER_PROXY"
	caVariable    = "X509_CERT_DIR"
	gridCAFolder  = "/etc/grid-security/certificates"
)

// caName matches a CA folder's certificates. Beside them lie revocation lists (HASH.r0) and policies.
var caName = regexp.MustCompile(`\.(\d+|pem|crt)$`)

// certificate is a client certificate with its chain and its key.
type certificate struct {
	pair tls.Certificate
	file string
}

// clientCertificate reads an entry's certificate afresh. It returns nil if the entry has none.
func clientCertificate(config api.Storage) (*certificate, error) {
	file := config.CertFile
	if config.DiscoverProxy {
		var err error
		if file, err = discoverProxy(); err != nil {
			return nil, err
		}
	}
	if file == "" {
		return nil, nil
	}
	keyFile := cmp.Or(config.KeyFile, file)
	chain, err := readPEM(file)
	if err != nil {
		return nil, err
	}
	key := chain
	if keyFile != file {
		if key, err = readPEM(keyFile); err != nil {
			return nil, err
		}
	}
	// The first is the mark of PKCS #8, and the second that of OpenSSL's older form.
	if bytes.Contains(key, []byte("BEGIN ENCRYPTED")) || bytes.Contains(key, []byte("4,ENCRYPTED")) {
		return nil, fmt.Errorf("the key in %s needs a password: use a proxy, such as voms-proxy-init makes", keyFile)
	}
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fmt.Errorf("%s must hold a PEM certificate, and %s its key: %w", file, keyFile, err)
	}
	// A server would only break off the handshake, and not say why.
	if end := pair.Leaf.NotAfter; time.Now().After(end) {
		return nil, fmt.Errorf("the certificate in %s expired at %s: renew it", file, end.UTC().Format(time.RFC3339))
	}
	return &certificate{pair, file}, nil
}

// discoverProxy names the file in which voms-proxy-init leaves a proxy.
func discoverProxy() (string, error) {
	if path := os.Getenv(proxyVariable); path != "" {
		return path, nil
	}
	path := "/tmp/x509up_u" + strconv.Itoa(os.Geteuid())
	file, err := bearer.OpenOwn(path)
	if errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("no proxy was found: %s is not set, and there is no %s", proxyVariable, path)
	}
	if err != nil {
		return "", textOnly(err)
	}
	return path, file.Close()
}

func readPEM(path string) ([]byte, error) {
	data, err := readFile(path, 16<<20)
	return bytes.ReplaceAll(data, []byte("\ufeff"), nil), err
}

// trustedCAs returns the system's CAs and an entry's own, or nil if it has none of its own.
func trustedCAs(config api.Storage) (*x509.CertPool, error) {
	path := cmp.Or(config.CAFile, discoverCAFolder(config))
	if path == "" {
		return nil, nil
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	found, err := addCAs(pool, path)
	if config.CAFile == "" {
		// A batch job inherits X509_CERT_DIR also on a node that lacks the folder, where public servers must still work.
		return pool, nil
	}
	if err == nil && !found {
		err = fmt.Errorf("%s holds no PEM certificate", path)
	}
	return pool, err
}

func discoverCAFolder(config api.Storage) string {
	if folder := os.Getenv(caVariable); folder != "" {
		return folder
	}
	if config.DiscoverToken || config.DiscoverProxy || config.CertFile != "" {
		return gridCAFolder
	}
	return ""
}

// addCAs adds the certificates in a file or a folder.
func addCAs(pool *x509.CertPool, path string) (found bool, err error) {
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		data, err := readPEM(path)
		return pool.AppendCertsFromPEM(data), err
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return false, textOnly(err)
	}
	for _, entry := range entries {
		if !caName.MatchString(entry.Name()) {
			continue
		}
		// A link to a CA that was withdrawn must not take the others with it.
		data, _ := readPEM(filepath.Join(path, entry.Name()))
		if pool.AppendCertsFromPEM(data) {
			found = true
		}
	}
	return found, nil
}
