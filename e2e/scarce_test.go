package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAPilotsCacheGivesWayToATask(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	p := newPool(t, 1)
	p.smallDisk("small")
	pilot := p.addPilots(1, "east", "--dir", "small", "--cache-size", "16M")[0]
	// The second asks for all of its space at once, and leaves none of it behind when it fails.
	for _, script := range []string{"head -c 22M /dev/zero > scrap", "fallocate -l 24M scrap"} {
		writeNoise(t, p.path("old"), byte(len(script)), 12<<20)
		p.finish(p.submit("run: 'true'\ninputs: [old]"))
		p.finish(p.submit("run: " + script + " && rm scrap"))
	}
	if strings.Contains(pilot.log(), "could not run a task") || p.statusOf(pilot).Suspicion != nil {
		t.Errorf("the pilot backed off:\n%s", pilot.log())
	}

	must(t, os.Mkdir(p.path("noexec"), 0o700))
	must(t, syscall.Mount("tmpfs", p.path("noexec"), "tmpfs", syscall.MS_NOEXEC, "size=32m"))
	defer func() { must(t, syscall.Unmount(p.path("noexec"), syscall.MNT_DETACH)) }()
	p.fails(2, "cannot run a program in the scratch folder", "pilot", "--token", "pool/pilot.token", "--site", "east", "--dir", "noexec")
}

func TestATaskThatCannotStartSaysWhyAndMoves(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	withApptainer := func(folder, pull string) *pool {
		p.write(folder+"/apptainer", "#!/bin/sh\n[ $1 != pull ] || { "+pull+"; }")
		other := *p
		other.shell = p.with("GAGGLE_CONTAINERS=", "PATH="+p.path(folder))
		return &other
	}
	withApptainer("cut-off", "echo 'FATAL: 503 Service Unavailable'; exit 255").addPilots(1, "east", "--cpus", "2")
	job := p.submit("for: {i: 1..2}\ncontainer: r/i\nrun: 'true'")
	eventually(t, "why names the image", func() bool {
		wait := ask[[]api.Wait](p.shell, "why", fmt.Sprint(job))[0]
		return wait.Count == 2 && strings.Contains(wait.Detail, `image "r/i"`) && strings.Contains(wait.Detail, "503")
	})
	withApptainer("sound", ": > $2").addPilots(1, "east", "--cpus", "2")
	p.finish(job)
	if earlier := fmt.Sprint(p.tasks(job)[0].Earlier); !strings.Contains(earlier, "another had room") {
		t.Errorf("its earlier attempts are %s", earlier)
	}
}
