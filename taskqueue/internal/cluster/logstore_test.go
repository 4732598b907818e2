package cluster

import (
	"os"
	"sync"
	"testing"

	"github.com/hashicorp/raft"
)

func commands(term, first uint64, sizes ...int) (entries []*raft.Log) {
	for i, size := range sizes {
		data := append([]byte{wholeEntry}, noise(size)...)
		entries = append(entries, &raft.Log{Index: first + uint64(i), Term: term, Type: raft.LogCommand, Data: data})
	}
	return entries
}

// Raft forgets to lower its last index if it drops entries and then cannot store their successors.
func TestAFullDiskAfterATruncationLeavesAFollowerThatCatchesUp(t *testing.T) {
	t.Parallel()
	dir := smallDisk(t)
	must(Init(dir, []string{freeAddress(), freeAddress(), freeAddress()}, seed))
	follower := (&member{t: t, path: replicaPath(dir, 0)}).start()
	leader := pool{follower}.newcomer()
	for i, entry := range commands(2, 2, 10, 10, 10, 10) {
		request := raft.AppendEntriesRequest{Term: 2, PrevLogEntry: entry.Index - 1, PrevLogTerm: min(uint64(i)+1, 2), Entries: []*raft.Log{entry}}
		if !sendAsLeader(leader, follower.folder.server(), request) {
			t.Fatalf("entry %d was refused", entry.Index)
		}
	}
	filler := fill(t, dir)
	replacing := raft.AppendEntriesRequest{Term: 3, PrevLogEntry: 2, PrevLogTerm: 2, Entries: commands(3, 3, 900<<10)}
	var first sync.WaitGroup
	first.Go(func() { sendAsLeader(leader, follower.folder.server(), replacing) })
	eventually(t, "the entries are dropped and the disk is full", func() bool {
		return follower.logs.currentHead().Last == 2 && follower.logs.full.Load()
	})
	// Requests do not pile up meanwhile.
	if sendAsLeader(leader, follower.folder.server(), replacing) {
		t.Fatal("a full disk took the entry")
	}
	check(t, os.Remove(filler))
	first.Wait()
	if !sendAsLeader(leader, follower.folder.server(), replacing) || follower.raft.LastIndex() != 3 {
		t.Fatalf("Raft's last index is %d, and the log's %d", follower.raft.LastIndex(), follower.logs.currentHead().Last)
	}
}

func TestTheLogTakesNoEntryAfterAGapThatNoSnapshotCovers(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(Init(dir, []string{freeAddress()}, seed))
	logs, _, err := openOffline(must(readFolder(replicaPath(dir, 0))))
	check(t, err)
	defer logs.close()
	check(t, logs.StoreLogs(commands(1, 2, 10, 10)))
	if logs.StoreLogs(commands(1, 9, 10)) == nil {
		t.Fatalf("entries 2 and 3 gave way to %+v", logs.currentHead())
	}
}
