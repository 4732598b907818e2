package state

import (
	"crypto/hmac"
	"crypto/sha256"
	"maps"
	"strconv"

	"github.com/gaggle-sched/gaggle/internal/version"
)

// keyHeader is the part of the header that says which overlay keys are in force.
type keyHeader struct {
	// KeysChanged holds when a site's key last changed, in Unix nanoseconds, and under "" when all
	// did. A time, unlike a count, brings no old key back after a restore. It is replaced as a whole.
	KeysChanged map[string]int64 `cbor:"KeysChanged,omitempty" level:"2"`
}

// keyChanged returns when a site's overlay key last changed, or zero if it never has.
func (s *State) keyChanged(site string) int64 { return max(s.KeysChanged[site], s.KeysChanged[""]) }

// overlayKey derives the key that a site's pilots share from the pool's secret.
func (s *State) overlayKey(site string) []byte {
	mac := hmac.New(sha256.New, s.Secret)
	mac.Write([]byte("overlay " + site))
	if changed := s.keyChanged(site); changed != 0 {
		mac.Write([]byte("\x00" + strconv.FormatInt(changed, 10)))
	}
	return mac.Sum(nil)
}

// changeOverlayKey gives a site a new key, or every site if it is "".
func (s *State) changeOverlayKey(site string) {
	changed := max(s.Time, 1)
	for _, earlier := range s.KeysChanged {
		changed = max(changed, earlier+1)
	}
	if len(s.KeysChanged) >= s.settings().MaxBars {
		site = "" // this keeps the table bounded
	}
	table := map[string]int64{}
	if site != "" {
		maps.Copy(table, s.KeysChanged)
	}
	table[site] = changed
	s.KeysChanged = table

	for _, t := range s.sites.tenures.Values() {
		if site != "" && t.Site != site {
			continue
		}
		t.Seq++ // its master's waiting sync is answered at once
		for _, m := range t.members.Values() {
			// A pilot of level 1 cannot change its key, and would admit the old one's holder for as long as it stayed.
			if _, level := version.OfPilot(m.Pilot.Attributes); level == 1 {
				m.Draining = true
				t.announceMember(m)
			}
		}
	}
}
