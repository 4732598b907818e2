package storage

import (
	"sync"
	"time"
)

// Storage may be silent while it stages a file from tape, but so is a server that hangs.
// So a read hangs up early at first, and each further try of that file waits longer.
// These are the tries' multiples of the time that a transfer may stall.
var stagingWaits = [...]time.Duration{1, 4, 16}

const (
	// stagingMemory is how long a file's silent tries are remembered. After the
	// longest wait has failed too, the file gets only the shortest for that long.
	stagingMemory = time.Hour
	maxStaging    = 256
)

// staging counts, for each file, the reads that were broken off before their first byte.
type staging struct {
	mu    sync.Mutex
	files map[string]silence
}

type silence struct {
	tries int
	since time.Time
}

// current returns what is remembered of a file. The caller holds s.mu.
func (s *staging) current(file string) silence {
	if known := s.files[file]; time.Since(known.since) < stagingMemory {
		return known
	}
	return silence{since: time.Now()}
}

// patience returns how long the next read of a file waits for its first byte.
func (s *staging) patience(file string, stall time.Duration) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if tries := s.current(file).tries; tries < len(stagingWaits) {
		return stagingWaits[tries] * stall
	}
	return stall
}

func (s *staging) noteSilence(file string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	known := s.current(file)
	known.tries++
	if s.files == nil || len(s.files) == maxStaging {
		s.files = map[string]silence{}
	}
	s.files[file] = known
}

func (s *staging) forget(file string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.files, file)
}
