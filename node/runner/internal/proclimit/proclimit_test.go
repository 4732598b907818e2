package proclimit

import (
	"os"
	"testing"
)

func TestTheLimitWithLeastToSpareCounts(t *testing.T) {
	l := new(Limits)
	for _, group := range [][2]string{{"100\n", "10\n"}, {"1000\n", "870\n"}, {"max\n", "5000\n"}} {
		dir := t.TempDir()
		for i, name := range []string{"/pids.max", "/pids.current"} {
			if err := os.WriteFile(dir+name, []byte(group[i]), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		l.groups = append(l.groups, dir)
	}
	if got := l.Measure(); got.Source != l.groups[1]+"/pids.max" || got.Spare() != 5 || l.ForTasks() != 0 {
		t.Errorf("got %v with %d to spare, and %d for tasks", got, got.Spare(), l.ForTasks())
	}
}
