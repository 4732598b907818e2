package cluster

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

func storedIDs(s *pageStore) (ids []uint64) {
	must(0, s.db.Load().View(func(tx *bbolt.Tx) error {
		return tx.Bucket(pagesBucket).ForEach(func(key, _ []byte) error {
			ids = append(ids, binary.BigEndian.Uint64(key))
			return nil
		})
	}))
	return ids
}

func awaitPages(t *testing.T, s *pageStore, want ...uint64) {
	t.Helper()
	eventually(t, fmt.Sprint("the store has the pages ", want), func() bool {
		runtime.GC()
		check(t, s.deleteUnused())
		return slices.Equal(storedIDs(s), want)
	})
}

func TestAPageStaysWhileAViewOrTheSnapshotHasIt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	m, lines := p[0], p.applyMany(1, 100)
	check(t, m.snapshot())
	viewed := m.snapshots.listedPages()[0]
	for range 2 {
		lines = append(lines, p.applyMany(1, 100)...)
		check(t, m.snapshot())
	}
	awaitPages(t, m.pages, 1, 3)
	if data := must(viewed.Read()); string(data) != "seed\n"+lines[0] {
		t.Fatalf("the view reads %q", data)
	}

	// The replica dies after it has stored a page, and before a snapshot lists it.
	unlisted := must(m.pages.Keep([]pages.Page{&pages.Bytes{Data: []byte("unlisted")}}))
	crash(m.Replica)
	runtime.KeepAlive(unlisted)
	m.start()
	awaitPages(t, m.pages, 3)
	p.agree(lines...)
}

// Whichever block of the store is lost, the replica either says so or has lost nothing.
func TestNoDamageToAPageGoesUnnoticed(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	lines := p.applyMany(100, 100)
	check(t, p[0].snapshot())
	check(t, p[0].Close())
	dir := filepath.Join(p[0].path, raftDir)
	read := func() (text []string, err error) {
		snapshots := must(openSnapshots(dir, newHalt()))
		store, err := snapshots.openPages(nil)
		if err != nil {
			return nil, err
		}
		defer store.close()
		scrub(t.Context(), snapshots.listedPages())
		if err := store.halt.cause(); err != nil {
			return nil, err
		}
		for _, page := range snapshots.listedPages() {
			text = append(text, strings.Split(string(must(page.Read())), "\n")...)
		}
		return text[1:], nil
	}
	path := filepath.Join(dir, pagesFile)
	whole := must(os.ReadFile(path))
	used, noticed := len(bytes.TrimRight(whole, "\x00")), 0
	for offset := 0; offset < used; offset += 512 {
		zeroed := bytes.Clone(whole)
		clear(zeroed[offset : offset+512])
		for _, spoilt := range [][]byte{zeroed, whole[:offset]} {
			check(t, os.Remove(path)) // a panic in bolt.Open leaves the old file locked
			check(t, os.WriteFile(path, spoilt, 0o600))
			if got, err := read(); errors.Is(err, ErrDamaged) {
				noticed++
			} else if err != nil || !slices.Equal(got, lines) {
				t.Fatalf("damage at %d was not reported as such: %v", offset, err)
			}
		}
	}
	if noticed < used/512 {
		t.Fatalf("only %d kinds of damage were noticed", noticed)
	}
	check(t, os.Remove(path))
	_, err := Open(p[0].path, &journal{}, Options{})
	expectError(t, err, ErrDamaged)
}

func TestPagesOnAFullDisk(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	store := &pageStore{path: filepath.Join(dir, pagesFile), halt: newHalt()}
	defer store.close()
	check(t, os.WriteFile(filepath.Join(dir, "other"), []byte("x"), 0o600))
	// The first round finds no room for the file, and the second none for more pages.
	var all []pages.Page
	for range 2 {
		given := []pages.Page{&pages.Bytes{Data: noise(300 << 10)}}
		filler := fill(t, dir)
		_, err := store.Keep(given)
		expectError(t, err, ErrDiskFull)
		if inMemory := must(lenientStore{store}.Keep(given)); inMemory[0] != given[0] {
			t.Error("a page that finds no room does not stay in memory")
		}
		check(t, os.Remove(filler))
		all = append(all, given[0], must(store.Keep(given))[0])
	}
	for pair := range slices.Chunk(all, 2) {
		if !bytes.Equal(must(pair[0].Read()), must(pair[1].Read())) {
			t.Error("a page has changed in the store")
		}
	}
}
