package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/internal/backoff"
)

// This file keeps a copy of the list of members outside the log, so that a
// replica whose log is damaged still knows whether others can rebuild it.

const (
	rosterFile     = "members.json"
	rosterInterval = 250 * time.Millisecond
)

// rosterEntry is one member in rosterFile.
type rosterEntry struct {
	ID      string `json:"id"`
	Address string `json:"address"`
	Voter   bool   `json:"voter"`
}

func rosterOf(members []raft.Server) []rosterEntry {
	roster := []rosterEntry{}
	for _, server := range members {
		id, address := splitServerAddress(server.Address)
		roster = append(roster, rosterEntry{ID: id, Address: address, Voter: server.Suffrage == raft.Voter})
	}
	return roster
}

func (f *folder) writeRoster(roster []rosterEntry) error {
	text, err := json.MarshalIndent(roster, "", "  ")
	if err != nil {
		return err
	}
	return replaceFile(f.join(rosterFile), append(text, '\n'))
}

// readRoster finds none in a folder that only the first release has served.
func (f *folder) readRoster() (roster []rosterEntry, found bool) {
	text, err := os.ReadFile(f.join(rosterFile))
	if err != nil {
		return nil, false
	}
	err = json.Unmarshal(text, &roster)
	return roster, err == nil
}

// keepRoster follows the members until the replica stops.
func (r *Replica) keepRoster() {
	for backoff.Sleep(r.ctx, rosterInterval) == nil {
		r.saveRoster()
	}
	r.saveRoster()
}

// saveRoster writes the members if they have changed.
func (r *Replica) saveRoster() {
	r.rosterMu.Lock()
	defer r.rosterMu.Unlock()
	roster := rosterOf(servers(r.raft))
	if slices.Equal(roster, r.savedRoster) {
		return
	}
	if err := r.folder.writeRoster(roster); err != nil {
		// No list is better than a wrong one. The next call tries again.
		os.Remove(r.folder.join(rosterFile))
		r.savedRoster = nil
		return
	}
	r.savedRoster = roster
}

// whyNotRebuild returns nil if the other voters are a majority, which they must
// be to elect a leader and fill an empty replica. Otherwise it says what to do.
func whyNotRebuild(f *folder, roster []rosterEntry) error {
	var voters int
	var others []string
	for _, member := range roster {
		if !member.Voter {
			continue
		}
		voters++
		if member.ID != f.ID {
			others = append(others, member.Address)
		}
	}
	switch {
	case voters == 0, len(others) > voters/2:
		return nil
	case len(others) == 0:
		return fmt.Errorf("%s holds the pool's only copy, so there is no replica to rebuild it from. "+
			"If it is damaged, make the pool anew from a backup with `gaggle queue restore FILE DIR`", f.path)
	default:
		return fmt.Errorf("%s is one of two voters, and the other cannot lead without it. If it is damaged, stop the replica at %s, "+
			"run `gaggle queue recover` on that one's folder and serve it. Then make a new replica with `gaggle queue add`", f.path, others[0])
	}
}

// anotherAnswers reports whether a voter of the roster, other than f's replica, is running.
func anotherAnswers(f *folder, roster []rosterEntry) bool {
	identity, err := f.identity()
	if err != nil {
		return false
	}
	peers := &stream{dialer: raftDialer(identity)}
	return slices.ContainsFunc(roster, func(member rosterEntry) bool {
		if !member.Voter || member.ID == f.ID {
			return false
		}
		conn, id, err := peers.dial(context.Background(), member.Address)
		if err != nil {
			return false
		}
		conn.Close()
		return id == member.ID
	})
}
