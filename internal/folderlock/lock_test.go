package folderlock

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

var (
	patient = timing{renewal: 20 * time.Millisecond, lease: time.Minute, skew: time.Hour}
	hasty   = timing{renewal: 20 * time.Millisecond, lease: 100 * time.Millisecond, skew: time.Hour}
	// frozen is that of a holder which never renews by itself.
	frozen = timing{renewal: time.Hour, lease: hasty.lease}
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// acquireOn takes a folder as a host whose flock no other host sees.
func acquireOn(t *testing.T, host, dir string, timing timing) (*Lock, error) {
	self := thisProcess(dir)
	self.Host = host
	lock, err := acquire(t.Context(), dir, nil, self, timing)
	if err == nil {
		lock.closeFlock()
		t.Cleanup(lock.Close)
	}
	return lock, err
}

func TestAHolderOnAnotherHostKeepsOthersOutUntilItCloses(t *testing.T) {
	dir := t.TempDir()
	first, err := acquireOn(t, "login1", dir, patient)
	must(t, err)
	_, err = acquireOn(t, "login2", dir, patient)
	if inUse, ok := errors.AsType[*InUseError](err); !ok || inUse.Holder.Host != "login1" {
		t.Fatalf("the second host got %v", err)
	}
	first.Close()
	_, err = acquireOn(t, "login2", dir, patient)
	must(t, err)
}

func TestAFrozenHolderLosesTheFolderAndFindsOutBeforeItWrites(t *testing.T) {
	dir := t.TempDir()
	first, err := acquireOn(t, "login1", dir, frozen)
	must(t, err)
	second, err := acquireOn(t, "login2", dir, hasty)
	must(t, err)
	if err := first.Check(); err == nil || !strings.Contains(err.Error(), "login2") || first.Lost().Err() == nil {
		t.Errorf("the first holder's check gave %v", err)
	}
	first.Close()
	must(t, second.Check())
	if last, _ := latest(dir); last.released() {
		t.Error("the first holder has freed the second's folder")
	}
}

func TestOnlyOneOfManyTakesOver(t *testing.T) {
	dir := t.TempDir()
	must(t, writeRecord(dir, 7, Holder{Host: "gone"}))
	yesterday := time.Now().Add(-24 * time.Hour)
	must(t, os.Chtimes(recordPath(dir, 7), yesterday, yesterday))
	self := thisProcess(dir)
	var winners atomic.Int32
	var all sync.WaitGroup
	for range 16 {
		all.Go(func() {
			withoutFlock := &Lock{dir: dir, timing: timing{renewal: hasty.renewal, lease: time.Second, skew: time.Hour}}
			if withoutFlock.takeRecord(t.Context(), nil, self) == nil {
				winners.Add(1)
			}
		})
	}
	all.Wait()
	if winners.Load() != 1 {
		t.Errorf("%d took the folder", winners.Load())
	}
}

func TestWhatARecordSaysOfItsHolder(t *testing.T) {
	for name, c := range map[string]struct {
		edit func(*record)
		want State
	}{
		"a live process":             {func(*record) {}, Held},
		"a reused process id":        {func(r *record) { r.Started = "1" }, Abandoned},
		"before a restart":           {func(r *record) { r.Boot = "earlier" }, Abandoned},
		"another container":          {func(r *record) { r.Namespace = "other" }, Unsure},
		"another host":               {func(r *record) { r.Host = "other" }, Unsure},
		"a record that is half made": {func(r *record) { r.Holder = Holder{} }, Unsure},
		"freed":                      {func(r *record) { r.renewed = releasedTime }, Free},
	} {
		self := thisProcess(t.TempDir())
		r := record{Holder: self, generation: 1, renewed: time.Now()}
		c.edit(&r)
		if got := r.state(self, usualTiming); got != c.want {
			t.Errorf("%s: state %d, want %d", name, got, c.want)
		}
	}
}

func TestACopyOfAHeldFolderIsNotHeld(t *testing.T) {
	dir := t.TempDir()
	lock, err := Acquire(t.Context(), dir, nil)
	must(t, err)
	defer lock.Close()
	copied := filepath.Join(t.TempDir(), "copy")
	must(t, os.CopyFS(copied, os.DirFS(dir)))
	other, err := Acquire(t.Context(), copied, func(Holder) { t.Error("it waited") })
	must(t, err)
	other.Close()
}
