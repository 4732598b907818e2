// Package openid reaches an OpenID Connect issuer, for the queue and for `gaggle login`.
package openid

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4/json"
)

const (
	requestTimeout = 20 * time.Second
	maxAnswerBytes = 1 << 20
	maxURLBytes    = 512
)

// The scopes of the WLCG token profile that concern a queue.
const (
	ScopeRead   = "compute.read"
	ScopeCreate = "compute.create"
	ScopeModify = "compute.modify"
	ScopeCancel = "compute.cancel"
)

// ComputeScopes lists them all.
var ComputeScopes = []string{ScopeRead, ScopeCreate, ScopeModify, ScopeCancel}

// CheckURL refuses what cannot be an issuer's URL.
func CheckURL(text string) error {
	parsed, err := url.Parse(text)
	if err != nil || parsed.Hostname() == "" || len(text) > maxURLBytes {
		return fmt.Errorf("%.80q is not an issuer's URL: give the `iss` of its tokens, such as https://iam.example.org/", text)
	}
	if parsed.User != nil || strings.ContainsAny(text, "?#") {
		return errors.New("an issuer's URL has no user, query or fragment")
	}
	return checkScheme(parsed, isLoopback(parsed))
}

func checkScheme(target *url.URL, allowLoopback bool) error {
	plainIsSafe := allowLoopback && isLoopback(target)
	if target.Scheme == "https" || (target.Scheme == "http" && plainIsSafe) {
		return nil
	}
	return fmt.Errorf("%.200q is not https, which only an issuer on loopback may do without", target.Redacted())
}

func isLoopback(target *url.URL) bool {
	return target.Hostname() == "localhost" || net.ParseIP(target.Hostname()).IsLoopback()
}

// Client returns a client for one issuer. It bounds each answer, and uses only HTTPS,
// whatever the issuer's metadata or a redirect names.
func Client(issuer string) *http.Client {
	parsed, err := url.Parse(issuer)
	return &http.Client{Timeout: requestTimeout, Transport: transport{allowLoopback: err == nil && isLoopback(parsed)}}
}

type transport struct{ allowLoopback bool }

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	if err := checkScheme(request.URL, t.allowLoopback); err != nil {
		return nil, err
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	response.Body = http.MaxBytesReader(nil, response.Body, maxAnswerBytes)
	return response, nil
}

// Metadata is what an issuer publishes about itself.
type Metadata struct {
	Issuer        string   `json:"issuer"`
	KeysURL       string   `json:"jwks_uri"`
	DeviceURL     string   `json:"device_authorization_endpoint"`
	TokenURL      string   `json:"token_endpoint"`
	RevocationURL string   `json:"revocation_endpoint"`
	Scopes        []string `json:"scopes_supported"`
}

// SameURL says whether two issuers' URLs differ at most in a final slash, which people leave out.
func SameURL(a, b string) bool { return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/") }

// Discover fetches an issuer's metadata. Its Issuer is the URL as tokens spell it.
func Discover(ctx context.Context, issuer string) (Metadata, error) {
	ctx = oidc.ClientContext(ctx, Client(issuer))
	// The library's own comparison is replaced by the one below.
	provider, err := oidc.NewProvider(oidc.InsecureIssuerURLContext(ctx, issuer), issuer)
	if err != nil {
		return Metadata{}, fmt.Errorf("cannot read the OpenID configuration of %s: %.300s", issuer, err.Error())
	}
	var metadata Metadata
	if err := provider.Claims(&metadata); err != nil {
		return Metadata{}, fmt.Errorf("the OpenID configuration of %s is malformed: %w", issuer, err)
	}
	if !SameURL(metadata.Issuer, issuer) {
		return Metadata{}, fmt.Errorf("the issuer at %s calls itself %.200q: use that URL", issuer, metadata.Issuer)
	}
	return metadata, nil
}

// IsJWT says whether a token has the three parts of a JSON Web Token.
func IsJWT(token string) bool { return strings.Count(token, ".") == 2 }

// ReadClaims decodes what a JWT says, and verifies nothing. Unlike encoding/json it
// tells "sub" from "SUB", and refuses a claim that comes twice.
func ReadClaims[Claims any](token string) (claims Claims, err error) {
	if !IsJWT(token) {
		return claims, errors.New("it is not a JWT")
	}
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	if err != nil {
		return claims, err
	}
	err = json.Unmarshal(payload, &claims)
	return claims, err
}
