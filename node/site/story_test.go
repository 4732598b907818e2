package site_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

// indent starts each line of a transcript. All other lines of a story are written by its author.
const indent = "    "

// TestStories plays each story in testdata on real pilots and a real queue. A story
// is a list of commands, each followed by the indented transcript of what it caused.
//
//	start PILOT... [at SITE]   start pilots of one core each, one after another
//	submit N [on M nodes]      submit a job of N tasks
//	finish PILOT...            the pilots' running tasks succeed
//	fail PILOT                 its running tasks fail
//	block PILOT                its tasks cannot start
//	wait DURATION              let time pass
//	leave PILOT                tell a pilot to leave
//	kill PILOT                 a pilot's process dies, and its connections break
//	split PILOT...             all messages between these pilots and the others vanish
//	heal                       undo split
//	lose KIND FROM TO          the next such message vanishes: cast, orders or update
//	show heartbeats            also print pings and empty orders from here on
//	status                     print the facts that expect can name
//	quietly COMMAND            leave the command's transcript out
//	expect FACT: VALUE         check a line of the status
//	expect busy cores: N       check the queue's count for the first site
//	expect event: TEXT         check that the last command caused an event with that text
//	expect no event: TEXT      check that it caused none
//
// The transcript leaves out what a pilot tells itself, and syncs that carry nothing new.
// To rewrite the transcripts, run
//
//	go test ./node/site -run TestStories -update
//
// That changes no expect line, and rewrites no story in which one fails.
func TestStories(t *testing.T) {
	paths, err := filepath.Glob("testdata/*.txt")
	if err != nil || len(paths) == 0 {
		t.Fatalf("found no stories: %v", err)
	}
	for _, path := range paths {
		t.Run(strings.TrimSuffix(filepath.Base(path), ".txt"), func(t *testing.T) { checkStory(t, path) })
	}
}

func checkStory(t *testing.T, path string) {
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(string(content), "\nexpect ") {
		t.Fatalf("%s expects nothing, so any transcript would do", path)
	}
	written := strings.Split(string(content), "\n")
	played := play(t, path, written)
	if t.Failed() {
		t.Fatalf("the story went like this:\n%s", strings.Join(played, "\n"))
	}
	if slices.Equal(played, written) {
		return
	}
	if *update {
		if err := os.WriteFile(path, []byte(strings.Join(played, "\n")), 0o644); err != nil {
			t.Fatal(err)
		}
		return
	}
	same := 0
	for same < min(len(played), len(written)) && played[same] == written[same] {
		same++
	}
	t.Fatalf("%s:%d: the transcript differs; if that is right, run with -update. From here on it is now:\n%s",
		path, same+1, strings.Join(played[same:], "\n"))
}

// play carries out a story's commands, and returns the story with fresh transcripts.
func play(t *testing.T, path string, lines []string) (played []string) {
	w := newWorld(t)
	for i, line := range lines {
		if strings.HasPrefix(line, indent) {
			continue
		}
		played = append(played, line)
		if line == "" || strings.HasPrefix(line, "#") {
			continue
		}
		if expectation, ok := strings.CutPrefix(line, "expect "); ok {
			if err := w.expect(expectation); err != nil {
				t.Errorf("%s:%d: %s: %v", path, i+1, line, err)
			}
			continue
		}
		command, quiet := strings.CutPrefix(line, "quietly ")
		w.events = nil
		if err := w.do(strings.Fields(command)); err != nil {
			t.Fatalf("%s:%d: %s: %v", path, i+1, line, err)
		}
		if quiet {
			continue
		}
		for _, event := range w.events {
			played = append(played, indent+event)
		}
	}
	if w.toLose != nil {
		t.Errorf("%s: the message to lose was never sent: %v", path, w.toLose)
	}
	return played
}

func (w *world) do(words []string) error {
	args := words[1:]
	switch words[0] {
	case "start":
		siteName := "east"
		if at := slices.Index(args, "at"); at >= 0 {
			siteName = args[at+1]
			args = args[:at]
		}
		for _, name := range args {
			w.start(api.PilotID(name), siteName)
			w.settle()
		}
	case "submit":
		tasks, err := strconv.Atoi(args[0])
		if err != nil {
			return err
		}
		nodes := 0
		if len(args) > 2 {
			if nodes, err = strconv.Atoi(args[2]); err != nil {
				return err
			}
		}
		w.submit(tasks, nodes)
	case "fail":
		w.finish(w.pilot(args[0]), api.Failed)
	case "block":
		p := w.pilot(args[0])
		for _, run := range p.runs {
			p.core.Blocked(w.now, run.Lease, true)
		}
		w.flush(p)
	case "finish":
		for _, name := range args {
			w.finish(w.pilot(name), api.Succeeded)
		}
	case "wait":
		duration, err := time.ParseDuration(args[0])
		if err != nil {
			return err
		}
		w.wait(duration)
	case "leave":
		p := w.pilot(args[0])
		p.core.Leave(w.now, "it was told to")
		w.flush(p)
	case "kill":
		w.end(w.pilot(args[0]))
	case "split":
		for _, name := range args {
			w.pilot(name).splitOff = true
		}
	case "heal":
		for _, p := range w.pilots {
			p.splitOff = false
		}
	case "lose":
		if w.toLose != nil {
			return fmt.Errorf("the last message to lose was never sent: %v", w.toLose)
		}
		w.toLose = args
	case "show":
		w.showHeartbeats = true
	case "status":
		w.events = w.status()
	default:
		return fmt.Errorf("there is no command %q", words[0])
	}
	w.settle()
	return nil
}

func (w *world) expect(expectation string) error {
	fact, value, _ := strings.Cut(expectation, ": ")
	happened := slices.ContainsFunc(w.events, func(event string) bool { return strings.Contains(event, value) })
	switch fact {
	case "event":
		if !happened {
			return fmt.Errorf("it did not happen")
		}
	case "busy cores":
		if busy := strconv.Itoa(w.state.Sites()[0].BusyCpus); busy != value {
			return fmt.Errorf("the queue counts %s", busy)
		}
	case "no event":
		if happened {
			return fmt.Errorf("it happened")
		}
	default:
		if status := w.status(); !slices.Contains(status, expectation) {
			return fmt.Errorf("the status is:\n%s", strings.Join(status, "\n"))
		}
	}
	return nil
}
