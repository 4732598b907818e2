package sim

import (
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/sim/internal/scenario"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file models the transfers between pilots. Package filesource chooses the source, as it does for a real cache.

// download is a file on its way to a pilot. All of the pilot's tasks that want the file share it.
type download struct {
	pilot *pilot
	key   string
	size  int64
	hints []dht.Peer
	temp  bool
	// wanter is the execution that first wanted it, and beganAt when that began.
	wanter  *execution
	beganAt time.Duration

	search         *filesource.Search
	failedSearches int
	// dueAt is when its read from storage will end; zero if it has not started one.
	dueAt time.Duration
	// waiters are told where the file came from. The Reads are zero if no pilot had a temp file.
	waiters []func(api.Reads)
}

// fetch brings an input to an execution's sandbox, and tells done where it came from.
func (x *execution) fetch(key string, size int64, input *api.TaskInput, done func(api.Reads)) {
	p := x.pilot
	local := api.Reads{Local: 1, LocalBytes: size}
	place := func(reads api.Reads) {
		if x.end != "" {
			return
		}
		now := p.world.now
		x.detail.diskFreeAt = max(x.detail.diskFreeAt, now) + scenario.Transfer(size, p.site.DiskBandwidth)
		x.transfer(x.detail.diskFreeAt-now, func() { done(reads) })
	}
	if p.has(key) {
		p.cache.Pin(key)
		p.evict(p.cache.Unpin(key))
		place(local)
		return
	}
	if d := p.downloads[key]; d != nil {
		d.waiters = append(d.waiters, func(reads api.Reads) {
			if reads != (api.Reads{}) {
				reads = local
			}
			place(reads)
		})
		return
	}
	d := &download{pilot: p, key: key, size: size, temp: input.Temp, wanter: x, beganAt: x.detail.beganAt, waiters: []func(api.Reads){place}}
	if i := slices.IndexFunc(x.detail.Producers, func(peer dht.Peer) bool { return peer.ID == input.Producer }); i >= 0 {
		d.hints = x.detail.Producers[i : i+1]
	}
	if p.downloads == nil {
		p.downloads = map[string]*download{}
	}
	p.downloads[key] = d
	d.startSearch()
}

// has includes the temp files that a pilot must keep, which a real cache pins.
func (p *pilot) has(key string) bool {
	maker := p.world.files[key]
	return p.cache.Has(key) || (maker != nil && maker.tempHolder == p)
}

func (d *download) startSearch() {
	d.search = filesource.NewSearch(d.pilot.now(), d.hints, !d.temp)
	d.advance()
}

// advance carries out the search's next step.
func (d *download) advance() {
	p := d.pilot
	step := d.search.Next(p.now())
	switch step.Action {
	case filesource.Visit:
		d.visit(step.Holder)
	case filesource.Wait:
		d.wait(step.Delay, d.advance)
	case filesource.Find, filesource.Claim:
		p.later(lookupHops*p.world.SiteRoundTrip, func() { d.lookUp(step) })
	case filesource.Relay:
		d.relay(step.Holder)
	case filesource.ReadStorage:
		d.readStorage()
	case filesource.GiveUp:
		d.failedSearches++
		if delay, again := filesource.SearchAgain(d.failedSearches); again {
			d.wait(delay, d.startSearch)
		} else {
			d.finish(api.Reads{})
		}
	}
}

func (d *download) wait(longest time.Duration, then func()) {
	d.pilot.later(longest/2+d.pilot.world.upTo(longest/2), then)
}

func (d *download) lookUp(step filesource.Step) {
	p := d.pilot
	w := p.world
	var holders []dht.Holder
	add := func(holder dht.Holder) {
		if !slices.ContainsFunc(holders, func(other dht.Holder) bool { return other.ID == holder.ID }) {
			holders = append(holders, holder)
		}
	}
	p.recordServers(d.key, func(t *dht.Table) {
		for _, holder := range t.Holders(d.key, startTime.Add(w.now)) {
			add(holder)
		}
	})
	if maker := w.files[d.key]; maker != nil && p.reaches(maker.tempHolder) {
		add(dht.Holder{Peer: dht.Peer{ID: maker.tempHolder.info.ID}, Version: maker.tempHolder.version})
	}
	if claimer := p.site.claims[d.key]; p.reaches(claimer) {
		add(dht.Holder{Peer: dht.Peer{ID: claimer.info.ID}, Version: claimer.version, Lease: time.Second})
	}
	holders = dht.Unvisited(holders, step.Visited)
	d.search.Found(holders, w.random.Shuffle)
	d.advance()
}

func (d *download) visit(contact dht.Holder) {
	p := d.pilot
	w := p.world
	holder := w.pilots[contact.ID]
	passOver := func() {
		d.search.Useless(contact)
		d.advance()
	}
	failAfter := func(wait time.Duration) {
		p.later(wait, func() {
			p.avoided.Add(p.now(), contact.ID)
			d.search.Unreachable(contact)
			d.advance()
		})
	}
	isAvoided := !d.temp && p.avoided.Has(p.now(), contact.ID)
	switch {
	case holder == p || isAvoided:
		passOver()
	case holder.dead && !holder.vanished:
		failAfter(w.SiteRoundTrip) // the connection is refused
	case !p.reaches(holder) || p.isBlockedFrom(holder):
		failAfter(dialTimeout)
	case holder.has(d.key):
		d.askForUpload(holder, contact, true)
	case holder.downloads[d.key] != nil && holder.downloads[d.key].dueAt > w.now:
		p.later(holder.downloads[d.key].dueAt-w.now+w.SiteRoundTrip, func() { d.visit(contact) })
	default:
		p.later(w.SiteRoundTrip, passOver)
	}
}

// isBlockedFrom says whether a firewall keeps two pilots apart. It lets each reach its master.
func (p *pilot) isBlockedFrom(other *pilot) bool {
	if !p.site.firewalled || other.core == nil {
		return false
	}
	return !p.core.Leads(other.info.ID) && !other.core.Leads(p.info.ID)
}

// relay has the pilot's master fetch the file from one of its workers.
func (d *download) relay(contact dht.Holder) {
	p := d.pilot
	w := p.world
	leader, _ := p.core.Master()
	master := w.pilots[leader.ID]
	holder := w.pilots[contact.ID]
	isBetween := master != p && master != holder && p.reaches(master)
	if !isBetween || master.core == nil || !master.core.Leads(contact.ID) {
		d.advance()
		return
	}
	p.later(2*w.SiteRoundTrip+scenario.Transfer(d.size, p.site.LinkBandwidth), func() {
		if p.reaches(master) && master.reaches(holder) && holder.has(d.key) {
			master.keep(d.key, d.size)
			d.wanter.noteUnreachable(contact.ID)
			d.search.Relayed(dht.Peer{ID: leader.ID})
		}
		d.advance()
	})
}

func (x *execution) noteUnreachable(holder api.PilotID) {
	if x.end == "" {
		x.detail.outcome.Unreachable = holder
	}
}

// askForUpload gets the file from a holder that has an upload free, now or after BusyWait.
func (d *download) askForUpload(holder *pilot, contact dht.Holder, mayWait bool) {
	p := d.pilot
	w := p.world
	switch {
	case len(holder.link.uploads) < filesource.MaxUploads:
		holder.link.start(w, scenario.Transfer(d.size, p.site.LinkBandwidth), func() {
			p.later(w.SiteRoundTrip, func() { d.finish(api.Reads{Peer: 1, PeerBytes: d.size}) })
		})
	case mayWait:
		p.later(min(filesource.BusyWait, holder.link.untilNextEnd(w.now)), func() { d.askForUpload(holder, contact, false) })
	default:
		d.search.Busy(contact)
		d.advance()
	}
}

func (d *download) readStorage() {
	p := d.pilot
	s := p.site
	if !p.reachesStorage() {
		p.later(time.Second, d.startSearch)
		return
	}
	takes := p.storageTime(d.size)
	d.dueAt = p.world.now + takes
	s.longestAttempt = max(s.longestAttempt, d.dueAt-d.beganAt)
	if d.size <= s.CacheBytes {
		s.claims[d.key] = p
	}
	p.later(takes, func() { d.finish(api.Reads{Storage: 1, StorageBytes: d.size}) })
}

func (d *download) finish(reads api.Reads) {
	p := d.pilot
	delete(p.downloads, d.key)
	if p.site.claims[d.key] == p {
		delete(p.site.claims, d.key)
	}
	if reads != (api.Reads{}) {
		p.keep(d.key, d.size)
	}
	for _, waiter := range d.waiters {
		waiter(reads)
	}
}

// link is a pilot's connection to its site, which its uploads share equally.
type link struct {
	// uploads are in the order in which they will end. Their times left are as of updatedAt.
	uploads   []upload
	updatedAt time.Duration
	// changes counts the changes to uploads. Each makes the event for the next end out of date.
	changes int
}

type upload struct {
	left time.Duration // if it had the link to itself
	done func()
}

// start adds an upload that would take so long alone.
func (l *link) start(w *world, alone time.Duration, done func()) {
	l.update(w.now)
	at := 0
	for at < len(l.uploads) && l.uploads[at].left <= alone {
		at++
	}
	l.uploads = slices.Insert(l.uploads, at, upload{alone, done})
	l.scheduleNextEnd(w)
}

func (l *link) update(now time.Duration) {
	for i := range l.uploads {
		l.uploads[i].left -= (now - l.updatedAt) / time.Duration(len(l.uploads))
	}
	l.updatedAt = now
}

func (l *link) untilNextEnd(now time.Duration) time.Duration {
	return l.updatedAt + l.uploads[0].left*time.Duration(len(l.uploads)) - now
}

func (l *link) scheduleNextEnd(w *world) {
	l.changes++
	if len(l.uploads) == 0 {
		return
	}
	changes := l.changes
	w.after(l.untilNextEnd(w.now), func() {
		if changes != l.changes {
			return
		}
		l.update(w.now)
		ended := l.uploads[0]
		l.uploads = l.uploads[1:]
		l.scheduleNextEnd(w)
		ended.done()
	})
}
