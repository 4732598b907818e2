package accesstoken

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/openid"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Rights is what an access token allows.
type Rights struct {
	Role api.Role
	// Scopes holds at least one of openid.ComputeScopes. An admin has them all.
	Scopes []string
}

// Rights works out what a verified token allows, and refuses one that allows nothing.
//
// The issuer's Groups say who may use the pool at all. A token with any capability, even
// one for storage, allows only what its compute scopes say: groups never add to those
// (section 2.2.3 of the profile). A token with none needs a group that the admin listed.
func (t *Token) Rights(issuer api.Issuer) (Rights, error) {
	inAdminGroup := t.isInAny(issuer.AdminGroups)
	isMember := inAdminGroup || t.isInAny(issuer.Groups)
	if len(issuer.Groups) > 0 && !isMember {
		return Rights{}, fmt.Errorf("the access token has the groups %.300q, and the pool takes only members of %s",
			strings.Join(t.groups(), " "), strings.Join(issuer.Groups, ", "))
	}
	scopes, hasCapability := t.computeScopes()
	if isMember && !hasCapability {
		scopes = openid.ComputeScopes
	}
	if len(scopes) == 0 {
		return Rights{}, errors.New("the access token has no scope for a queue: get one with some of " + strings.Join(openid.ComputeScopes, ", "))
	}
	// A token that was narrowed, or that any other service could pass on, does not administer.
	isUnrestricted := len(scopes) == len(openid.ComputeScopes)
	isForThisPool := slices.Contains(t.Audience, issuer.Audience) && !slices.Contains(t.Audience, anyAudience)
	if inAdminGroup && isUnrestricted && isForThisPool {
		return Rights{Role: api.RoleAdmin, Scopes: scopes}, nil
	}
	return Rights{Role: api.RoleUser, Scopes: scopes}, nil
}

func (t *Token) groups() []string { return slices.Concat(t.WLCGGroups, t.Groups) }

// isInAny compares whole names: a member of /cms/uscms need not be one of /cms.
func (t *Token) isInAny(groups []string) bool {
	return slices.ContainsFunc(t.groups(), func(group string) bool { return slices.Contains(groups, group) })
}

func (t *Token) computeScopes() (scopes []string, hasCapability bool) {
	stated := strings.Fields(strings.Join(slices.Concat(t.Scope, t.Scp), " "))
	for _, scope := range openid.ComputeScopes {
		// A queue has no paths, so only the root can stand for it.
		if slices.Contains(stated, scope) || slices.Contains(stated, scope+":/") {
			scopes = append(scopes, scope)
		}
	}
	return scopes, slices.ContainsFunc(stated, func(scope string) bool {
		return strings.HasPrefix(scope, "compute.") || strings.HasPrefix(scope, "storage.")
	})
}
