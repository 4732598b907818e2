package cache

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/dht"
)

// adoptSparse gives a cache a large file of zeros.
func adoptSparse(b *testing.B, c *Cache, size int64) Want {
	path := filepath.Join(b.TempDir(), "output")
	must(b, os.WriteFile(path, nil, 0o644))
	must(b, os.Truncate(path, size))
	cid, _, _, err := c.Adopt(path)
	must(b, err)
	return Want{CID: cid, Size: size, Hints: []dht.Peer{c.overlay.Self()}}
}

func usage(b *testing.B) (cpuSeconds, peakMiB float64) {
	var u syscall.Rusage
	must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &u))
	return float64(u.Utime.Nano()+u.Stime.Nano()) / 1e9, float64(u.Maxrss) / 1024
}

// BenchmarkTransfer has both ends in one process. Each case writes one hashed copy to disk.
func BenchmarkTransfer(b *testing.B) {
	for _, size := range []int64{256 << 20, 2560 << 20} {
		b.Run(fmt.Sprintf("%dMiB", size>>20), func(b *testing.B) { compareTransfers(b, size) })
	}
}

func compareTransfers(b *testing.B, size int64) {
	holder, asker := openCache(b, Config{}), openCache(b, Config{Limit: 1})
	w := adoptSparse(b, holder, size)
	server := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		http.ServeFile(rw, r, holder.lookup(w.CID).path)
	}))
	defer server.Close()
	run := func(name string, transfer func(b *testing.B)) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(size)
			before, _ := usage(b)
			for b.Loop() {
				transfer(b)
			}
			after, peak := usage(b)
			b.ReportMetric((after-before)/float64(b.N)*1e9/float64(size), "cpu-s/GB")
			b.ReportMetric(peak, "peak-MiB")
		})
	}
	run("peer", func(b *testing.B) {
		_, _, err := asker.Place(b.Context(), w, "")
		must(b, err)
	})
	run("http", func(b *testing.B) {
		response, err := server.Client().Get(server.URL)
		must(b, err)
		defer response.Body.Close()
		f, err := os.CreateTemp(asker.dir, "")
		must(b, err)
		defer os.Remove(f.Name())
		defer f.Close()
		_, err = io.CopyBuffer(io.MultiWriter(f, sha256.New()), response.Body, make([]byte, chunkSize))
		must(b, err)
	})
}

func BenchmarkHugeFile(b *testing.B) {
	const size = 4_300_000_000
	w, asker := adoptSparse(b, openCache(b, Config{}), size), openCache(b, Config{Limit: 1})
	b.SetBytes(size)
	for b.Loop() {
		_, _, err := asker.Place(b.Context(), w, "")
		must(b, err)
	}
	_, peak := usage(b)
	b.ReportMetric(peak, "peak-MiB")
}

// BenchmarkSmallFiles takes each file from storage to one pilot, and by its record to another.
func BenchmarkSmallFiles(b *testing.B) {
	for _, count := range []int{1000, 10_000} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			before, _ := usage(b)
			for b.Loop() {
				for _, c := range openSite(b, 8)[:2] {
					dir := b.TempDir()
					for i := range count {
						_, _, err := c.Place(b.Context(), newFile(i, 100).stored(), filepath.Join(dir, strconv.Itoa(i)))
						must(b, err)
					}
				}
			}
			after, _ := usage(b)
			b.ReportMetric((after-before)*1000/float64(b.N*count), "cpu-ms/file")
		})
	}
}

func BenchmarkPopularFile(b *testing.B) {
	f := newFile(1, 50<<20)
	for b.Loop() {
		site := make([]*Cache, 32)
		for i := range site {
			site[i] = openCache(b, Config{})
		}
		together(len(site), func(i int) {
			join(b, site[i], site[0])
			if _, _, err := site[i].Place(b.Context(), f.url(), ""); err != nil {
				b.Error(err)
			}
		})
		for _, c := range site {
			must(b, c.Close())
		}
	}
	b.ReportMetric(float64(f.reads.Load())/float64(b.N), "storage-reads")
}
