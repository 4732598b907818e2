package attempt

import "testing"

func TestAFullDiskIsPutDownToWhoeverTookTheSpace(t *testing.T) {
	for _, c := range []struct {
		name  string
		space Space
		want  Culprit
	}{
		{"a task writes until it is full", Space{Own: 990, Full: true}, OwnTask},
		{"an input is larger than the disk", Space{Free: 1000}, OwnTask},
		{"a stranger fills it", Space{Own: 5, Full: true}, Outsider},
		{"a stranger leaves little", Space{Free: 100}, Outsider},
		{"a stranger takes what the cache has left", Space{Cached: 500, Own: 1, Others: 30, Largest: 30, Full: true}, Outsider},
		{"a neighbour fills it", Space{Own: 1, Others: 990, Largest: 990, Full: true}, OtherTask},
		{"a neighbour has what it asked for", Space{Own: 1, Others: 990, Full: true}, SeveralTasks},
		{"two tasks fill it", Space{Own: 400, Others: 600, Largest: 600, Full: true}, SeveralTasks},
		{"an input does not fit beside a neighbour", Space{Free: 400, Others: 600, Largest: 600}, SeveralTasks},
	} {
		c.space.AtStart = 1000
		if got := c.space.Culprit(); got != c.want {
			t.Errorf("%s: the culprit is %d, want %d", c.name, got, c.want)
		}
	}
}
