package cluster

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// Raft reports a dead peer several times a second.
const repeatInterval = time.Minute

// ordinary are Raft's errors that need no operator, or that we report ourselves.
var ordinary = map[string]bool{
	"failed to decode incoming command":         true, // a connection ended
	"failed to get log":                         true, // a follower needs a snapshot
	"peer has newer term, stopping replication": true,
	"failed to commit logs":                     true,
	"failed to append to logs":                  true,
	"failed to take snapshot":                   true,
}

// raftLogSink passes Raft's messages to slog. What Raft calls a warning is the
// ordinary course of an election, so only its errors show by default.
type raftLogSink struct {
	ctx context.Context // once it ends, broken connections are our own doing
	log *slog.Logger

	mu     sync.Mutex
	since  time.Time
	logged map[string]bool
}

func raftLogger(ctx context.Context, log *slog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftLogSink{ctx: ctx, log: log})
	return logger
}

func (s *raftLogSink) Accept(_ string, from hclog.Level, message string, args ...any) {
	level := slog.LevelDebug
	if from >= hclog.Error && !ordinary[message] && s.isNews(message) {
		level = slog.LevelWarn
	}
	if s.ctx.Err() != nil || !s.log.Enabled(s.ctx, level) {
		return
	}
	texts := make([]any, len(args))
	for i, arg := range args {
		if format, ok := arg.(hclog.Format); ok && len(format) > 0 {
			arg = fmt.Sprintf(fmt.Sprint(format[0]), format[1:]...)
		}
		texts[i] = fmt.Sprint(arg)
	}
	s.log.Log(s.ctx, level, "raft: "+message, texts...)
}

func (s *raftLogSink) isNews(message string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.since) > repeatInterval {
		s.since = time.Now()
		s.logged = map[string]bool{}
	}
	news := !s.logged[message]
	s.logged[message] = true
	return news
}
