package api

import (
	"net"
	"net/url"
	"slices"
)

// This file holds a client's list of the addresses to try.

// maxKnownReplicas bounds the addresses that a client learns.
const maxKnownReplicas = 32

// Replicas returns the pool's members as the leader last named them, or nil if it has not yet.
func (c *Client) Replicas() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.members)
}

// SuggestReplicas gives the client more addresses to try, from a source other
// than the queue. They are ignored unless the token pins the pool's CA, because
// only then can no stranger receive its secret.
func (c *Client) SuggestReplicas(addresses []string) {
	if c.token.CA == "" {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keepOnly(slices.Concat(validAddresses(addresses), c.members, c.token.Replicas))
}

func (c *Client) setMembers(addresses []string) {
	members := validAddresses(addresses)
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(members) == 0 || slices.Equal(members, c.members) {
		return
	}
	c.members = members
	// The token's own addresses stay, since they may be the only way through a NAT or a proxy.
	c.keepOnly(slices.Concat(members, c.token.Replicas))
}

// keepOnly replaces all addresses but the one in use. The caller holds c.mu.
func (c *Client) keepOnly(addresses []string) {
	kept := []string{c.replicas[0]}
	for _, address := range addresses {
		if !slices.Contains(kept, address) {
			kept = append(kept, address)
		}
	}
	// The rest keep their turns, so that a call which is going through them reaches all.
	turn := func(address string) int { return slices.Index(c.replicas, address) }
	slices.SortStableFunc(kept[1:], func(a, b string) int { return turn(a) - turn(b) })
	c.replicas = kept
}

func validAddresses(addresses []string) (valid []string) {
	for _, address := range addresses[:min(len(addresses), maxKnownReplicas)] {
		if _, _, err := net.SplitHostPort(address); err != nil {
			continue
		}
		if parsed, err := url.Parse("https://" + address); err == nil && parsed.Host == address {
			valid = append(valid, address)
		}
	}
	return valid
}

func (c *Client) replica() (address string, known int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.replicas[0], len(c.replicas)
}

// poolSize is the number of members, as far as the client knows.
func (c *Client) poolSize() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.members != nil {
		return len(c.members)
	}
	return len(c.replicas)
}

// isFormerReplica is true of an address that the leader no longer names.
func (c *Client) isFormerReplica(address string) bool {
	members := c.Replicas()
	return members != nil && !slices.Contains(members, address)
}

// tryNext moves on from a replica that did not serve, to the leader that it named, if any.
func (c *Client) tryNext(failed, leader string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.replicas[0] == failed {
		c.replicas = append(c.replicas[1:len(c.replicas):len(c.replicas)], failed)
	}
	if leader != "" {
		others := slices.DeleteFunc(c.replicas, func(address string) bool { return address == leader })
		c.replicas = append([]string{leader}, others[:min(len(others), maxKnownReplicas)]...)
	}
}
