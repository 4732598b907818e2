// Package admin works out what an admin needs to know in order to change a pool's replicas and tokens.
package admin

import (
	"net"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// usualAddress is that of a pool that is made with no address, unless it is taken.
const usualAddress = "127.0.0.1:7417"

// LoopbackAddress returns a free address for a replica that only this machine will reach.
func LoopbackAddress() (string, error) {
	listener, err := net.Listen("tcp", usualAddress)
	if err != nil {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return "", err
	}
	defer listener.Close()
	return listener.Addr().String(), nil
}

// Tolerance counts a pool's voters, and how many of them it can lose and still have a majority.
func Tolerance(status api.QueueStatus) (voters, losses int) {
	for _, replica := range status.Replicas {
		if replica.Voter {
			voters++
		}
	}
	return voters, (voters - 1) / 2
}

// OtherTokens returns the grant of a token, and the names of the other live tokens of the same user and site.
func OtherTokens(grants []api.Grant, name string) (named api.Grant, others []string) {
	i := slices.IndexFunc(grants, func(g api.Grant) bool { return g.Name == name })
	if i < 0 {
		return api.Grant{}, nil
	}
	named = grants[i]
	for _, grant := range grants {
		expired := !grant.Expires.IsZero() && grant.Expires.Before(time.Now())
		if grant.Name == name || expired {
			continue
		}
		if grant.User == named.User && grant.Site == named.Site {
			others = append(others, grant.Name)
		}
	}
	return named, others
}
