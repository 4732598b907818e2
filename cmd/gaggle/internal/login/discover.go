package login

import (
	"context"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/bearer"
	"github.com/gaggle-sched/gaggle/internal/openid"
)

type issuerClaim struct {
	Issuer string `json:"iss"`
}

// discover looks afresh for each request, so a long command follows whatever renews the token.
// The places are shared with other services, so it holds back a token that cannot be for this pool.
func (l *Login) discover(context.Context, string) (string, error) {
	token, err := bearer.Discover()
	if err != nil {
		return "", err
	}
	claims, err := openid.ReadClaims[issuerClaim](token.Value)
	if err != nil {
		return "", refusal("%s is not a well-formed JWT, so it was not sent to the pool", token)
	}
	if !slices.Contains(l.Issuers, claims.Issuer) {
		return "", refusal("%s is from the issuer %.200q, so it was not sent: when you logged in, the pool accepted only %s",
			token, claims.Issuer, strings.Join(l.Issuers, ", "))
	}
	return token.Value, nil
}
