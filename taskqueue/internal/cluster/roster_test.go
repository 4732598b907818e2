package cluster

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func wantRebuildRefused(t *testing.T, m *member, advice string) {
	t.Helper()
	_, err := Rebuild(m.path)
	if err == nil || !strings.Contains(err.Error(), advice) {
		t.Fatalf("Rebuild gave %v, want a refusal with %q", err, advice)
	}
	if must(readFolder(m.path)).ID != m.folder.ID {
		t.Fatal("a refused Rebuild changed the folder")
	}
}

func TestRebuildIsRefusedIfTheOthersCouldNotLead(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		made, removed int
		advice        string
	}{
		"sole":             {1, 0, "gaggle queue restore"},
		"one of two":       {2, 0, "`gaggle queue recover` on that one's folder"},
		"last one of many": {3, 2, "gaggle queue restore"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, c.made, logLimits{})
			p.applyMany(3, 100)
			for range c.removed {
				leaving := p.without(p.leader())[0]
				check(t, p.remove(leaving.Self()))
				crash(leaving.Replica)
				p = p.without(leaving)
			}
			m := p.leader()
			crash(m.Replica)
			wantRebuildRefused(t, m, c.advice)

			zeroLog(t, m)
			wantRebuildRefused(t, m, c.advice)
			_, err := Open(m.path, &journal{}, Options{})
			expectError(t, err, ErrDamaged)
			if strings.Contains(err.Error(), "--rebuild") || !strings.Contains(err.Error(), c.advice) {
				t.Fatalf("the advice is %q", err)
			}

			check(t, os.Remove(filepath.Join(m.path, rosterFile)))
			for _, other := range p {
				crash(other.Replica)
			}
			wantRebuildRefused(t, m, "may hold the pool's only copy")
		})
	}
}

func TestAReplicaThatWasOnceAloneCanBeRebuilt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	for range 2 {
		p = append(p, p.newcomer())
		check(t, p.add(p[len(p)-1].Self()))
	}
	crash(p[0].Replica)
	zeroLog(t, p[0])
	must(Rebuild(p[0].path))
}

func TestAFolderWithoutARosterIsRebuiltIfAnotherReplicaAnswers(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	crash(p[0].Replica)
	zeroLog(t, p[0])
	check(t, os.Remove(filepath.Join(p[0].path, rosterFile)))
	must(Rebuild(p[0].path))
}
