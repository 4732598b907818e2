package filestamp

import (
	"errors"
	"os"
	"testing"
)

func TestAStampMatchesOnlyTheUnchangedFile(t *testing.T) {
	write := func(path string) error { return os.WriteFile(path, []byte("same"), 0o600) }
	for _, c := range []struct {
		name    string
		change  func(path string) error
		matches bool
	}{
		{"read", func(path string) error { _, err := os.ReadFile(path); return err }, true},
		{"written at once", write, false},
		{"made executable", func(path string) error { return os.Chmod(path, 0o700) }, false},
		{"replaced", func(path string) error { return errors.Join(os.Remove(path), write(path)) }, false},
	} {
		path := t.TempDir() + "/file"
		if err := write(path); err != nil {
			t.Fatal(err)
		}
		stamp, err := Take(path)
		if err := errors.Join(err, c.change(path)); err != nil {
			t.Fatal(err)
		}
		info, err := os.Lstat(path)
		if err != nil {
			t.Fatal(err)
		}
		if stamp.Matches(info) != c.matches || (Stamp{}).Matches(info) {
			t.Errorf("%s: the stamp should match: %v, and the zero stamp never", c.name, c.matches)
		}
	}
}
