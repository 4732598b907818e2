package accesstoken

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestKeysThatCannotBeFetchedAgainCountForTwoDays(t *testing.T) {
	now := time.Now()
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	signer := must(jose.NewSigner(jose.SigningKey{Algorithm: jose.ES256, Key: key}, nil))
	signed := must(signer.Sign(fmt.Appendf(nil, `{"iss": "https://iam.example", "sub": "ann", "aud": "pool", "exp": %d}`, now.Unix()+60)))
	token := must(Parse(must(signed.CompactSerialize())))
	issuer := state.Issuer{
		Issuer: api.Issuer{URL: "https://iam.example", Audience: "pool"},
		Keys:   []state.IssuerKey{{ID: "key", PKIX: must(x509.MarshalPKIXPublicKey(key.Public()))}},
	}
	for age, want := range map[time.Duration]error{47 * time.Hour: nil, 49 * time.Hour: ErrNoKey} {
		issuer.KeysFetched = now.Add(-age).UnixNano()
		if err := token.Verify(t.Context(), issuer, now); !errors.Is(err, want) {
			t.Errorf("with keys of %v: %v, want %v", age, err, want)
		}
	}
}
