package state

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestAStepFailsOnlyOnceNoPilotTakesItsFolder(t *testing.T) {
	const blind, seeing = 0, 1
	for _, c := range []struct {
		name       string
		missingFor time.Duration
		// before prepares the pool, which has the job but has leased none of its tasks.
		before func(*fakeMaster)
		want   string
	}{
		{"at first", idleFolderPatience - time.Second, func(*fakeMaster) {}, "ready ready ready"},
		{"in an idle pool", idleFolderPatience, func(*fakeMaster) {}, "failed failed failed"},
		{"while another pilot runs it", folderPatience, func(m *fakeMaster) { m.start(m.take(1)[0], seeing) }, "running ready ready"},
		{"after a success", idleFolderPatience, func(m *fakeMaster) { m.end(m.take(1)[0], seeing, api.Succeeded) }, "done ready ready"},
		{"long after a success", folderPatience, func(m *fakeMaster) { m.end(m.take(1)[0], seeing, api.Succeeded) }, "done failed failed"},
		{"while another pilot is busy", idleFolderPatience, func(m *fakeMaster) {
			m.control(api.Hold, "1")
			m.submit("bob", simpleStep("other", 1, ""))
			m.start(m.take(1)[0], seeing)
			m.control(api.Release, "1")
		}, "ready ready ready"},
	} {
		t.Run(c.name, func(t *testing.T) {
			d := newDriver(t)
			d.leader.Upgrade(version.Level)
			d.pump()
			east := d.master("east", 2)
			for _, member := range d.state.sites.members {
				member.Pilot.Attributes = map[string]string{version.LevelAttribute: fmt.Sprint(version.Level)}
			}
			step := simpleStep("s", 3, "")
			step.Here = true
			step.Dir = "/home/ada"
			job := d.submit("ada", step)
			c.before(east)

			lease := east.take(1)[0]
			outcome := east.outcome(lease, blind, api.Evicted)
			outcome.Reason = api.NoFolderReason + "/home/ada on node7"
			outcome.NoFolder = &api.NoFolder{For: c.missingFor}
			east.report(outcome)
			d.wantStates(fmt.Sprint(job), c.want)
			waits, err := d.state.Why(lease.Task.ID.Selection(), d.now)
			if err != nil || !strings.Contains(waits[0].Detail, "cannot see the folder /home/ada on node7") {
				t.Errorf("why gives %+v, %v", waits, err)
			}
			if aside := (seat{east, blind}).asideFor(); aside > 0 {
				t.Errorf("the pilot is set aside for %v", aside)
			}
			d.failOver()
			d.wantStates(fmt.Sprint(job), c.want)
		})
	}
}
