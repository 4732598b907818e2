package dht

import "github.com/gaggle-sched/gaggle/taskqueue/api"

// MaxChildren bounds the pilots that any one pilot forwards a broadcast to.
const MaxChildren = 8

// Peer is a pilot and the multiaddrs at which others reach it.
type Peer struct {
	ID    api.PilotID `cbor:"ID"`
	Addrs []string    `cbor:"Addrs"`
}

// Regions divides the pilots that a broadcast has yet to reach, round-robin, into at
// most MaxChildren regions. The first pilot of each is sent the message and the rest
// of its region, which it divides again.
//
// The tree is built from the master's list of members and not from Kademlia
// buckets, whose coverage is only as good as every routing table on the way.
// This reaches every member at depth log8(n). A pilot's parent depends only on
// its place in the list, so the tree's connections last while the list grows.
func Regions(peers []Peer) [][]Peer {
	regions := make([][]Peer, min(len(peers), MaxChildren))
	for i := range regions {
		regions[i] = make([]Peer, 0, (len(peers)-i+MaxChildren-1)/MaxChildren)
		for place := i; place < len(peers); place += MaxChildren {
			regions[i] = append(regions[i], peers[place])
		}
	}
	return regions
}

// Parent returns the place in the list given to Regions of the pilot that passes
// a broadcast to the one at place, or -1 if that one gets it from its origin.
func Parent(place int) int {
	if place < MaxChildren {
		return -1
	}
	return place%MaxChildren + MaxChildren*(1+Parent(place/MaxChildren-1))
}
