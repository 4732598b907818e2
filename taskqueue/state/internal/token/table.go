// Package token keeps the pool's table of tokens: who may do what, by the hash of a secret.
package token

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Hash is the SHA-256 sum of a token's secret.
type Hash = [sha256.Size]byte

// The reasons for which Revoke refuses.
var (
	ErrUnknown   = errors.New("no such token")
	ErrLastAdmin = errors.New("no other admin token lasts for ever")
)

// Table holds each token's grant. No two grants have the same name.
type Table map[Hash]api.Grant

// Add enters a token under a name made from its user or role and its site, and returns that name.
func (t Table) Add(hash Hash, grant api.Grant, now time.Time) string {
	base := cmp.Or(grant.User, string(grant.Role))
	if grant.Site != "" {
		base += "-" + grant.Site
	}
	taken := map[string]bool{}
	for _, other := range t {
		taken[other.Name] = true
	}
	grant.Name = base
	for n := 2; taken[grant.Name]; n++ {
		grant.Name = fmt.Sprintf("%s-%d", base, n)
	}
	grant.Created = now.UTC()
	t[hash] = grant
	return grant.Name
}

// Revoke removes a token and returns its grant, unless that could leave the pool without an admin.
func (t Table) Revoke(name string) (api.Grant, error) {
	var target *Hash
	lastingAdmins := 0
	for hash, grant := range t {
		if grant.Name == name {
			target = &hash
		} else if grant.Role == api.RoleAdmin && grant.Expires.IsZero() {
			lastingAdmins++
		}
	}
	if target == nil {
		return api.Grant{}, ErrUnknown
	}
	if lastingAdmins == 0 {
		return api.Grant{}, ErrLastAdmin
	}
	grant := t[*target]
	delete(t, *target)
	return grant, nil
}

// Authenticate returns what the bearer of a secret may do.
func (t Table) Authenticate(hash Hash, now time.Time) (api.Grant, error) {
	grant, ok := t[hash]
	if !ok {
		return api.Grant{}, errors.New("the token is unknown or was revoked")
	}
	if !grant.Expires.IsZero() && !now.Before(grant.Expires) {
		return api.Grant{}, fmt.Errorf("token %q expired at %s", grant.Name, grant.Expires.Format(time.RFC3339))
	}
	return grant, nil
}

// Grants lists the grants by name.
func (t Table) Grants() []api.Grant {
	grants := slices.AppendSeq(make([]api.Grant, 0, len(t)), maps.Values(t))
	slices.SortFunc(grants, func(a, b api.Grant) int { return cmp.Compare(a.Name, b.Name) })
	return grants
}

// Hashes lists the hashes in order.
func (t Table) Hashes() []Hash {
	return slices.SortedFunc(maps.Keys(t), func(a, b Hash) int { return bytes.Compare(a[:], b[:]) })
}
