package sim

import (
	"cmp"
	"slices"
	"sort"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
)

const (
	recordsPerPilot = 1 << 16
	// lookupHops is the round trips that a search of the records takes.
	lookupHops = 3
)

// near returns a part of the site's contacts that holds the closest count to a
// point: those that share the longest prefix with it that so many do.
func (s *siteModel) near(point dht.Point, count int) []dht.Contact {
	part := s.contacts
	for bit := dht.Point(1) << 63; bit > 0; bit >>= 1 {
		cut := sort.Search(len(part), func(i int) bool { return part[i].Point&bit != 0 })
		half := part[:cut]
		if point&bit != 0 {
			half = part[cut:]
		}
		if len(half) < count {
			break
		}
		part = half
	}
	return part
}

// recordServers calls visit for each pilot that keeps a key's record and that p can reach.
func (p *pilot) recordServers(key string, visit func(*dht.Table)) {
	point := dht.KeyPoint(key)
	for _, contact := range dht.Closest(point, p.site.near(point, dht.Replicas), dht.Replicas) {
		if server := p.world.pilots[contact.ID]; p.reaches(server) {
			visit(server.table())
		}
	}
}

func (p *pilot) table() *dht.Table {
	if p.records == nil {
		p.records = dht.NewTable(recordsPerPilot)
	}
	return p.records
}

func (p *pilot) reaches(other *pilot) bool {
	if other == nil || other.dead {
		return false
	}
	return other.site == p.site && other.island == p.island && other.thawsAt <= p.world.now
}

func (s *siteModel) place(point dht.Point) (int, bool) {
	return slices.BinarySearchFunc(s.contacts, point, func(c dht.Contact, point dht.Point) int { return cmp.Compare(c.Point, point) })
}

func (p *pilot) joinOverlay() {
	s := p.site
	self := dht.NewContact(dht.Peer{ID: p.info.ID})
	var before []dht.Contact
	if len(p.world.files) > 0 {
		before = slices.Clone(s.contacts)
	}
	at, _ := s.place(self.Point)
	s.contacts = slices.Insert(s.contacts, at, self)
	for _, neighbour := range dht.Closest(self.Point, before, 2*dht.Replicas) {
		p.world.pilots[neighbour.ID].handOverRecords(before)
	}
}

// leaveOverlay takes a pilot out of the routing tables. One that leaves in good
// order first withdraws its files and hands over its records.
func (p *pilot) leaveOverlay(orderly bool) {
	s := p.site
	at, member := s.place(dht.NewContact(dht.Peer{ID: p.info.ID}).Point)
	if !member {
		return
	}
	var before []dht.Contact
	if orderly {
		for key := range p.sizes { // in any order: the keys are independent
			p.recordServers(key, func(t *dht.Table) { t.Withdraw(key, p.info.ID, p.version) })
		}
		before = slices.Clone(s.contacts)
	}
	s.contacts = slices.Delete(s.contacts, at, at+1)
	if orderly {
		p.handOverRecords(before)
	}
}

func (p *pilot) handOverRecords(before []dht.Contact) {
	if p.records == nil {
		return
	}
	now := startTime.Add(p.world.now)
	for _, move := range p.records.HandOver(p.info.ID, before, p.site.contacts, now) {
		for _, to := range move.To {
			if server := p.world.pilots[to.ID]; p.reaches(server) {
				for _, holder := range move.Holders {
					server.table().Put(move.Key, holder, now)
				}
			}
		}
		if move.Drop {
			p.records.Drop(move.Key)
		}
	}
}

// keep puts a file in the pilot's cache and in the records.
func (p *pilot) keep(key string, size int64) {
	p.sizes[key] = size
	p.version++
	p.recordServers(key, func(t *dht.Table) {
		t.Put(key, dht.Holder{Peer: dht.Peer{ID: p.info.ID}, Version: p.version}, startTime.Add(p.world.now))
	})
	p.evict(p.cache.Add(key, size))
	if used := p.cache.Used(); used > p.site.CacheBytes {
		p.world.checker.violate("bounded", "%s caches %d bytes, and may cache %d", p.info.ID, used, p.site.CacheBytes)
	}
}

func (p *pilot) evict(keys []string) {
	for _, key := range keys {
		delete(p.sizes, key)
		p.recordServers(key, func(t *dht.Table) { t.Withdraw(key, p.info.ID, p.version) })
	}
}

// storageTime is how long from now a transfer to or from storage takes.
func (p *pilot) storageTime(bytes int64) time.Duration {
	w := p.world
	s := p.site
	s.storageFree = max(s.storageFree, w.now)
	for left := bytes; left > 0 && s.storageFree < never; {
		bandwidth, until := s.StorageBandwidthAt(s.storageFree)
		if took := scenario.Transfer(left, bandwidth); took <= until-s.storageFree {
			s.storageFree += took
			left = 0
		} else {
			left -= int64((until - s.storageFree).Seconds() * bandwidth)
			s.storageFree = until
		}
	}
	return w.QueueRoundTrip + max(s.storageFree-w.now, scenario.Transfer(bytes, s.LinkBandwidth))
}

// never is past the end of any run, and far from overflowing.
const never = 1 << 61

func (p *pilot) reachesStorage() bool { return !p.cutOff && p.world.queue.leader != nil }
