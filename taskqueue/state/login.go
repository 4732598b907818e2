package state

import (
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/token"
)

// Login changes who may use the pool with an issuer's token. One of its fields is set.
type Login struct {
	// PutIssuer adds an issuer, or replaces the one with its URL.
	PutIssuer *Issuer `cbor:"1,keyasint,omitempty"`
	// PutKeys replaces the keys of the issuer with its URL, if the pool still has it.
	PutKeys *Issuer `cbor:"2,keyasint,omitempty"`
	// RemoveIssuer is a URL. The issuer's identities stay, since they own jobs and files.
	RemoveIssuer string `cbor:"3,keyasint,omitempty"`
	// AddIdentity gives an identity its name, unless it has one.
	AddIdentity *api.Identity `cbor:"4,keyasint,omitempty"`
}

// Issuer is an issuer with its public keys. They are in the log so that every replica
// has them, also one that starts or is elected while the issuer is down.
type Issuer struct {
	api.Issuer
	Keys []IssuerKey `cbor:"Keys"`
	// KeysFetched is in Unix nanoseconds.
	KeysFetched int64 `cbor:"KeysFetched"`
}

// IssuerKey is a key with which an issuer signs.
type IssuerKey struct {
	ID string `cbor:"ID"`
	// PKIX is the public key in DER.
	PKIX []byte `cbor:"PKIX"`
}

// loginHeader is the part of the header that Login changes. A snapshot can share it,
// because Issuers is replaced as a whole and Identities is only appended to.
type loginHeader struct {
	// No two Issuers have the same URL or name.
	Issuers []Issuer `cbor:"Issuers,omitempty" level:"2"`
	// No two Identities have the same user, and no token has the user of one.
	Identities []api.Identity `cbor:"Identities,omitempty" level:"2"`
}

func (s *State) login(c *Login) Result {
	switch {
	case c.PutIssuer != nil:
		return s.putIssuer(*c.PutIssuer)
	case c.AddIdentity != nil:
		return s.addIdentity(*c.AddIdentity)
	case c.PutKeys != nil:
		return s.putKeys(c.PutKeys)
	}
	i := s.issuerIndex(c.RemoveIssuer)
	if i < 0 {
		return refuse(NotFound, "the pool has no issuer %.200q: `gaggle queue issuer list` shows those that it has", c.RemoveIssuer)
	}
	s.Issuers = slices.Concat(s.Issuers[:i], s.Issuers[i+1:])
	return Result{Count: 1}
}

func (s *State) issuerIndex(url string) int {
	return slices.IndexFunc(s.Issuers, func(issuer Issuer) bool { return issuer.URL == url })
}

func (s *State) putIssuer(issuer Issuer) Result {
	for _, other := range s.Issuers {
		if other.Name == issuer.Name && other.URL != issuer.URL {
			return refuse(Conflict, "the issuer %s has the name %q already: choose another with --name", other.URL, other.Name)
		}
	}
	s.Issuers = slices.Clone(s.Issuers)
	if i := s.issuerIndex(issuer.URL); i >= 0 {
		s.Issuers[i] = issuer
	} else {
		s.Issuers = append(s.Issuers, issuer)
	}
	return Result{Count: 1}
}

func (s *State) putKeys(fetched *Issuer) Result {
	issuer, ok := s.Issuer(fetched.URL)
	if !ok {
		return Result{}
	}
	issuer.Keys = fetched.Keys
	issuer.KeysFetched = fetched.KeysFetched
	return s.putIssuer(issuer)
}

func (s *State) addIdentity(identity api.Identity) Result {
	if user, ok := s.UserOf(identity.Issuer, identity.Subject); ok {
		return Result{Name: user}
	}
	if s.HasUser(identity.User) {
		return refuse(Conflict, "another user has just taken the name %q: try again", identity.User)
	}
	s.Identities = append(s.Identities, identity)
	s.identities.Add(identity)
	return Result{Name: identity.User}
}

// Issuer returns the issuer with exactly this URL.
func (s *State) Issuer(url string) (Issuer, bool) {
	i := s.issuerIndex(url)
	if i < 0 {
		return Issuer{}, false
	}
	return s.Issuers[i], true
}

// UserOf returns the name of an issuer's subject, if it has one yet.
func (s *State) UserOf(issuer, subject string) (string, bool) {
	return s.identities.User(token.Subject{Issuer: issuer, ID: subject})
}

// HasUser says whether a name is in use: by an identity, by a token, or by anyone who
// has ever had a job or a weight, whose token may be gone.
func (s *State) HasUser(name string) bool {
	return s.identities.HasUser(name) || s.shares[name] != nil || s.tokens.HasUser(name)
}
