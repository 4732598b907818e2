package state

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// TokenHash is the SHA-256 sum of a token's secret. Secrets are long and
// random, so a slow hash would add nothing.
type TokenHash [sha256.Size]byte

// AddToken admits the bearer of a secret. Apply fills in the grant's name and
// time of creation.
type AddToken struct {
	Hash  TokenHash `cbor:"Hash"`
	Grant api.Grant `cbor:"Grant"`
}

func (s *State) addToken(c *AddToken) Result {
	if known, ok := s.tokens[c.Hash]; ok {
		return Result{Name: known.Name}
	}
	if len(s.tokens) >= s.settings().MaxTokens {
		return refuse(Conflict, "the pool has %d tokens, which is the limit: revoke some", len(s.tokens))
	}
	grant := c.Grant
	base := cmp.Or(grant.User, string(grant.Role))
	if grant.Site != "" {
		base += "-" + grant.Site
	}
	taken := map[string]bool{}
	for _, other := range s.tokens {
		taken[other.Name] = true
	}
	grant.Name, grant.Created = base, s.now.UTC()
	for n := 2; taken[grant.Name]; n++ {
		grant.Name = fmt.Sprintf("%s-%d", base, n)
	}
	s.tokens[c.Hash] = grant
	return Result{Name: grant.Name}
}

func (s *State) revokeToken(name string) Result {
	var target *TokenHash
	lastingAdmins := 0
	for hash, grant := range s.tokens {
		if grant.Name == name {
			target = &hash
		} else if grant.Role == api.RoleAdmin && grant.Expires.IsZero() {
			lastingAdmins++
		}
	}
	switch {
	case target == nil:
		return refuse(NotFound, "there is no token named %q: `gaggle token list` shows the names", name)
	case lastingAdmins == 0:
		return refuse(Conflict, "%q is the only admin token that never expires: create another first", name)
	}
	delete(s.tokens, *target)
	return Result{Count: 1}
}

// Authenticate returns what the bearer of a secret may do.
func (s *State) Authenticate(hash TokenHash, now time.Time) (api.Grant, error) {
	grant, ok := s.tokens[hash]
	switch {
	case !ok:
		return api.Grant{}, fmt.Errorf("the token is unknown or was revoked")
	case !grant.Expires.IsZero() && !now.Before(grant.Expires):
		return api.Grant{}, fmt.Errorf("token %q expired at %s", grant.Name, grant.Expires.Format(time.RFC3339))
	}
	return grant, nil
}

// Tokens lists the grants by name.
func (s *State) Tokens() []api.Grant {
	grants := make([]api.Grant, 0, len(s.tokens))
	for _, grant := range s.tokens {
		grants = append(grants, grant)
	}
	slices.SortFunc(grants, func(a, b api.Grant) int { return cmp.Compare(a.Name, b.Name) })
	return grants
}

func (s *State) overlayKey(site string) []byte {
	mac := hmac.New(sha256.New, s.Secret)
	mac.Write([]byte("overlay " + site))
	return mac.Sum(nil)
}
