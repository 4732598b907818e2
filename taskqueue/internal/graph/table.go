package graph

import "slices"

// table is a list of sorted rows in two flat arrays. Empty rows at its end take no room.
type table struct {
	ends   []int32
	values []int32
}

func (t *table) rows() int { return len(t.ends) }

func (t *table) row(i int) []int32 {
	if i < 0 || i >= len(t.ends) {
		return nil
	}
	var start int32
	if i > 0 {
		start = t.ends[i-1]
	}
	return t.values[start:t.ends[i]:t.ends[i]]
}

// set fills row i, which must come after every row that is already filled.
func (t *table) set(i int, values []int32) {
	if len(values) == 0 {
		return
	}
	for len(t.ends) < i {
		t.ends = append(t.ends, int32(len(t.values)))
	}
	t.values = append(t.values, values...)
	t.ends = append(t.ends, int32(len(t.values)))
}

// transpose returns the table whose row v lists the rows of t that hold v.
func (t *table) transpose() table {
	if len(t.values) == 0 {
		return table{}
	}
	out := table{ends: make([]int32, slices.Max(t.values)+1), values: make([]int32, len(t.values))}
	for _, v := range t.values {
		out.ends[v]++
	}
	// Each entry becomes its row's start, and has moved to its end once the row is filled.
	var start int32
	for v, count := range out.ends {
		out.ends[v] = start
		start += count
	}
	for i := range t.ends {
		for _, v := range t.row(i) {
			out.values[out.ends[v]] = int32(i)
			out.ends[v]++
		}
	}
	return out
}
