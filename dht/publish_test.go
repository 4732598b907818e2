package dht

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

const testKeys = 40

func keeps(o *Overlay, key string) bool {
	o.server.mu.Lock()
	defer o.server.mu.Unlock()
	return len(o.server.table.Holders(key, time.Now())) > 0
}

// awaitPlacement waits until each key's record is on its closest pilots.
func awaitPlacement(t *testing.T, site []*Overlay) {
	t.Helper()
	var members []Contact
	for _, o := range site {
		members = append(members, o.self)
	}
	for i := range testKeys {
		key := strconv.Itoa(i)
		servers := Closest(KeyPoint(key), members, Replicas)
		eventually(t, "the closest pilots keep key "+key, func() bool {
			return !slices.ContainsFunc(site, func(o *Overlay) bool { return includes(servers, o.self.ID) && !keeps(o, key) })
		})
	}
}

func publishKeys(o *Overlay) {
	for i := range testKeys {
		o.Publish(strconv.Itoa(i), "content")
	}
}

func expectFound(t *testing.T, asker, holder *Overlay) {
	t.Helper()
	for i := range testKeys {
		holders, err := asker.Find(t.Context(), strconv.Itoa(i))
		if err != nil || len(holders) != 1 || holders[0].ID != holder.self.ID || holders[0].CID != "content" || len(holders[0].Addrs) == 0 {
			t.Fatalf("key %d: found %+v, %v", i, holders, err)
		}
	}
}

func TestRecordsFollowAGrowingSite(t *testing.T) {
	site := grow(t, nil, 2, Config{})
	publishKeys(site[1])
	awaitPlacement(t, site)
	site = grow(t, site, 22, Config{})
	awaitPlacement(t, site)
	expectFound(t, site[23], site[1])
}

func TestRecordsSurviveTheirServers(t *testing.T) {
	// No bucket overflows at this size, so every record server notices its fellows die.
	site := grow(t, nil, bucketSize+1, Config{})
	eventually(t, "all know each other", func() bool {
		return !slices.ContainsFunc(site, func(o *Overlay) bool { return len(o.contacts()) < len(site) })
	})
	holder := site[0]
	publishKeys(holder)
	awaitPlacement(t, site)
	for _, o := range site[7:] {
		_ = o.Close()
	}
	expectFound(t, site[1], holder)
	awaitPlacement(t, site[:7])

	var leaves sync.WaitGroup
	for _, o := range site[2:7] {
		leaves.Go(func() {
			o.Leave(t.Context())
			_ = o.Close()
		})
	}
	leaves.Wait()
	expectFound(t, site[1], holder)
}

func TestWithdrawnRecordsAreGone(t *testing.T) {
	site := grow(t, nil, 6, Config{})
	publishKeys(site[0])
	awaitPlacement(t, site)
	site[1].Publish("0", "")
	found := func(key string) []Holder {
		holders, _ := site[2].Find(t.Context(), key)
		return holders
	}
	eventually(t, "both holders are found", func() bool { return len(found("0")) == 2 })
	site[0].Withdraw("0")
	eventually(t, "one holder is left", func() bool { return ids(found("0")) == "["+string(site[1].self.ID)+"]" })
	site[0].Leave(t.Context())
	for i := 1; i < testKeys; i++ {
		if holders := found(strconv.Itoa(i)); len(holders) > 0 {
			t.Fatalf("key %d is still held by %s", i, ids(holders))
		}
	}
}

func TestOneClaimantWins(t *testing.T) {
	site := grow(t, nil, 16, Config{})
	for key := range 5 {
		var claims sync.WaitGroup
		won := make(chan *Overlay, len(site))
		for _, o := range site {
			claims.Go(func() {
				if rivals, err := o.Claim(t.Context(), strconv.Itoa(key), nil); err == nil && len(rivals) == 0 {
					won <- o
				}
			})
		}
		if claims.Wait(); len(won) != 1 {
			t.Fatalf("%d pilots won key %d", len(won), key)
		}
		(<-won).Withdraw(strconv.Itoa(key))
		eventually(t, "the key is free", func() bool {
			rivals, err := site[0].Claim(t.Context(), strconv.Itoa(key), nil)
			return err == nil && len(rivals) == 0
		})
	}
	if _, err := site[0].Claim(t.Context(), strings.Repeat("k", MaxKey+1), nil); err == nil {
		t.Fatal("an overlong key was claimed")
	}
}

func TestAClaimIsRenewed(t *testing.T) {
	t.Parallel()
	site := grow(t, nil, 2, Config{})
	if _, err := site[0].Claim(t.Context(), "k", nil); err != nil {
		t.Fatal(err)
	}
	lapsesUnrenewed := time.Now().Add(ClaimLease)
	eventually(t, "the lease is extended", func() bool {
		asked := time.Now()
		holders, _ := site[1].Find(t.Context(), "k")
		return len(holders) == 1 && asked.Add(holders[0].Lease).After(lapsesUnrenewed.Add(renewEvery/2))
	})
}

func TestAnUnhurriedRecordArrives(t *testing.T) {
	t.Parallel()
	site := grow(t, nil, 2, Config{})
	found := func(key string) func() bool {
		return func() bool {
			holders, err := site[1].Find(t.Context(), key)
			return err == nil && len(holders) == 1
		}
	}
	site[0].PublishLater("by itself", "")
	eventually(t, "it is found", found("by itself"))

	site[0].PublishLater("when hurried", "")
	site[0].publisher.later.Stop()
	site[0].Hurry()
	eventually(t, "it is found without the timer", found("when hurried"))
}
