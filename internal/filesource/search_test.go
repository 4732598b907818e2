package filesource

import (
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// transcript plays a search in which each step takes tick, and each look-up gives the next
// of records. A holder's name says how it answers: has…, busy…, reading…, blocked…, or else it is useless.
func transcript(hints string, inStorage bool, tick time.Duration, records []string) string {
	var peers []dht.Peer
	for name := range strings.FieldsSeq(hints) {
		peers = append(peers, dht.Peer{ID: api.PilotID(name)})
	}
	now := time.Unix(0, 0)
	search := NewSearch(now, peers, inStorage)
	var steps []string
	for len(steps) < 20 {
		now = now.Add(tick)
		step := search.Next(now)
		name := string(step.Holder.ID)
		words := map[Action]string{Visit: name, Wait: step.Delay.String(), Find: "find", Claim: "claim", Relay: "relay", ReadStorage: "storage", GiveUp: "give-up"}
		steps = append(steps, words[step.Action])
		switch {
		case step.Action >= ReadStorage || strings.HasPrefix(name, "has"):
			return strings.Join(steps, " ")
		case strings.HasPrefix(name, "busy"):
			search.Busy(step.Holder)
		case step.Action == Relay:
			search.Relayed(dht.Peer{ID: "has"})
		case name == "blocked":
			search.Unreachable(step.Holder)
		case step.Action == Visit:
			search.Useless(step.Holder)
		case step.Action != Wait:
			var holders []dht.Holder
			for name := range strings.FieldsSeq(records[0]) {
				holder := dht.Holder{Peer: dht.Peer{ID: api.PilotID(name)}}
				if name == "reading" {
					holder.Lease = time.Second
				}
				holders = append(holders, holder)
			}
			records = records[1:]
			search.Found(holders, func(int, func(int, int)) {})
		}
	}
	return "no end"
}

func TestWhereAFileComesFrom(t *testing.T) {
	for _, c := range []struct {
		hints     string
		inStorage bool
		tick      time.Duration
		records   []string
		want      string
	}{
		{"has", true, 0, nil, "has"},
		{"", true, 0, []string{""}, "claim storage"},
		{"gone", false, 0, []string{"gone"}, "gone find give-up"},
		{"blocked other", false, 0, nil, "blocked relay has"},
		{"blocked", true, 0, []string{""}, "blocked claim storage"},
		{"", true, 0, []string{"reading has"}, "claim has"},
		{"", true, 0, []string{"busy1 busy2 has", "busy1 busy2 has"}, "claim busy1 busy2 2ms find has"},
		{"busy", true, 10 * time.Minute, []string{""}, "busy 1ms find busy 2ms storage"},
	} {
		if got := transcript(c.hints, c.inStorage, c.tick, c.records); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}

func TestATempFileIsSearchedForFourTimes(t *testing.T) {
	for failed, want := range map[int]bool{1: true, 3: true, 4: false} {
		if delay, again := SearchAgain(failed); again != want || delay <= 0 {
			t.Errorf("after %d: again is %v, after %v", failed, again, delay)
		}
	}
}

func TestAFailedPeerIsAvoidedForAWhile(t *testing.T) {
	var avoided Avoided
	avoided.Add(time.Unix(0, 0), "dead")
	for second, want := range map[int64]bool{0: true, 29: true, 30: false} {
		if now := time.Unix(second, 0); avoided.Has(now, "dead") != want || avoided.Has(now, "other") {
			t.Errorf("after %d s the dead peer should be avoided: %v, and no other", second, want)
		}
	}
}
