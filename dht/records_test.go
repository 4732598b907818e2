package dht

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var epoch = time.Unix(1e9, 0)

func holder(id string, version uint64) Holder {
	return Holder{Peer: Peer{ID: api.PilotID(id)}, Version: version}
}

func ids(holders []Holder) string {
	var names []api.PilotID
	for _, h := range holders {
		names = append(names, h.ID)
	}
	return fmt.Sprint(names)
}

func TestClosestAgreesWithSorting(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		contacts := make([]Contact, random.IntN(40))
		for i := range contacts {
			contacts[i].Point = Point(random.Uint64())
		}
		target, count := Point(random.Uint64()), random.IntN(10)
		got := Closest(target, contacts, count)
		slices.SortFunc(contacts, func(a, b Contact) int { return cmp.Compare(a.Point^target, b.Point^target) })
		if want := contacts[:min(count, len(contacts))]; fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("got %v, want %v", got, want)
		}
	}
}

func TestServersOfOneRecordAreNeighbours(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 1000 {
		members := make([]Contact, 10+random.IntN(30))
		for i := range members {
			members[i] = Contact{Peer{ID: api.PilotID(strconv.Itoa(i))}, Point(random.Uint64())}
		}
		servers := Closest(Point(random.Uint64()), members, Replicas)
		for _, self := range servers {
			near := neighbourhood(self.Point, slices.DeleteFunc(slices.Clone(members), func(c Contact) bool { return c.ID == self.ID }))
			for _, other := range servers {
				if other.ID != self.ID && !includes(near, other.ID) {
					t.Fatalf("%x is no neighbour of %x", other.Point, self.Point)
				}
			}
		}
	}
}

func TestALateMessageCannotUndoALaterOne(t *testing.T) {
	table := NewTable(10)
	table.Put("k", holder("a", 5), epoch)
	table.Put("k", holder("b", 1), epoch)
	table.Withdraw("k", "a", 4)
	claim := holder("a", 3)
	claim.Lease = time.Second
	table.Put("k", claim, epoch)
	if got := ids(table.Holders("k", epoch.Add(time.Hour))); got != "[b a]" {
		t.Fatalf("holders are %s", got)
	}
	table.Withdraw("k", "a", 5)
	table.Forget("b")
	if table.Len() != 0 {
		t.Fatalf("%s remain", ids(table.Holders("k", epoch)))
	}
}

func TestTableIsBounded(t *testing.T) {
	table := NewTable(3)
	for i := range 100 {
		table.Put("popular", holder(strconv.Itoa(i), 1), epoch)
		table.Put(strconv.Itoa(i), holder("a", 1), epoch)
	}
	holders := table.Holders("popular", epoch)
	if table.Len() != 3 || len(holders) != MaxHolders || holders[0].ID != "99" || table.Holders("97", epoch) != nil {
		t.Fatalf("%d records, holders %s", table.Len(), ids(holders))
	}
}

func TestClaims(t *testing.T) {
	table := NewTable(10)
	for i, step := range []struct {
		claimant string
		version  uint64
		at       time.Duration
		visited  []Holder
		rivals   string
	}{
		{"a", 1, 0, nil, "[]"},
		{"b", 1, ClaimLease - 1, nil, "[a]"},
		{"a", 1, ClaimLease - 1, nil, "[]"}, // a renewal
		{"b", 2, ClaimLease, nil, "[a]"},
		{"b", 3, 2 * ClaimLease, nil, "[]"},
		{"c", 1, 2 * ClaimLease, []Holder{holder("b", 2)}, "[b]"},
		{"c", 2, 2 * ClaimLease, []Holder{holder("b", 3)}, "[]"},
		{"d", 1, 2 * ClaimLease, []Holder{holder("b", 3)}, "[c]"},
	} {
		if got := ids(table.Claim("k", holder(step.claimant, step.version), step.visited, epoch.Add(step.at))); got != step.rivals {
			t.Fatalf("step %d: rivals are %s, want %s", i, got, step.rivals)
		}
	}
}

func TestHandOverKeepsEachRecordOnExactlyTheClosest(t *testing.T) {
	const keys = 50
	random := rand.New(rand.NewPCG(3, 4))
	members := []Contact{NewContact(Peer{ID: "first"})}
	tables := map[api.PilotID]*Table{"first": NewTable(keys)}
	for key := range keys {
		tables["first"].Put(strconv.Itoa(key), holder("h", 1), epoch)
	}
	for step := range 200 {
		before := slices.Clone(members)
		var gone api.PilotID
		if i := random.IntN(len(members)); len(members) > 1 && random.IntN(5) < 2 {
			gone = members[i].ID
			members = slices.Delete(members, i, i+1)
			if crash := random.IntN(2) == 0; crash {
				delete(tables, gone)
			}
		} else {
			c := NewContact(Peer{ID: api.PilotID(fmt.Sprint("pilot", step))})
			members, tables[c.ID] = append(members, c), NewTable(keys)
		}
		for _, id := range slices.Sorted(maps.Keys(tables)) {
			for _, move := range tables[id].HandOver(id, before, members, epoch) {
				for _, to := range move.To {
					tables[to.ID].Put(move.Key, move.Holders[0], epoch)
				}
				if move.Drop {
					tables[id].Drop(move.Key)
				}
			}
		}
		delete(tables, gone)
		for i := range keys {
			key := strconv.Itoa(i)
			servers := Closest(KeyPoint(key), members, Replicas)
			for id, table := range tables {
				if has := table.Holders(key, epoch) != nil; has != includes(servers, id) {
					t.Fatalf("step %d: %s has key %s: %v", step, id, key, has)
				}
			}
		}
	}
}
