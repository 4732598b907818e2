// Command checkskips reads the output of `go test -json`. It prints what plain
// `go test` would, and then each skipped test with its reason. It exits with
// status 1 if a test failed, or skipped for a reason that expected.go does not list.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
)

func main() {
	s := setting{
		root:         os.Geteuid() == 0,
		long:         os.Getenv("GAGGLE_LONG") != "",
		classAdSuite: os.Getenv("GAGGLE_CLASSAD_SUITE") != "",
	}
	if err := check(os.Stdin, os.Stdout, s); err != nil {
		fmt.Println("FAIL:", err)
		os.Exit(1)
	}
}

// event is one line of `go test -json`. Test is empty in an event of a whole package.
type event struct{ Action, Package, Test, Output string }

type skip struct{ pkg, test, reason string }

// report follows one run of go test.
type report struct {
	out io.Writer
	// running holds the output of the tests that have not ended, by package and test.
	running map[string]map[string][]string
	// packages counts those that have ended.
	packages int
	failed   bool
	skips    []skip
}

func check(events io.Reader, out io.Writer, s setting) error {
	r := report{out: out, running: map[string]map[string][]string{}}
	lines := bufio.NewScanner(events)
	lines.Buffer(nil, 64<<20)
	for lines.Scan() {
		var e event
		if json.Unmarshal(lines.Bytes(), &e) != nil {
			fmt.Fprintln(out, lines.Text())
		} else if e.Test == "" {
			r.notePackage(e)
		} else {
			r.noteTest(e)
		}
	}
	if err := lines.Err(); err != nil {
		return err
	}
	unexpected := r.printSkips(s)
	switch {
	case r.failed:
		return errors.New("tests failed")
	case unexpected > 0:
		return fmt.Errorf("unexpected skips: %d; install what those tests need, or see scripts/internal/checkskips/expected.go", unexpected)
	case r.packages == 0:
		return errors.New("go test reported on no package")
	}
	return nil
}

func (r *report) notePackage(e event) {
	switch e.Action {
	case "output", "build-output":
		if strings.HasPrefix(e.Output, "FAIL\t") {
			r.printUnfinished(e.Package)
		}
		if e.Output != "PASS\n" {
			fmt.Fprint(r.out, e.Output)
		}
	case "pass", "skip": // a package with no test files counts as skipped
		r.packages++
	case "fail":
		r.packages++
		r.failed = true
		r.printUnfinished(e.Package)
	}
}

func (r *report) noteTest(e event) {
	if r.running[e.Package] == nil {
		r.running[e.Package] = map[string][]string{}
	}
	tests := r.running[e.Package]
	switch e.Action {
	case "output":
		if !strings.HasPrefix(e.Output, "=== ") {
			tests[e.Test] = append(tests[e.Test], e.Output)
		}
	case "pass":
		delete(tests, e.Test)
	case "fail":
		fmt.Fprint(r.out, strings.Join(tests[e.Test], ""))
		delete(tests, e.Test)
	case "skip":
		r.skips = append(r.skips, skip{e.Package, e.Test, skipReason(tests[e.Test])})
		delete(tests, e.Test)
	}
}

// printUnfinished prints the output of the tests that a panic or a timeout has cut short.
func (r *report) printUnfinished(pkg string) {
	tests := r.running[pkg]
	for _, test := range slices.Sorted(maps.Keys(tests)) {
		fmt.Fprint(r.out, strings.Join(tests[test], ""))
	}
	delete(r.running, pkg)
}

// messageStart matches the file and line that package testing puts before a message.
var messageStart = regexp.MustCompile(`^    \S+\.go:\d+: ?`)

// skipReason returns a skipped test's last message, which is the one that it gave to Skip.
func skipReason(output []string) string {
	reason := ""
	for line := range strings.Lines(strings.Join(output, "")) {
		if start := messageStart.FindString(line); start != "" {
			reason = strings.TrimPrefix(line, start)
		} else if !strings.HasPrefix(line, "--- SKIP: ") {
			reason += line
		}
	}
	return strings.TrimSpace(reason)
}

func (r *report) printSkips(s setting) (unexpected int) {
	for _, skipped := range r.skips {
		label := "skipped"
		if !s.expects(skipped.reason) {
			label = "UNEXPECTED SKIP"
			unexpected++
		}
		fmt.Fprintf(r.out, "%s\t%s\t%s: %s\n", label, skipped.pkg, skipped.test, skipped.reason)
	}
	return unexpected
}
