package token

import "github.com/gaggle-sched/gaggle/taskqueue/api"

// Subject is someone whom an issuer knows.
type Subject struct{ Issuer, ID string }

// Identities finds identities by subject and by user. The zero value is empty.
type Identities struct {
	userBySubject map[Subject]string
	users         map[string]bool
}

// Add notes an identity.
func (x *Identities) Add(identity api.Identity) {
	if x.users == nil {
		x.userBySubject = map[Subject]string{}
		x.users = map[string]bool{}
	}
	x.userBySubject[Subject{identity.Issuer, identity.Subject}] = identity.User
	x.users[identity.User] = true
}

// User returns a subject's name in the pool.
func (x *Identities) User(subject Subject) (string, bool) {
	user, ok := x.userBySubject[subject]
	return user, ok
}

// HasUser says whether an identity has this name.
func (x *Identities) HasUser(name string) bool { return x.users[name] }

// HasUser says whether a token, even an expired one, is for this user.
func (t Table) HasUser(name string) bool {
	for _, grant := range t {
		if grant.User == name {
			return true
		}
	}
	return false
}
