package spelling

import (
	"testing"

	"pgregory.net/rapid"
)

// slowDistance is the definition, tried from the front of the words.
func slowDistance(a, b string) int {
	if a == "" || b == "" {
		return len(a) + len(b)
	}
	best := 1 + min(slowDistance(a[1:], b), slowDistance(a, b[1:]), slowDistance(a[1:], b[1:]))
	if a[0] == b[0] {
		best = min(best, slowDistance(a[1:], b[1:]))
	}
	if min(len(a), len(b)) > 1 && a[0] == b[1] && a[1] == b[0] {
		best = min(best, 1+slowDistance(a[2:], b[2:]))
	}
	return best
}

func TestDistanceMeetsItsDefinition(t *testing.T) {
	word := rapid.StringMatching(`[abc]{0,6}`)
	rapid.Check(t, func(t *rapid.T) {
		a := word.Draw(t, "a")
		b := word.Draw(t, "b")
		if got, want := Distance(a, b), slowDistance(a, b); got != want {
			t.Errorf("got %d, want %d", got, want)
		}
	})
}

func TestSuggest(t *testing.T) {
	known := []string{"gpus", "cpus", "memory", "walltime", "idle_exit"}
	for word, want := range map[string]string{
		"cpu": "cpus", "memroy": "memory", "MEMORY": "memory", "mem": "memory", "time": "walltime", "idle-exit": "idle_exit", "colour": "", "": "",
	} {
		if got := Suggest(word, known); got != want {
			t.Errorf("%q: got %q, want %q", word, got, want)
		}
	}
}
