package api

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	tokenFormat   = 1
	maxTokenBytes = 64 << 10
	// pinnedName asks a replica for the certificate that the pool's CA signed.
	pinnedName = "gaggle"
)

// Token is the content of a token file: all that a client needs to use a pool.
type Token struct {
	Format   int      `json:"format"`
	Replicas []string `json:"replicas"`
	// CA is the SHA-256 of the pool's CA certificate, in hex. If it is empty, the
	// replicas must show certificates that the system trusts for their names.
	CA     string `json:"ca_sha256,omitempty"`
	Secret string `json:"secret"`
	// Personal says that `gaggle up` made the pool, so that a command runs here by default.
	Personal bool `json:"personal,omitempty"`
	// Folder is that of a personal pool. A command looks there to see whether the pool runs.
	Folder string `json:"folder,omitempty"`
}

// NewToken returns a token with a fresh secret, which the queue has yet to be told of.
func NewToken(replicas []string, ca string) Token {
	return Token{Format: tokenFormat, Replicas: replicas, CA: ca, Secret: rand.Text() + rand.Text()}
}

// String keeps the secret out of logs.
func (t Token) String() string { return fmt.Sprintf("token for %v", t.Replicas) }

// WithReplicas returns the token with those of the addresses that it lacks. Its
// own stay first, since they may be the only way through a NAT or a proxy.
func (t Token) WithReplicas(addresses []string) Token {
	t.Replicas = slices.Clone(t.Replicas)
	for _, address := range validAddresses(addresses) {
		if !slices.Contains(t.Replicas, address) {
			t.Replicas = append(t.Replicas, address)
		}
	}
	return t
}

// Hash is all that the queue stores of the secret.
func (t Token) Hash() [sha256.Size]byte { return sha256.Sum256([]byte(t.Secret)) }

// File returns the text of the token file.
func (t Token) File() []byte {
	text, _ := json.MarshalIndent(t, "", "  ") // strings always encode
	return append(text, '\n')
}

// LoadToken reads a token file: path, else $GAGGLE_TOKEN_FILE, else gaggle/token
// in the user's configuration folder.
func LoadToken(path string) (Token, error) {
	if path == "" {
		path = os.Getenv("GAGGLE_TOKEN_FILE")
	}
	hint := ""
	if path == "" {
		dir, err := os.UserConfigDir()
		if err != nil {
			return Token{}, errors.New("no token: name a token file with --token or GAGGLE_TOKEN_FILE")
		}
		path = filepath.Join(dir, "gaggle", "token")
		hint = "; name a token file with --token or GAGGLE_TOKEN_FILE"
	}
	file, err := os.Open(path)
	if err != nil {
		return Token{}, fmt.Errorf("no token: %w%s", err, hint)
	}
	defer file.Close()
	// A token that went through mail or a Windows shell may have a byte-order mark.
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxTokenBytes), unicode.BOMOverride(transform.Nop)))
	if err != nil {
		return Token{}, fmt.Errorf("reading the token: %w", err)
	}
	var t Token
	// The decoder's own message could quote part of the secret.
	if json.Unmarshal(bytes.TrimSpace(text), &t) != nil || t.Secret == "" || len(t.Replicas) == 0 {
		return Token{}, fmt.Errorf("%s is not a token file: `gaggle queue init` and `gaggle token create` write them", path)
	}
	if t.Format != tokenFormat {
		return Token{}, fmt.Errorf("%s is a token of format %d, and this gaggle reads format %d: upgrade gaggle", path, t.Format, tokenFormat)
	}
	return t, nil
}

// ErrWrongPool means that a server is no replica of the token's pool.
var ErrWrongPool = errors.New("its certificate is not from the CA that the token names: the token is for another pool")

func (t Token) tlsConfig() *tls.Config {
	config := &tls.Config{MinVersion: tls.VersionTLS13}
	if t.CA == "" {
		return config
	}
	// The usual check needs the CA's certificate, and the token has only its hash.
	// VerifyConnection finds it in the chain, and then makes that same check.
	config.ServerName = pinnedName
	config.InsecureSkipVerify = true
	config.VerifyConnection = func(state tls.ConnectionState) error {
		roots := x509.NewCertPool()
		for _, certificate := range state.PeerCertificates {
			if sum := sha256.Sum256(certificate.Raw); hex.EncodeToString(sum[:]) == t.CA {
				roots.AddCert(certificate)
				_, err := state.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: roots})
				return err
			}
		}
		return ErrWrongPool
	}
	return config
}
