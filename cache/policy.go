package cache

// This file is a pure core: it holds no goroutine, clock, file or random
// source, and nothing in it depends on map order.

import "container/list"

// Policy decides which files a cache keeps: under its limit, the least recently
// used go first, and pinned ones never. Only pins can hold it over the limit.
//
// A file larger than the limit stays only while it is pinned, and pushes no
// other out, since it could not stay in their place.
type Policy struct {
	limit, used int64
	items       map[string]*item
	unpinned    list.List // of *item, the least recently used first
}

type item struct {
	key   string
	size  int64
	held  bool
	pins  int
	place *list.Element // in unpinned, or nil
}

// NewPolicy returns an empty policy for limit bytes.
func NewPolicy(limit int64) *Policy { return &Policy{limit: limit, items: map[string]*item{}} }

// Used returns the bytes that count against the limit.
func (p *Policy) Used() int64 { return p.used }

// Has reports whether a file is held.
func (p *Policy) Has(key string) bool { return p.items[key] != nil && p.items[key].held }

// Add notes a file as held and just used, and returns the files to delete. Those
// include the file itself if it is not pinned and there is no room.
func (p *Policy) Add(key string, size int64) (evict []string) {
	p.Pin(key)
	p.Remove(key)
	it := p.items[key]
	it.size = size
	it.held = true
	p.used += p.charge(it)
	return p.Unpin(key)
}

// Remove notes that a file is gone. Its pins remain.
func (p *Policy) Remove(key string) {
	it := p.items[key]
	if it == nil {
		return
	}
	p.used -= p.charge(it)
	it.held = false
	p.unlist(it)
	if it.pins == 0 {
		delete(p.items, key)
	}
}

// Pin protects a file, which need not be held yet, until a matching Unpin.
func (p *Policy) Pin(key string) {
	it := p.items[key]
	if it == nil {
		it = &item{key: key}
		p.items[key] = it
	}
	it.pins++
	p.unlist(it)
}

// Unpin ends a use of a file, and returns the files to delete.
func (p *Policy) Unpin(key string) (evict []string) {
	it := p.items[key]
	if it == nil || it.pins == 0 {
		return nil
	}
	it.pins--
	switch {
	case it.pins > 0:
	case !it.held:
		p.Remove(key)
	case it.size > p.limit:
		p.Remove(key)
		evict = append(evict, key)
	default:
		it.place = p.unpinned.PushBack(it)
	}
	for p.used > p.limit && p.unpinned.Len() > 0 {
		oldest := p.unpinned.Front().Value.(*item).key
		p.Remove(oldest)
		evict = append(evict, oldest)
	}
	return evict
}

// shed removes unpinned files for which mayGo holds, the least recently used first, until they come to an amount.
func (p *Policy) shed(amount room, mayGo func(key string) bool) (evict []string, bytes int64) {
	next := p.unpinned.Front()
	for next != nil && (bytes < amount.bytes || int64(len(evict)) < amount.files) {
		it := next.Value.(*item)
		next = next.Next()
		if mayGo(it.key) {
			bytes += it.size
			evict = append(evict, it.key)
			p.Remove(it.key)
		}
	}
	return evict, bytes
}

func (p *Policy) charge(it *item) int64 {
	if !it.held || it.size > p.limit {
		return 0
	}
	return it.size
}

func (p *Policy) unlist(it *item) {
	if it.place != nil {
		p.unpinned.Remove(it.place)
		it.place = nil
	}
}
