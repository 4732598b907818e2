package accesstoken

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"fmt"
	"net/http"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	// keysLast is how long keys count while they cannot be fetched again, as the profile recommends.
	keysLast      = 48 * time.Hour
	maxKeys       = 100
	maxKeyIDBytes = 256
	minRSABits    = 2048
	maxRSABits    = 8192
)

// FetchKeys returns an issuer with only its keys and its URL, as its tokens spell that.
func FetchKeys(ctx context.Context, url string) (state.Issuer, error) {
	began := time.Now()
	metadata, err := openid.Discover(ctx, url)
	if err != nil {
		return state.Issuer{}, err
	}
	published, err := fetchKeySet(ctx, metadata)
	if err != nil {
		return state.Issuer{}, fmt.Errorf("cannot read the keys of %s: %.300s", url, err.Error())
	}
	issuer := state.Issuer{KeysFetched: began.UnixNano()}
	issuer.URL = metadata.Issuer
	for _, text := range published {
		if key, ok := signingKey(text); ok {
			issuer.Keys = append(issuer.Keys, key)
		}
	}
	if len(issuer.Keys) == 0 || len(issuer.Keys) > maxKeys {
		return state.Issuer{}, fmt.Errorf("%s publishes %d keys for ES256 or for RS256 with %d to %d bits, and must have 1 to %d",
			url, len(issuer.Keys), minRSABits, maxRSABits, maxKeys)
	}
	return issuer, nil
}

func fetchKeySet(ctx context.Context, metadata openid.Metadata) ([]json.RawMessage, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, metadata.KeysURL, nil)
	if err != nil {
		return nil, err
	}
	request.Header.Set("Cache-Control", "no-cache")
	response, err := openid.Client(metadata.Issuer).Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %s", metadata.KeysURL, response.Status)
	}
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	err = json.NewDecoder(response.Body).Decode(&set)
	return set.Keys, err
}

// signingKey passes over keys of other kinds and uses, which a set may hold too.
func signingKey(text []byte) (state.IssuerKey, bool) {
	var key jose.JSONWebKey
	if key.UnmarshalJSON(text) != nil || key.Use == "enc" || len(key.KeyID) > maxKeyIDBytes {
		return state.IssuerKey{}, false
	}
	usable := false
	switch public := key.Key.(type) {
	case *rsa.PublicKey:
		usable = public.N.BitLen() >= minRSABits && public.N.BitLen() <= maxRSABits
	case *ecdsa.PublicKey:
		usable = public.Curve == elliptic.P256()
	}
	der, err := x509.MarshalPKIXPublicKey(key.Key)
	return state.IssuerKey{ID: key.KeyID, PKIX: der}, usable && err == nil
}
