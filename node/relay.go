package node

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/cache"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file serves a site whose pilots cannot all reach one another. The queue has such a
// site store its temp files. The master passes on those that were made before the queue knew.

const (
	// relayProtocol is how a pilot asks its master to fetch a temp file. Its value is sent between pilots, and must not change.
	relayProtocol = "relay"
	// relayTimeout bounds the master's fetch, which a holder that stalls ends much sooner.
	relayTimeout      = time.Hour
	relayRequestTime  = 10 * time.Second
	maxRelayBytes     = 1 << 10
	unreachableAdvice = "temp files pass through storage meanwhile; let the nodes reach one another, or choose their addresses with --listen"
)

// relayRequest names a temp file, and a holder that the asker cannot reach.
type relayRequest struct {
	CID    string      `cbor:"CID"`
	Size   int64       `cbor:"Size"`
	Holder api.PilotID `cbor:"Holder"`
}

// reachWarnings keeps a pilot from saying more than once that it cannot reach others.
type reachWarnings struct {
	relayed sync.Once
	split   bool // it has warned of a split that has not ended; the core's lock guards it
}

// askMasterToFetch has the master fetch a file from a holder that this pilot cannot reach. It returns the master if that now has the file.
func (p *pilot) askMasterToFetch(ctx context.Context, file api.File, holder api.PilotID) (dht.Peer, bool) {
	p.mu.Lock()
	contact, attached := p.core.Master()
	p.mu.Unlock()
	if !attached || contact.ID == p.info.ID || contact.ID == holder {
		return dht.Peer{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, relayTimeout)
	defer cancel()
	master := dht.Peer{ID: contact.ID, Addrs: contact.Addrs}
	err := p.overlay.Call(ctx, master, relayProtocol, func(s dht.Stream) error {
		_ = s.SetDeadline(time.Now().Add(relayRequestTime)) // a broken stream fails its next use
		if err := wireEncoding.NewEncoder(s).Encode(relayRequest{file.CID, file.Size, holder}); err != nil {
			return err
		}
		for answer := []byte{relayWorking}; answer[0] == relayWorking; {
			if _, err := io.ReadFull(s, answer); err != nil {
				return err
			}
			_ = s.SetDeadline(time.Now().Add(relayRequestTime))
		}
		return nil
	})
	if err != nil {
		p.log.Debug("the master did not fetch a file", "file", file.CID, "holder", holder, "cause", err)
		return dht.Peer{}, false
	}
	p.reachWarnings.relayed.Do(func() {
		p.log.Warn("cannot reach a pilot that the master can; "+unreachableAdvice, "pilot", holder)
	})
	return master, true
}

// A master sends relayWorking every few seconds while it fetches, so that the asker notices if it hangs. It ends with relayDone.
const (
	relayWorking byte = iota
	relayDone
)

// fetchForWorker answers askMasterToFetch. It refuses unless the holder is in session
// with it, so that the files of a pilot that has gone do not all pass through here.
func (p *pilot) fetchForWorker(_ api.PilotID, s dht.Stream) error {
	var request relayRequest
	_ = s.SetDeadline(time.Now().Add(relayRequestTime)) // a broken stream fails its next use
	if err := wireDecoding.NewDecoder(io.LimitReader(s, maxRelayBytes)).Decode(&request); err != nil {
		return err
	}
	p.mu.Lock()
	isWorker := p.core != nil && p.core.Leads(request.Holder)
	p.mu.Unlock()
	if !isWorker {
		return errors.New("the holder is no worker of this pilot's")
	}
	var fetcher sync.WaitGroup
	defer fetcher.Wait()
	ctx, cancel := context.WithTimeout(p.ctx, relayTimeout)
	defer cancel()
	fetched := make(chan error, 1)
	fetcher.Go(func() {
		_, _, err := p.cache.Place(ctx, cache.Want{Key: request.CID, CID: request.CID, Size: request.Size, Hints: []dht.Peer{{ID: request.Holder}}}, "")
		fetched <- err
	})
	for answer := relayWorking; answer == relayWorking; {
		select {
		case err := <-fetched:
			if err != nil {
				return err
			}
			answer = relayDone
		case <-time.After(relayRequestTime / 4):
		}
		_ = s.SetDeadline(time.Now().Add(relayRequestTime))
		if _, err := s.Write([]byte{answer}); err != nil {
			return err
		}
	}
	return nil
}

// warnOfSplit says when this pilot leads beside an older master, and when that has ended. It is called with the core locked.
func (p *pilot) warnOfSplit(response *api.SyncResponse) {
	// The answer to a sync that was overtaken is empty, and tells nothing.
	if response == nil || (response.Seq == 0 && !response.Deposed) {
		return
	}
	split := !response.Deposed && len(response.Masters) > 0
	if split && !p.reachWarnings.split {
		p.log.Warn("cannot reach the site's master, so this pilot leads apart; "+unreachableAdvice, "master", response.Masters[0].Addrs)
	}
	p.reachWarnings.split = split
}
