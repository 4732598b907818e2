package cluster

import (
	"archive/tar"
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func (p pool) add(address string) error {
	return p.onLeader(func(ctx context.Context, m *member) error { return m.Add(ctx, address, nil) })
}

func (p pool) remove(address string) error {
	return p.onLeader(func(ctx context.Context, m *member) error { return m.Remove(ctx, address) })
}

func (p pool) newcomer() *member {
	t := p[0].t
	m := &member{t: t, path: filepath.Join(t.TempDir(), "newcomer")}
	check(t, NewFolder(p[0].path, m.path, freeAddress()))
	return m.start()
}

func TestGrowAndShrink(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1, logLimits{})
	first, lines := p[0], p.applyMany(3, 100)
	expectError(t, p.remove(first.Self()), ErrMembership)
	expectError(t, p.remove("unknown:1"), ErrMembership)
	expectError(t, p.add(freeAddress()), ErrMembership)
	expectError(t, p.add(newPool(t, 1, logLimits{})[0].Self()), ErrMembership)

	second := p.newcomer()
	if second.Ready() == nil {
		t.Fatal("a replica that is not a member is ready")
	}
	expectError(t, first.Add(t.Context(), second.Self(), func(context.Context, string) error { return io.ErrClosedPipe }), io.ErrClosedPipe)
	if !slices.Contains(first.Members(), Member{second.Self(), false}) {
		t.Fatalf("after a failed preparation the members are %v", first.Members())
	}
	p = append(p, second, p.newcomer())
	check(t, p.add(p[1].Self()))
	check(t, p.add(p[2].Self()))
	p.agree(lines...)

	leaving := p.leader()
	check(t, p.remove(leaving.Self()))
	p = p.without(leaving)
	lines = append(lines, p.applyMany(1, 100)...)
	p.agree(lines...)
	if got := p[0].Members(); len(got) != 2 || !got[0].Voter || !got[1].Voter {
		t.Fatalf("the members are %v", got)
	}
}

func TestDamagedReplicaComesBackAsANewServer(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	lines := p.applyMany(3, 100)
	p.agree(lines...)
	hurt := p.without(p.leader())[0]
	_, err := Rebuild(hurt.path)
	expectError(t, err, ErrInUse)
	crash(hurt.Replica)
	zeroLog(t, hurt)
	_, err = Open(hurt.path, &journal{}, Options{})
	expectError(t, err, ErrDamaged)
	if !strings.Contains(err.Error(), "--rebuild "+hurt.path) {
		t.Fatalf("%q does not name the remedy", err)
	}
	former := hurt.folder.server()
	address := must(Rebuild(hurt.path))
	hurt.start()
	if _, err := p.leader().stream.Dial(former.Address, 0); err == nil || !strings.Contains(err.Error(), "rebuilt") {
		t.Fatalf("Raft took the new server for the old: %v", err)
	}
	check(t, p.add(address))
	p.agree(lines...)
	if got := hurt.Members(); len(got) != 3 || !slices.Contains(got, Member{address, true}) {
		t.Fatalf("the members are %v", got)
	}
}

func TestRecoverAfterALostMajority(t *testing.T) {
	t.Parallel()
	p := newPool(t, 3, logLimits{})
	lines := append(p.applyMany(3, 100), p.applyMany(1, 2<<20)...)
	p.agree(lines...)
	for _, m := range p {
		crash(m.Replica)
	}
	survivor, fingerprint := p[0], p[0].Fingerprint()
	must(Recover(survivor.path, &journal{}))
	recovered := pool{survivor.start()}
	if survivor.Fingerprint() != fingerprint {
		t.Fatal("tokens would no longer work")
	}
	if _, _, err := p[1].start().stream.dial(t.Context(), survivor.Self()); err == nil {
		t.Fatal("a former member reaches the recovered pool")
	}
	recovered = append(recovered, recovered.newcomer())
	check(t, recovered.add(recovered[1].Self()))
	recovered.agree(append(lines, recovered.applyMany(1, 100)...)...)
}

func smallBackup(t testing.TB) (backup []byte, from *member) {
	p := newPool(t, 1, logLimits{})
	p.apply([]byte("kept"))
	var out bytes.Buffer
	begun := must(p[0].BeginBackup(t.Context(), func() {}))
	check(t, begun.Write(t.Context(), &out, func(_ context.Context, add func(string, int64, io.Reader) error) error {
		return add("note", 9, strings.NewReader("file text"))
	}))
	return out.Bytes(), p[0]
}

