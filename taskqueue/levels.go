package taskqueue

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/internal/backoff"
	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/admission"
	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

const (
	buildPath = "/peer/build"
	// buildTimeout bounds the question to one replica.
	buildTimeout = time.Second
	// upgradeEvery is how often the leader asks whether the level can rise.
	upgradeEvery = time.Second
)

// build is what a replica states of itself. It is zero if the replica did not answer.
type build struct {
	Version     string `json:"version"`
	OldestLevel int    `json:"oldest_level"`
	Level       int    `json:"level"`
	// Room is zero for a build that does not state it.
	Room admission.Room `json:"room,omitzero"`
}

func ownBuild() build {
	return build{Version: version.Build(), OldestLevel: version.OldestLevel, Level: version.Level}
}

func (s *server) serveBuild(w http.ResponseWriter, request *http.Request) {
	if !s.replica.IsPeer(request) {
		http.Error(w, "only the pool's replicas may call this", http.StatusForbidden)
		return
	}
	own := ownBuild()
	own.Room = s.ownRoom()
	_ = json.NewEncoder(w).Encode(own) // the caller may have gone
}

func (s *server) buildOf(ctx context.Context, address string) (b build) {
	if address == s.replica.Self() {
		return ownBuild()
	}
	ctx, cancel := context.WithTimeout(ctx, buildTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "https://"+address+buildPath, nil)
	if err != nil {
		return build{}
	}
	response, err := s.replica.PeerClient().Do(request)
	if err != nil {
		return build{}
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNotFound {
		return build{OldestLevel: 1, Level: 1} // a build of level 1 states nothing
	}
	if json.NewDecoder(io.LimitReader(response.Body, maxSmallBody)).Decode(&b) != nil {
		return build{}
	}
	return b
}

func (s *server) level() (level int) {
	s.machine.read(func(st *state.State) { level = st.Level })
	return level
}

// addBuilds fills in the pool's level, and the build of each replica that can be reached.
func (s *server) addBuilds(ctx context.Context, status *api.QueueStatus) {
	status.Level = s.level()
	var questions sync.WaitGroup
	for i := range status.Replicas {
		if replica := &status.Replicas[i]; replica.Reachable {
			questions.Go(func() {
				b := s.buildOf(ctx, replica.Address)
				replica.Version = b.Version
				replica.Level = b.Level
			})
		}
	}
	questions.Wait()
}

// checkNewReplica refuses a replica that could not read the log. One that does not answer is left to Add.
func (s *server) checkNewReplica(ctx context.Context, address string) error {
	b := s.buildOf(ctx, address)
	level := s.level()
	if b.Level != 0 && (level > b.Level || level < b.OldestLevel) {
		return refuse(http.StatusConflict, "the replica at %s speaks levels %d to %d, and the pool has level %d: serve it with the other replicas' gaggle",
			address, b.OldestLevel, b.Level, level)
	}
	return nil
}

// commonLevel returns the highest level that every member speaks, or zero if one does not answer.
func (s *server) commonLevel(ctx context.Context) int {
	members := s.replica.Members()
	level := version.Level
	for _, member := range members {
		level = min(level, s.buildOf(ctx, member.Address).Level)
	}
	if !slices.Equal(members, s.replica.Members()) {
		return 0
	}
	return level
}

// raiseLevel runs while this replica leads, until the pool has this build's level.
func (s *scheduler) raiseLevel(ctx context.Context) {
	first := s.server.level()
	for s.server.level() < version.Level {
		if level := s.server.commonLevel(ctx); level > s.server.level() {
			// If this fails, the next round tries again.
			_, _ = s.ask(ctx, &pilotCall{do: func(l *state.Leader) { l.Upgrade(level) }})
		}
		if backoff.Sleep(ctx, upgradeEvery) != nil {
			return
		}
	}
	if first < version.Level {
		s.server.log.Info("every replica is upgraded, so the pool's level has risen", "level", version.Level)
	}
}

// checkPilotLevel refuses a pilot that cannot speak the pool's level or any below it.
// A pilot gives its oldest level as its protocol.
func (s *server) checkPilotLevel(protocol string) error {
	oldest, err := number("the protocol", protocol)
	if level := s.level(); err != nil || oldest < version.OldestLevel || oldest > int64(level) {
		return refuse(http.StatusUpgradeRequired, "the pilot speaks protocol %.10q and later, and the pool levels %d to %d: upgrade the queue first, or run its gaggle (%s)",
			protocol, version.OldestLevel, level, version.Build())
	}
	return nil
}
