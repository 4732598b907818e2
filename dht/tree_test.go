package dht

import (
	"strconv"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAPlaceHasTheSameParentInAListOfAnyLength(t *testing.T) {
	for _, size := range []int{0, 1, 8, 9, 72, 73, 584, 585, 5000} {
		peers := make([]Peer, size)
		for place := range peers {
			peers[place].ID = api.PilotID(strconv.Itoa(place))
		}
		reached := 0
		var deal func(parent int, peers []Peer)
		deal = func(parent int, peers []Peer) {
			for _, region := range Regions(peers) {
				place, _ := strconv.Atoi(string(region[0].ID))
				if reached++; Parent(place) != parent {
					t.Fatalf("of %d, place %d gets a broadcast from %d, but its Parent is %d", size, place, parent, Parent(place))
				}
				deal(place, region[1:])
			}
		}
		if deal(-1, peers); reached != size {
			t.Errorf("a broadcast reached %d of %d", reached, size)
		}
	}
}
