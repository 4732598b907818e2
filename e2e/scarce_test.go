package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"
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
