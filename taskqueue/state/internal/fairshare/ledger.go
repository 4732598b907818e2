// Package fairshare counts what each user has used, and says whose task goes next.
//
// Use is counted in core-seconds, and halves in each half-life. A task is charged
// in advance when it is leased, so that a user cannot take the whole pool before
// any of their tasks has ended.
package fairshare

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Account is what one user has used.
type Account struct {
	User string `cbor:"User"`
	// Weight divides the use. An admin sets it, and it is always above zero.
	Weight float64 `cbor:"Weight"`
	// Used is the core-seconds of ended attempts, decayed up to the time At.
	Used float64 `cbor:"Used"`
	At   int64   `cbor:"At"`
	// Advance is the sum of the expected core-seconds of the user's live leases.
	Advance float64 `cbor:"-"`
	// Purged is the usage of purged jobs, by site.
	Purged []api.Usage `cbor:"Purged"`
}

// Ledger holds the accounts by user.
type Ledger map[string]*Account

// Account returns a user's account, and opens one if there is none.
func (l Ledger) Account(user string) *Account {
	if l[user] == nil {
		l[user] = &Account{User: user, Weight: 1}
	}
	return l[user]
}

// Accounts returns copies of all accounts, by user.
func (l Ledger) Accounts() (accounts []Account) {
	for _, user := range slices.Sorted(maps.Keys(l)) {
		account := *l[user]
		account.Purged = slices.Clone(account.Purged)
		accounts = append(accounts, account)
	}
	return accounts
}

func halfLives(nanoseconds int64, halfLife time.Duration) float64 {
	return float64(nanoseconds) / float64(halfLife)
}

// UsedAt returns the core-seconds of ended attempts, decayed up to now.
func (a *Account) UsedAt(now time.Time, halfLife time.Duration) float64 {
	age := max(0, now.UnixNano()-a.At)
	return a.Used * math.Exp2(-halfLives(age, halfLife))
}

// Charge adds the core-seconds of an attempt that has ended.
func (a *Account) Charge(coreSeconds float64, now time.Time, halfLife time.Duration) {
	a.Used = a.UsedAt(now, halfLife) + coreSeconds
	a.At = max(a.At, now.UnixNano())
}

// Turn orders the user's next task among other users' tasks: the lowest goes first.
// Extra is core-seconds that the account does not show yet.
//
// It is the logarithm of weighted use with the decay added back, so that turns
// given at different times compare fairly.
func (a *Account) Turn(extra float64, now time.Time, halfLife time.Duration) float64 {
	use := (a.UsedAt(now, halfLife) + a.Advance + extra) / a.Weight
	return math.Log2(max(use, 1e-6)) + halfLives(now.UnixNano(), halfLife)
}

// KeepUsage keeps the usage of a job that is being purged, under job 0.
func (a *Account) KeepUsage(usage []api.Usage) {
	for _, used := range usage {
		used.Job = 0
		a.Purged = AddUsage(a.Purged, used)
	}
}

// AddUsage adds to the entry of the same site in a list that is sorted by site.
func AddUsage(list []api.Usage, used api.Usage) []api.Usage {
	i, found := slices.BinarySearchFunc(list, used.Site, func(u api.Usage, site string) int { return cmp.Compare(u.Site, site) })
	if !found {
		return slices.Insert(list, i, used)
	}
	list[i].Add(used)
	return list
}
