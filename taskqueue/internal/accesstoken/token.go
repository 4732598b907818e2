// Package accesstoken judges an issuer's access tokens by the WLCG Common JWT Profile:
// whether one is genuine, what it allows, and what to call its bearer.
package accesstoken

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/coreos/go-oidc/v3/oidc"
	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/json"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	// anyAudience is how the profile says that a token is for every service.
	anyAudience = "https://wlcg.cern.ch/jwt/v1/any"
	// clockSkew is how far an issuer's clock may be ahead of the queue's.
	clockSkew = time.Minute
	// maxSubjectBytes is the limit that OpenID Connect sets.
	maxSubjectBytes = 255
)

// ErrNoKey marks a refusal that a fresh copy of the issuer's keys may undo.
var ErrNoKey = errors.New("the access token's signature cannot be verified")

// Token is an access token. Nothing in it is to be believed until Verify has passed.
type Token struct {
	claims
	text  string
	keyID string
}

type claims struct {
	Issuer     string           `json:"iss"`
	Subject    string           `json:"sub"`
	Audience   stringList       `json:"aud"`
	Expiry     *jwt.NumericDate `json:"exp"`
	NotBefore  *jwt.NumericDate `json:"nbf"`
	Username   string           `json:"preferred_username"`
	Version    string           `json:"wlcg.ver"`
	WLCGGroups stringList       `json:"wlcg.groups"`
	Groups     stringList       `json:"groups"`
	Scope      stringList       `json:"scope"`
	// Scp is where some issuers put the scopes.
	Scp stringList `json:"scp"`
}

// stringList is a claim that is one string or a list of them.
type stringList []string

func (l *stringList) UnmarshalJSON(data []byte) error {
	if data[0] != '"' {
		return json.Unmarshal(data, (*[]string)(l))
	}
	*l = make(stringList, 1)
	return json.Unmarshal(data, &(*l)[0])
}

// Parse reads a JWT.
func Parse(text string) (*Token, error) {
	signed, err := jose.ParseSignedCompact(text, []jose.SignatureAlgorithm{jose.RS256, jose.ES256})
	if unexpected, ok := errors.AsType[*jose.ErrUnexpectedSignatureAlgorithm](err); ok {
		if strings.EqualFold(string(unexpected.Got), "none") {
			return nil, errors.New("the access token is unsigned: it must be signed with RS256 or ES256")
		}
		return nil, fmt.Errorf("the access token is signed with %.20q: it must be signed with RS256 or ES256", unexpected.Got)
	}
	if err != nil {
		return nil, fmt.Errorf("the access token is malformed: %.200s", err.Error())
	}
	token := &Token{text: text, keyID: signed.Signatures[0].Header.KeyID}
	if token.claims, err = openid.ReadClaims[claims](text); err != nil {
		return nil, fmt.Errorf("the access token's claims are malformed: %.200s", err.Error())
	}
	return token, nil
}

// Verify checks that an issuer made the token for this pool, and that it is valid now. It fetches nothing.
func (t *Token) Verify(ctx context.Context, issuer state.Issuer, now time.Time) error {
	// The cheap checks come first, so that a token which no key could save causes no fetch.
	if err := t.checkClaims(issuer.Audience, now); err != nil {
		return err
	}
	if fetched := time.Unix(0, issuer.KeysFetched); now.Sub(fetched) > keysLast {
		return fmt.Errorf("%w: the pool's copy of the keys of %s is from %s, and so too old", ErrNoKey, issuer.URL, timeText(fetched))
	}
	var keys oidc.StaticKeySet
	for _, key := range issuer.Keys {
		if t.keyID != "" && t.keyID != key.ID {
			continue
		}
		public, err := x509.ParsePKIXPublicKey(key.PKIX)
		if err != nil {
			return fmt.Errorf("%w: %w", ErrNoKey, err)
		}
		keys.PublicKeys = append(keys.PublicKeys, public)
	}
	if len(keys.PublicKeys) == 0 {
		return fmt.Errorf("%w: the pool knows no key %.80q of %s", ErrNoKey, t.keyID, issuer.URL)
	}
	// checkClaims has seen to the audience, of which the library would take only one.
	config := &oidc.Config{SupportedSigningAlgs: []string{oidc.RS256, oidc.ES256}, SkipClientIDCheck: true, Now: func() time.Time { return now }}
	if _, err := oidc.NewVerifier(issuer.URL, &keys, config).Verify(ctx, t.text); err != nil {
		return fmt.Errorf("%w with the keys of %s: %.200s", ErrNoKey, issuer.URL, err.Error())
	}
	return nil
}

func (t *Token) checkClaims(audience string, now time.Time) error {
	// JSON decodes every bad character to RuneError, which would make two subjects one.
	validSubject := len(t.Subject) <= maxSubjectBytes && !strings.ContainsRune(t.Subject, utf8.RuneError)
	switch {
	case t.Expiry == nil:
		return errors.New("the access token has no expiry (exp), and the pool takes none that lasts for ever")
	case !now.Before(t.Expiry.Time()):
		return fmt.Errorf("the access token expired at %s: get a new one", timeText(t.Expiry.Time()))
	case t.NotBefore.Time().After(now.Add(clockSkew)):
		return fmt.Errorf("the access token is not valid before %s, and the queue's clock says %s", timeText(t.NotBefore.Time()), timeText(now))
	case !slices.Contains(t.Audience, audience) && !slices.Contains(t.Audience, anyAudience):
		return fmt.Errorf("the access token is for the audience %.200q: get one for %q", strings.Join(t.Audience, " "), audience)
	case t.Subject == "" || !validSubject:
		return fmt.Errorf("the access token's subject (sub) must be 1 to %d bytes of valid text", maxSubjectBytes)
	case t.Version != "" && !strings.HasPrefix(t.Version, "1."):
		return fmt.Errorf("the access token follows version %.20q of the WLCG profile, and this queue knows version 1", t.Version)
	}
	return nil
}

func timeText(t time.Time) string { return t.UTC().Format(time.RFC3339) }
