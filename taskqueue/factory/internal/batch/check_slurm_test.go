package batch

import (
	"strings"
	"testing"
	"time"
)

func TestTheWallTimeInSlurmsArguments(t *testing.T) {
	for args, want := range map[string]time.Duration{
		"-t 90":                 90 * time.Minute,
		"-t30:30":               30*time.Minute + 30*time.Second,
		"--time 2:00:00 -p a":   2 * time.Hour,
		"-t 5 --time=1-12":      36 * time.Hour,
		"--time=1-00:30":        24*time.Hour + 30*time.Minute,
		"--time=infinite":       0,
		"--time-min=5 --tmp=10": 0,
	} {
		if got := parseSlurmTime(slurmOption(strings.Fields(args), "-t", "--time")); got != want {
			t.Errorf("%s: got %s, want %s", args, got, want)
		}
	}
}
