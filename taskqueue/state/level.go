package state

import (
	"fmt"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// settings are the numbers that Apply needs. They are part of the state, and the
// leader logs its own when they differ. So no constant of a build bears on a replay.
type settings struct {
	// UsageHalfLife is how fast past use stops counting against a user.
	UsageHalfLife time.Duration `cbor:"1,keyasint"`
	PaceWindow    time.Duration `cbor:"2,keyasint"`
	// MaxHistory bounds the attempts kept on record for one task.
	MaxHistory int `cbor:"3,keyasint"`
	// MaxTasks bounds the tasks of a job that grows.
	MaxTasks int `cbor:"4,keyasint"`
	// MaxRequests bounds the request ids kept to make a client's retry harmless.
	MaxRequests int `cbor:"5,keyasint"`
	// MaxPriorityRanges bounds the separately prioritised runs of tasks in one step.
	MaxPriorityRanges int `cbor:"6,keyasint"`
	// MaxTokens bounds the pool's tokens, expired ones included.
	MaxTokens int `cbor:"7,keyasint"`
	// MaxBars bounds the sites that are banned or set aside.
	MaxBars int `cbor:"8,keyasint"`
	// MinPilotSuffix is the shortest end of a pilot's id that may stand for it.
	MinPilotSuffix int `cbor:"9,keyasint"`
	// MaxUnreturned bounds the names kept for one step.
	MaxUnreturned int `cbor:"10,keyasint"`
	// MaxGarbage is the number of files waiting for deletion at which purges must wait.
	MaxGarbage int `cbor:"11,keyasint"`
	// MaxUnarchived bounds the small jobs that have ended and are not archived.
	MaxUnarchived int `cbor:"20,keyasint"`
	// A job is small if its tasks and its own files are at most MaxArchivedSize, and its steps at most
	// MaxArchivedSteps. An archived job is read anew for each question about its tasks.
	MaxArchivedSize  int `cbor:"21,keyasint"`
	MaxArchivedSteps int `cbor:"22,keyasint"`
}

const (
	usageHalfLife      = 24 * time.Hour
	maxHistory         = 20
	rememberedRequests = 1 << 16
	maxPriorityRanges  = 256
	maxTokens          = 100_000
	maxBars            = 10_000
	minPilotSuffix     = 6
	maxGarbage         = 1_000_000
	maxUnarchived      = 256
	maxArchivedSize    = 4096
	maxArchivedSteps   = 256
)

var currentSettings = settings{
	UsageHalfLife: usageHalfLife, PaceWindow: paceWindow,
	MaxHistory: maxHistory, MaxTasks: api.MaxTasksPerJob, MaxRequests: rememberedRequests, MaxPriorityRanges: maxPriorityRanges,
	MaxTokens: maxTokens, MaxBars: maxBars, MinPilotSuffix: minPilotSuffix, MaxUnreturned: api.MaxUnreturned, MaxGarbage: maxGarbage,
	MaxUnarchived: maxUnarchived, MaxArchivedSize: maxArchivedSize, MaxArchivedSteps: maxArchivedSteps,
}

func (s *State) settings() *settings {
	if s.Level == 1 {
		return &level1Settings
	}
	return s.Settings
}

// configure raises the pool's level, or changes its settings.
type configure struct {
	Level    int      `cbor:"1,keyasint"`
	Settings settings `cbor:"2,keyasint"`
}

func (s *State) configure(c *configure) Result {
	if c.Level < s.Level {
		return refuse(Conflict, "the pool has level %d, and a level never falls", s.Level)
	}
	if s.Level == 1 {
		level1{s}.upgrade()
	}
	raised := c.Level > s.Level
	s.Level = c.Level
	s.Settings = &c.Settings
	s.LastDecision = s.Stamp.Count + 1
	for _, j := range s.jobs.Values() {
		if raised {
			j.rebuild()
		}
		j.updateArchivable()
	}
	return Result{}
}

// Upgrade tells the leader the highest level that every replica speaks. It raises the pool to that.
func (l *Leader) Upgrade(level int) { l.commonLevel = min(level, version.Level) }

// nextConfiguration returns a command if the level or the settings are to change.
func (l *Leader) nextConfiguration() *Command {
	s := l.state
	level := max(s.Level, l.commonLevel)
	if level == 1 || (level == s.Level && *s.Settings == currentSettings) {
		return nil
	}
	c := &Command{Time: l.now.UnixNano(), Configure: &configure{Level: level, Settings: currentSettings}}
	s.stampCommand(c)
	c.level = level
	return c
}

func checkLevel(what string, level byte) error {
	if level < version.OldestLevel || level > version.Level {
		return fmt.Errorf("%s has level %d, and this gaggle speaks levels %d to %d: upgrade this replica", what, level, version.OldestLevel, version.Level)
	}
	return nil
}

// Prepare readies a command for the log. It refuses one that needs a higher level than the pool has.
func (s *State) Prepare(c *Command) error {
	if c.level != 0 {
		return nil // the Leader has made it
	}
	if needed := version.LevelNeeded(c); needed > s.Level {
		return refusal(Conflict, "this needs level %d, and the pool has level %d until all its replicas are upgraded: see `gaggle queue status`", needed, s.Level)
	}
	s.stampCommand(c)
	if s.Level > 1 && c.Submit != nil && c.Submit.graph != nil {
		c.Submit.Shape = c.Submit.graph.Shape()
	}
	return nil
}

// requireLevel returns requirements that only pilots of a level or above meet.
func requireLevel(requirements string, level int) string {
	if level == 1 {
		return requirements
	}
	clause := fmt.Sprintf("TARGET.%s >= %d", version.LevelAttribute, level)
	if requirements == "" {
		return clause
	}
	return clause + " && (" + requirements + "\n)" // the line end closes any comment
}
