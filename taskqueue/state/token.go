package state

import (
	"crypto/sha256"
	"errors"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/token"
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
	if s.identities.HasUser(c.Grant.User) {
		return refuse(Conflict, "%q is the name of someone who logs in through an issuer: choose another", c.Grant.User)
	}
	if len(s.tokens) >= s.settings().MaxTokens {
		return refuse(Conflict, "the pool has %d tokens, which is the limit: revoke some", len(s.tokens))
	}
	return Result{Name: s.tokens.Add(c.Hash, c.Grant, s.now)}
}

func (s *State) revokeToken(name string) Result {
	grant, err := s.tokens.Revoke(name)
	if errors.Is(err, token.ErrUnknown) {
		return refuse(NotFound, "there is no token named %q: `gaggle token list` shows the names", name)
	}
	if errors.Is(err, token.ErrLastAdmin) {
		return refuse(Conflict, "%q is the only admin token that never expires: create another first", name)
	}
	if grant.Role == api.RolePilot && s.Level > 1 {
		s.changeOverlayKey(grant.Site)
	}
	return Result{Count: 1}
}

// Authenticate returns what the bearer of a secret may do.
func (s *State) Authenticate(hash TokenHash, now time.Time) (api.Grant, error) {
	return s.tokens.Authenticate(hash, now)
}

// Tokens lists the grants by name.
func (s *State) Tokens() []api.Grant { return s.tokens.Grants() }
