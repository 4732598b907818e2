package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"github.com/hashicorp/raft"
)

// Rebuild turns a stopped replica's folder into that of a new, empty replica at
// the same address, which it returns. Stored files stay, and the old log is
// kept as raft.old-ID. Once it is served, Replica.Add on the leader puts it in
// the old one's place. Until then it can neither vote nor count in a majority.
//
// Rebuild changes nothing if the other voters could not elect that leader.
func Rebuild(path string) (address string, err error) {
	f, lock, err := lockFolder(path, slog.Default())
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := checkRebuild(f); err != nil {
		return "", err
	}
	// The ID goes first: no crash may leave the old ID with an empty log.
	oldLog := f.join(raftDir + ".old-" + f.ID)
	f.manifest = newManifest(f.Address)
	if err := f.save(); err != nil {
		return "", err
	}
	if err := renameSynced(f.join(raftDir), oldLog); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	if err := createRaftDir(f, raft.Configuration{}, nil); err != nil {
		return "", errors.Join(err, os.RemoveAll(f.join(raftDir)))
	}
	return f.Address, syncPath(f.path)
}

// openOffline opens the stores of a replica that is not running.
func openOffline(f *folder) (*logStore, *snapshotStore, error) {
	halt := newHalt()
	halt.isolate()
	return openStores(f, halt, slog.New(slog.DiscardHandler))
}

func checkRebuild(f *folder) error {
	if members, err := storedMembers(f); err == nil {
		return whyNotRebuild(f, rosterOf(members))
	}
	if roster, found := f.readRoster(); found {
		return whyNotRebuild(f, roster)
	}
	// The snapshot's members may be out of date, so one of them must answer.
	if snapshots, err := openSnapshots(f.join(raftDir), newHalt()); err == nil {
		roster := rosterOf(snapshots.latest().Configuration.Servers)
		if whyNotRebuild(f, roster) == nil && anotherAnswers(f, roster) {
			return nil
		}
	}
	return fmt.Errorf("%s is damaged, and may hold the pool's only copy: it knows of no majority of other replicas that is running. "+
		"If it is the only one, use `gaggle queue restore`. If the others have a leader, make a new folder with "+
		"`gaggle queue add %s --from %[1]s --dir NEW`", f.path, f.Address)
}

// storedMembers returns the latest members in a sound log and snapshot.
func storedMembers(f *folder) ([]raft.Server, error) {
	logs, snapshots, err := openOffline(f)
	if err != nil {
		return nil, err
	}
	defer logs.close()
	snapshot := snapshots.latest()
	members := snapshot.Configuration
	var entry raft.Log
	for index := snapshot.Index + 1; logs.GetLog(index, &entry) == nil; index++ {
		if entry.Type == raft.LogConfiguration {
			members = raft.DecodeConfiguration(entry.Data)
		}
	}
	return members.Servers, logs.halt.cause()
}

const recoverElsewhere = "recover from another replica's folder, or use `gaggle queue restore` if there is none"

// Recover makes a stopped replica the pool's only member, after a majority is
// lost for good, and returns its address. m must be a fresh machine. All that
// this replica's log holds is committed; what it never received is lost.
//
// Tokens stay valid. The replica gets a new replica CA, so the former members
// cannot reach it if they return: make new ones with NewFolder.
func Recover(path string, m Machine) (address string, err error) {
	f, lock, err := lockFolder(path, slog.Default())
	if err != nil {
		return "", err
	}
	defer lock.Close()
	logs, snapshots, err := openOffline(f)
	if err != nil {
		return "", fmt.Errorf("%w; %s", err, recoverElsewhere)
	}
	defer logs.close()
	if snapshots.latest().Index == 0 {
		return "", fmt.Errorf("%s has never received the pool's state; recover from another replica's folder", path)
	}
	store, err := snapshots.openPages(lock)
	if err != nil {
		return "", fmt.Errorf("%w; %s", err, recoverElsewhere)
	}
	defer store.close()
	f.manifest = newManifest(f.Address)
	if f.replicas, err = newReplicaAuthority(); err != nil {
		return "", err
	}
	members := raft.Configuration{Servers: []raft.Server{f.server()}}
	err = raft.RecoverCluster(raftConfig(context.Background(), f.ID, logs.log), &fsm{machine: m, halt: logs.halt, pages: store}, logs, logs, snapshots, nil, members)
	if cause := logs.halt.cause(); cause != nil {
		err = cause
	}
	if err != nil {
		return "", fmt.Errorf("recover %s: %w", path, err)
	}
	if err := f.writeRoster(rosterOf(members.Servers)); err != nil {
		return "", err
	}
	return f.Address, f.save()
}
