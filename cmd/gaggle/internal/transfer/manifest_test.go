package transfer

import (
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"testing"
	"time"
)

func TestConcurrentDownloadsShareAManifest(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	dir := t.TempDir()
	const downloads = 20
	var group sync.WaitGroup
	for i := range downloads {
		group.Go(func() {
			if err := updateManifest(dir, func(m manifest) { m[strconv.Itoa(i)] = origin{} }); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	if got := loadManifest(dir); len(got) != downloads {
		t.Errorf("the manifest holds %v", got)
	}
}

func TestTheOldestManifestsAreForgotten(t *testing.T) {
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	dir := t.TempDir()
	name, err := manifestPath(dir)
	if err != nil {
		t.Fatal(err)
	}
	folder := filepath.Dir(name)
	if err := os.MkdirAll(folder, 0o700); err != nil {
		t.Fatal(err)
	}
	past := time.Now().Add(-time.Hour)
	for i := range maxManifests {
		old := filepath.Join(folder, strconv.Itoa(i))
		if os.WriteFile(old, nil, 0o600) != nil || os.Chtimes(old, past, past) != nil {
			t.Fatal("cannot write", old)
		}
	}
	if err := updateManifest(dir, func(m manifest) { m["a"] = origin{} }); err != nil {
		t.Fatal(err)
	}
	if kept, _ := os.ReadDir(folder); len(kept) > maxManifests || len(loadManifest(dir)) != 1 {
		t.Errorf("%d manifests are kept, and the newest holds %v", len(kept), loadManifest(dir))
	}
}
