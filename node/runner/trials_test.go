package runner

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestPilotsShareATrialUntilSomethingChanges(t *testing.T) {
	// Like rootless Podman with crun, it answers long before it ends.
	const podman = `#!/bin/sh
echo $1 >> ${0%/*}/calls
[ $1 = info ] && echo crun && exit
[ -e ${0%/*}/lingers ] && echo 'ERROR (catatonit:2): failed to exec pid1: No such file or directory' && exec /bin/sleep 300
exit 127`
	bin := install(t, map[string]string{"podman": podman, "calls": "", "lingers": ""})
	start := func(when string, wantTrials int) {
		t.Helper()
		var all sync.WaitGroup
		for range 3 {
			r := newRunner(t, Options{})
			all.Go(func() {
				if got := fmt.Sprint(r.Containers()); got != "[podman]" || !strings.Contains(fmt.Sprint(r.containers.podmanFlags), "--init") {
					t.Errorf("%s: found %s with %q: %v", when, got, r.containers.podmanFlags, r.ContainerProblems())
				}
			})
		}
		all.Wait()
		if calls, _ := os.ReadFile(bin + "/calls"); string(calls) != strings.Repeat("info\nrun\n", wantTrials) {
			t.Fatalf("%s: the calls were %q, want %d trials", when, calls, wantTrials)
		}
	}
	began := time.Now()
	start("at first", 1)
	if time.Since(began) >= checkTimeout {
		t.Error("the trial went on after it had its answer")
	}
	check(t, os.Remove(bin+"/lingers"))
	start("later", 1)
	check(t, os.WriteFile(bin+"/podman", []byte(podman+"\n"), 0o700))
	start("after an upgrade", 2)
	t.Setenv("CONTAINERS_CONF", bin+"/conf")
	start("with other settings", 3)
	check(t, os.WriteFile(bin+"/conf", nil, 0o600))
	start("once their file has changed", 4)
	check(t, os.Chmod(trialsFolder, 0o777))
	r := newRunner(t, Options{})
	r.Containers()
	if calls, _ := os.ReadFile(bin + "/calls"); strings.Count(string(calls), "run") != 5 {
		t.Error("a pilot trusted a folder that others can write to")
	}
}

func TestAFailedTrialStandsForLessLong(t *testing.T) {
	for record, want := range map[*trialRecord]bool{
		{Made: time.Now().Add(-time.Minute)}:               true,
		{Made: time.Now().Add(-time.Minute), Failed: true}: false,
		{Made: time.Now().Add(-time.Hour)}:                 false,
		{Made: time.Now().Add(time.Hour)}:                  false,
	} {
		if record.isRecent() != want {
			t.Errorf("%+v: want %v", record, want)
		}
	}
}
