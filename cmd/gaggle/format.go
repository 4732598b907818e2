package main

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file spells values for people.

func count(n int) string     { return strconv.Itoa(n) }
func size(n int64) string    { return humanize.IBytes(uint64(max(n, 0))) }
func day(t time.Time) string { return t.Local().Format("2006-01-02 15:04:05") }

func yes(is bool) string {
	if is {
		return "yes"
	}
	return "no"
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(n)) + " " + noun
}

// brief rounds a duration to what a reader cares about.
func brief(d time.Duration) string {
	switch {
	case d < time.Second:
		return d.Round(time.Millisecond).String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

// countsText lists the states that any task is in.
func countsText(c api.Counts) string {
	var parts []string
	for state, n := range c.All() {
		if n > 0 {
			parts = append(parts, humanize.Comma(int64(n))+" "+string(state))
		}
	}
	if len(parts) == 0 {
		return "no tasks"
	}
	return strings.Join(parts, ", ")
}

func readsText(r api.Reads) string {
	return fmt.Sprintf("%d local (%s), %d from peers (%s), %d from storage (%s)",
		r.Local, size(r.LocalBytes), r.Peer, size(r.PeerBytes), r.Storage, size(r.StorageBytes))
}

// words joins a list so that a reader can tell where each item ends.
func words(list []string) string {
	quoted := make([]string, len(list))
	for i, word := range list {
		quoted[i] = word
		if word == "" || strings.ContainsAny(word, " \"") || printable(word) != word {
			quoted[i] = strconv.Quote(word)
		}
	}
	return strings.Join(quoted, " ")
}

func firstNames(names []string, limit int) string {
	if len(names) <= limit {
		return words(names)
	}
	return fmt.Sprintf("%s and %d more", words(names[:limit]), len(names)-limit)
}

// shortID is the end of a pilot's id, which is where ids differ.
func shortID(id api.PilotID) string { return string(id[max(0, len(id)-8):]) }
