package factory

import (
	"log/slog"
	"regexp"
	"slices"
	"sync"
)

// maxCauses bounds the causes shown for one trouble that goes on.
const maxCauses = 8

// particulars are the times, ids and names in which two reports of one cause differ.
var particulars = regexp.MustCompile(`gaggle-[0-9a-f]{8}-\w{8}|\w*\d\w*`)

// notices logs each cause of a trouble once, and then its end.
type notices struct {
	log *slog.Logger

	mu     sync.Mutex
	causes map[string][]string // by trouble
}

func (n *notices) raise(trouble, cause, message string, attrs ...any) {
	n.mu.Lock()
	defer n.mu.Unlock()
	kind := particulars.ReplaceAllString(cause, "")
	shown := n.causes[trouble]
	attrs = append(attrs, "cause", cause)
	if slices.Contains(shown, kind) || len(shown) == maxCauses {
		n.log.Debug(message, attrs...)
		return
	}
	n.causes[trouble] = append(shown, kind)
	n.log.Warn(message, attrs...)
}

func (n *notices) clear(trouble, message string, attrs ...any) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.causes[trouble]) > 0 {
		delete(n.causes, trouble)
		n.log.Info(message, attrs...)
	}
}