func TestABackupThatBreaksOffHoldsTheCause(t *testing.T) {
	t.Parallel()
	begun := must(newPool(t, 1, logLimits{}).leader().BeginBackup(t.Context(), func() {}))
	var out bytes.Buffer
	cause := errors.New("a file went bad")
	expectError(t, begun.Write(t.Context(), &out, func(context.Context, func(string, int64, io.Reader) error) error { return cause }), cause)
	err := VerifyBackup(&out)
	expectError(t, err, ErrBadBackup)
	if !strings.Contains(err.Error(), cause.Error()) {
		t.Fatalf("%q does not name the cause", err)
	}
}

func importFile(dir, name string, content io.Reader) error {
	data, err := io.ReadAll(content)
	return errors.Join(err, os.WriteFile(filepath.Join(dir, name), data, 0o600))
}

func TestBackupAndRestore(t *testing.T) {
	t.Parallel()
	backup, old := smallBackup(t)
	check(t, VerifyBackup(bytes.NewReader(backup)))
	_, addresses, err := Restore(t.TempDir(), bytes.NewReader(backup), RestoreOptions{Import: importFile})
	if err != nil || !slices.Equal(addresses, []string{old.Self()}) {
		t.Fatalf("got the addresses %v and the error %v", addresses, err)
	}

	dir := t.TempDir()
	options := RestoreOptions{Import: importFile, Addresses: []string{freeAddress(), freeAddress(), freeAddress()},
		Edit: func(from io.Reader, to io.Writer) error {
			j := &journal{}
			must(0, j.Restore(from))
			must(j.Apply([]byte("edited")))
			return j.Snapshot()(to)
		}}
	fingerprint, _, err := Restore(dir, bytes.NewReader(backup), options)
	check(t, err)
	_, _, err = Restore(dir, bytes.NewReader(backup), options)
	expectError(t, err, fs.ErrExist)
	p := startPool(t, dir, 3, logLimits{})
	p.agree("kept", "edited")
	for _, m := range p {
		if text := must(os.ReadFile(filepath.Join(m.FilesDir(), "note"))); string(text) != "file text" {
			t.Errorf("the file holds %q", text)
		}
		if m.Fingerprint() != old.Fingerprint() || fingerprint != old.Fingerprint() {
			t.Error("tokens would no longer work")
		}
	}
	if _, _, err := p[0].stream.dial(t.Context(), old.Self()); err == nil {
		t.Fatal("a backup gives access to the old pool's Raft")
	}
}

func TestDamagedBackupLeavesNothing(t *testing.T) {
	t.Parallel()
	backup, _ := smallBackup(t)
	spoilt := [][]byte{
		bytes.Replace(backup, []byte("kept"), []byte("kelp"), 1),
		bytes.Replace(backup, []byte("file text"), []byte("file test"), 1),
	}
	for size := 0; size < len(bytes.TrimRight(backup, "\x00")); size += 256 {
		spoilt = append(spoilt, backup[:size])
	}
	dir := t.TempDir()
	for _, data := range spoilt {
		_, _, err := Restore(dir, bytes.NewReader(data), RestoreOptions{Import: importFile})
		expectError(t, err, ErrBadBackup)
		if left := must(os.ReadDir(dir)); len(left) > 0 {
			t.Fatalf("%v is left", left)
		}
	}
	later := bytes.Replace(backup, []byte(`"format":1`), []byte(`"format":2`), 1)
	if err := VerifyBackup(bytes.NewReader(later)); err == nil || !strings.Contains(err.Error(), "has format 2") {
		t.Fatalf("got %v", err)
	}
}

// FuzzBackup needs -fuzzminimizetime 10x, or the fuzzer spends its time on shrinking archives.
func FuzzBackup(f *testing.F) {
	var backup bytes.Buffer
	archive := &backupWriter{tar: tar.NewWriter(&backup), sum: sha256.New()}
	check(f, archive.addBytes(backupHeadName, []byte(`{"format":1}`)))
	must(archive.Write([]byte("kept")))
	check(f, archive.addBytes(backupFilesPrefix+"note", []byte("file text")))
	check(f, archive.addBytes(backupSumName, fmt.Appendf(nil, "%x\n", archive.sum.Sum(nil))))
	check(f, VerifyBackup(bytes.NewReader(backup.Bytes())))
	f.Add(backup.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		var read bytes.Buffer
		_, err := readBackup(bytes.NewReader(data), &read, func(name string, content io.Reader) error {
			read.WriteString(", " + name + ": ")
			_, err := io.Copy(&read, content)
			return err
		})
		if err == nil && read.String() != "kept, note: file text" {
			t.Fatalf("the changed content %q was accepted", read.String())
		}
	})
}
