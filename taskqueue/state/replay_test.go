package state

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/internal/version"
)

func readHistories(t *testing.T, path string) (histories []history) {
	t.Helper()
	packed, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	unpacked, err := gzip.NewReader(bytes.NewReader(packed))
	if err != nil {
		t.Fatal(err)
	}
	if err := cbor.NewDecoder(unpacked).Decode(&histories); err != nil {
		t.Fatal(err)
	}
	return histories
}

// replay applies a history's entries to its snapshot after so many of them.
func (h *history) replay(t *testing.T, from int) *State {
	t.Helper()
	s, err := Restore(bytes.NewReader(h.Snapshots[from]))
	if err != nil {
		t.Fatal(err)
	}
	for i := from; i < len(h.Entries); i++ {
		entry := &h.Entries[i]
		command, err := Decode(entry.Command)
		if err != nil {
			t.Fatalf("entry %d: %v", i, err)
		}
		if err := s.Verify(command); err != nil {
			t.Fatalf("entry %d: %v", i, err)
		}
		got, want := s.Apply(command), entry.Result
		// A refusal may be worded better later.
		if got.Refusal != nil && want.Refusal != nil && got.Refusal.Kind == want.Refusal.Kind {
			got.Refusal = want.Refusal
		}
		if got != want {
			t.Fatalf("entry %d gives %+v, want %+v", i, got, want)
		}
		// A wrong state stays wrong, so a sample finds it.
		if (i%8 == 0 || i == len(h.Entries)-1) && stateSum(t, s) != entry.State {
			t.Fatalf("from the snapshot at %d, the state after entry %d is not the recorded one", from, i)
		}
	}
	return s
}

func TestRecordedLogsReplayToTheRecordedStates(t *testing.T) {
	paths, _ := filepath.Glob("testdata/level*.cbor.gz")
	if len(paths) != version.Level {
		t.Fatalf("the fixtures are %v, want one for each of %d levels", paths, version.Level)
	}
	for _, path := range paths {
		for i, h := range readHistories(t, path) {
			t.Run(fmt.Sprint(filepath.Base(path), "/", i), func(t *testing.T) {
				for from := range h.Snapshots {
					if got := shownTasks(t, h.replay(t, from)); got != h.Tasks {
						t.Errorf("from the snapshot at %d, the tasks are\n%s\nwant\n%s", from, got, h.Tasks)
					}
				}
			})
		}
	}
}
