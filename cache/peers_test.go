package cache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"os"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/cache/internal/transfer"
	"github.com/gaggle-sched/gaggle/dht"
	"github.com/gaggle-sched/gaggle/internal/filesource"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// faultyHolder is a real host that announces f, sends the given bytes, and then does as told.
func faultyHolder(t *testing.T, f *file, sent []byte, then func(*dht.Overlay)) dht.Peer {
	o := openOverlay(t)
	o.Handle(transfer.Protocol, func(_ api.PilotID, s dht.Stream) error {
		if request, err := transfer.ReadRequest(s); err != nil || request.Check {
			return err
		}
		err := transfer.WriteHeader(s, transfer.Header{Status: transfer.Sending, Sum: sha256.Sum256(f.data), Size: int64(len(f.data))})
		if err == nil {
			_, err = s.Write(sent)
		}
		then(o)
		return err
	})
	return o.Self()
}

func TestFaultyHoldersArePassedOver(t *testing.T) {
	f := newFile(1, 1<<20)
	half, wrong := f.data[:len(f.data)/2], newFile(2, len(f.data)).data
	good := openCache(t, Config{})
	f.adopt(t, good)
	for name, fault := range map[string]struct {
		sent []byte
		then func(*testing.T, *dht.Overlay)
	}{
		"dies":                 {half, func(_ *testing.T, o *dht.Overlay) { go o.Close() }},
		"stalls":               {half, func(t *testing.T, _ *dht.Overlay) { <-t.Context().Done() }},
		"stops short":          {half, func(*testing.T, *dht.Overlay) {}},
		"sends wrong bytes":    {wrong, func(*testing.T, *dht.Overlay) {}},
		"stops at wrong bytes": {wrong[:len(half)], func(*testing.T, *dht.Overlay) {}},
	} {
		for _, source := range []Source{Peer, Storage} {
			t.Run(name+" before "+source.String(), func(t *testing.T) {
				t.Parallel()
				c := openCache(t, Config{})
				c.peerStall = time.Second
				faulty := faultyHolder(t, f, fault.sent, func(o *dht.Overlay) { fault.then(t, o) })
				if source == Peer {
					f.expect(t, c, f.temporary(faulty, good.overlay.Self()), Peer)
				} else {
					f.expect(t, c, f.stored(faulty), Storage)
				}
			})
		}
	}
}

func TestATransferResumesWhereItBroke(t *testing.T) {
	f := newFile(1, 1<<20)
	broken := func() dht.Peer { return faultyHolder(t, f, f.data[:1000], func(*dht.Overlay) {}) }

	// This holder's copy is wrong in just the part that need not be sent again.
	holder := openCache(t, Config{})
	f.adopt(t, holder)
	must(t, os.WriteFile(holder.lookup(f.cid).path, append(make([]byte, 1000), f.data[1000:]...), 0))
	f.expect(t, openCache(t, Config{}), f.temporary(broken(), holder.overlay.Self()), Peer)

	for want, w := range map[int64]Want{1000: f.stored(), 0: f.url()} {
		w.Hints = []dht.Peer{broken()}
		w.Storage = func(ctx context.Context, offset int64) (io.ReadCloser, error) {
			if offset != want {
				t.Errorf("storage was read from %d, want %d", offset, want)
			}
			return f.open(ctx, offset)
		}
		f.expect(t, openCache(t, Config{}), w, Storage)
	}
}

func TestAHolderDropsACopyFoundWrong(t *testing.T) {
	site, f := openSite(t, 2), newFile(1, 5000)
	f.adopt(t, site[0])
	must(t, os.WriteFile(site[0].lookup(f.cid).path, make([]byte, 5000), 0))
	f.expect(t, site[1], f.stored(site[0].overlay.Self()), Storage)
	eventually(t, "the holder drops its copy", func() bool { return site[0].lookup(f.cid) == nil })
}

func TestATemporaryFileIsFoundOrReportedLost(t *testing.T) {
	t.Parallel()
	site, f, lost := openSite(t, 5), newFile(1, 5000), newFile(2, 5000)
	f.adopt(t, site[0])
	lost.adopt(t, site[0])
	producer := dht.Peer{ID: site[0].overlay.Self().ID}
	if source, _, err := site[1].Place(t.Context(), f.temporary(producer), ""); err != nil || source != Peer {
		t.Fatalf("from %v: %v", source, err)
	}
	site[0].overlay.Leave(t.Context())
	must(t, site[0].overlay.Close())
	f.expect(t, site[2], f.temporary(producer), Peer)
	if _, _, err := site[2].Place(t.Context(), lost.temporary(producer), ""); !errors.Is(err, ErrUnavailable) {
		t.Fatalf("got %v", err)
	}
}

func TestABusyHolderSendsAskersToNewerOnes(t *testing.T) {
	site, f := openSite(t, 3), newFile(1, 5000)
	f.expect(t, site[0], f.stored(), Storage)
	f.expect(t, site[1], f.stored(), Peer)
	for range filesource.MaxUploads {
		site[0].uploads <- struct{}{}
	}
	asker := &download{cache: site[2], name: f.cid}
	if status, err := asker.receive(t.Context(), site[0].overlay.Self()); err != nil || status != transfer.Busy {
		t.Fatalf("status %d, %v", status, err)
	}
	f.expect(t, site[2], f.stored(site[0].overlay.Self()), Peer)
}

func TestANewSiteReadsAPopularFileAboutOnce(t *testing.T) {
	site, f := make([]*Cache, 16), newFile(1, 1<<20)
	for i := range site {
		site[i] = openCache(t, Config{})
	}
	together(len(site), func(i int) {
		join(t, site[i], site[0])
		f.place(t, site[i], f.url())
	})
	if reads := f.reads.Load(); reads > 2 {
		t.Fatalf("storage was read %d times", reads)
	}
}

func TestWaitersOutliveThePilotThatReadsStorage(t *testing.T) {
	for name, end := range map[string]func(*Cache){
		"dies":     func(c *Cache) { _ = c.overlay.Close() },
		"gives up": func(c *Cache) { _ = c.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			site, f := openSite(t, 5), newFile(1, 100_000)
			var reading atomic.Bool
			hung := f.stored()
			hung.Storage = func(ctx context.Context, _ int64) (io.ReadCloser, error) {
				reading.Store(true)
				<-ctx.Done()
				return io.NopCloser(bytes.NewReader(nil)), nil
			}
			go func() { _, _, _ = site[0].Place(t.Context(), hung, "") }()
			eventually(t, "the first pilot reads", reading.Load)
			together(len(site), func(i int) {
				if i > 0 {
					f.place(t, site[i], f.stored())
					return
				}
				eventually(t, "the others wait for it", func() bool {
					site[0].mu.Lock()
					defer site[0].mu.Unlock()
					return site[0].policy.items[f.cid].pins >= len(site)
				})
				end(site[0])
			})
			if reads := f.reads.Load(); reads != 1 {
				t.Fatalf("storage was read %d more times", reads)
			}
		})
	}
}
