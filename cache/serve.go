package cache

import (
	"io"
	"time"

	"github.com/gaggle-sched/gaggle/cache/internal/transfer"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

const (
	// fetchingWait is how often a pilot that waits for a storage read hears that it goes on.
	fetchingWait = 2 * time.Second
)

// serve answers one request of another pilot.
func (c *Cache) serve(_ api.PilotID, s dht.Stream) error {
	extend := func() error {
		_ = s.SetDeadline(time.Now().Add(peerStall))
		return c.ctx.Err()
	}
	refuse := func(status transfer.Status) error {
		return transfer.WriteHeader(s, transfer.Header{Status: status})
	}
	if err := extend(); err != nil {
		return err
	}
	request, err := transfer.ReadRequest(s)
	if err != nil {
		return err
	}
	defer c.pin(request.Name)()
	e, fetching := c.await(request.Name)
	switch {
	case fetching:
		return refuse(transfer.Fetching)
	case e == nil:
		return refuse(transfer.Missing)
	case request.Check:
		f, err := c.verify(c.ctx, e, nil)
		if err != nil {
			return err
		}
		return f.Close()
	}

	select {
	case c.uploads <- struct{}{}:
		defer func() { <-c.uploads }()
	case <-time.After(filesource.BusyWait):
		return refuse(transfer.Busy)
	}
	f, err := c.open(e)
	if err != nil {
		// Worth asking again if the entry was merely replaced, or descriptors ran out.
		if c.lookup(e.name) != nil {
			return refuse(transfer.Busy)
		}
		return refuse(transfer.Missing)
	}
	defer f.Close()
	header := transfer.Header{Status: transfer.Sending, Sum: e.sum, Size: e.size}
	if request.Sum == e.sum && request.Offset <= e.size {
		header.Offset = request.Offset
	}
	if err := transfer.WriteHeader(s, header); err != nil {
		return err
	}
	return copyChunks(io.NewSectionReader(f, header.Offset, e.size-header.Offset), extend, func(p []byte) error {
		_, err := s.Write(p)
		return err
	})
}

// await returns a file's entry, after a while if this pilot is reading it from
// storage. A pilot that is itself waiting for a peer keeps nobody waiting, so
// waits form no cycle.
func (c *Cache) await(name string) (e *entry, fetching bool) {
	timeout := time.After(fetchingWait)
	for {
		var claim chan struct{}
		c.mu.Lock()
		e = c.entries[name]
		if f := c.fetches[name]; f != nil {
			claim = f.claim
		}
		c.mu.Unlock()
		if e != nil || claim == nil {
			return e, false
		}
		select {
		case <-claim:
		case <-timeout:
			return nil, true
		}
	}
}
