package runs

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestMapsAndSetsAgreeWithSlices(t *testing.T) {
	const size = 600 // more runs than fit one node of the tree
	random := rand.New(rand.NewPCG(1, 0))
	var m Map[uint8]
	var set Set
	want := make([]uint8, size)
	for range 3000 {
		first := random.Int32N(size)
		r := Range{first, min(size, first+random.Int32N(1+random.Int32N(6)))}
		value := uint8(random.IntN(3))
		m.Set(r, value)
		if value == 0 {
			set.Remove(r)
		} else {
			set.Add(r)
		}
		for n := range r.All() {
			want[n] = value
		}

		var members []int32
		var fresh Map[uint8]
		for n := range int32(size) {
			fresh.Set(One(n), want[n])
			if m.Get(n) != want[n] || set.Has(n) != (want[n] != 0) {
				t.Fatalf("%d has the value %d, want %d", n, m.Get(n), want[n])
			}
			if want[n] != 0 {
				members = append(members, n)
			}
		}
		// Unpack refuses a map whose neighbours are equal.
		unpacked, err := Unpack(Pack(&m), size, 2)
		if err != nil || !bytes.Equal(Pack(&unpacked), Pack(&fresh)) {
			t.Fatalf("equal maps pack differently (%v)", err)
		}
		backward := slices.Collect(set.Backward())
		slices.Reverse(backward)
		if set.Len() != len(members) || !slices.Equal(slices.Collect(set.From(0)), members) || !slices.Equal(backward, members) {
			t.Fatalf("the set is %v, want %v", backward, members)
		}
	}
}

func TestUnpackRefusesWhatPackNeverWrites(t *testing.T) {
	for _, packed := range [][]byte{{1}, {0, 1}, {11, 1}, {1, 3}, {1, 1, 1, 1}, {1, 1, 1, 0}, {0x80}} {
		if _, err := Unpack(packed, 10, 2); err == nil {
			t.Errorf("%v is accepted", packed)
		}
	}
}
