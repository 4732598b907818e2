package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// inUserNamespace runs a command as a user who is not root. With no room for further user namespaces, it is a node that forbids them.
func inUserNamespace(t *testing.T, room int) []string {
	prefix := []string{"unshare", "--user", "--map-root-user", "sh", "-ec",
		fmt.Sprintf(`echo %d >/proc/sys/user/max_user_namespaces; exec unshare --user --map-user=1000 --map-group=1000 "$@"`, room+1), "sh"}
	if out, err := exec.Command(prefix[0], append(prefix[1:], "true")...).CombinedOutput(); err != nil {
		t.Skipf("this kernel lacks a mechanism of isolation: %s", out)
	}
	return prefix
}

func TestIsolatedPilots(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.write("data/public", "public\n")
	p.write("storage.yaml", "storage:\n- name: files\n  url: file://"+p.dir+"\n")
	p.gaggle("queue", "storage", "storage.yaml")
	plain := p.prefix
	for site, room := range map[string]int{"none": 0, "namespaces": 100, "landlock": 0} {
		p.prefix = inUserNamespace(t, room)
		if site == "none" {
			p.addPilots(1, site)
		} else {
			p.addPilots(1, site, "--isolate", "--hide", "pool")
		}
	}
	refused := p.with("GAGGLE_ISOLATION=namespaces")
	refused.prefix = inUserNamespace(t, 0)
	refused.fails(2, "cannot isolate tasks on this node: with namespaces, ", "pilot", "--isolate", "--token", "pool/pilot.token", "--site", "x", "--dir", "scratch")
	p.prefix = plain
	p.fails(2, "--hide needs --isolate", "pilot", "--site", "x", "--hide", "pool")

	for _, pilot := range p.livePilots() {
		isolated := pilot.Site != "none"
		if pilot.Attributes["Isolated"] != fmt.Sprint(isolated) || (isolated && pilot.Attributes["IsolatedBy"] != `"`+pilot.Site+`"`) {
			t.Errorf("the pilot of %s has the attributes %v", pilot.Site, pilot.Attributes)
		}
		job := p.submit(fmt.Sprintf(`
steps:
  token: {sites: [%[1]s], retries: 0, run: cat %[2]s/pool/pilot.token}
  url: {sites: [%[1]s], retries: 0, run: "true", inputs: ["file://%[2]s/pool/pilot.token"]}
  make: {sites: [%[1]s], retries: 0, run: cat public >part, inputs: ["file://%[2]s/data/public"], temp: [part]}
  link: {sites: [%[1]s], retries: 0, run: "test $(stat -c %%h part) = 2", inputs: [part]}
  resume:
    sites: [%[1]s]
    run: test -e state || { echo saved >state; exit 85; }
    checkpoint_exit_code: 85
    checkpoint: [state]
`, pilot.Site, p.dir))
		eventually(t, "the job has ended", func() bool { return p.status(job).Finished != nil })
		for _, task := range p.tasks(job) {
			mayRun := !isolated || task.ID.Step == "make" || task.ID.Step == "resume"
			if (task.State == api.TaskDone) != mayRun {
				t.Errorf("at %s: %+v", pilot.Site, task)
			}
		}
	}
}

func TestAFactorysIsolatedPilotsHideItsFiles(t *testing.T) {
	t.Parallel()
	inUserNamespace(t, 1)
	p := newPool(t, 1)
	p.write("sites.yaml", "sites:\n- {name: east, backend: local, pilot: {cpus: 1, isolate: true, idle_exit: 1s}}\n")
	factory := p.start("factory", "sites.yaml")
	t.Cleanup(func() {
		factory.stop()
		p.gaggle("factory", "sites.yaml", "--stop")
	})
	job := p.submit(fmt.Sprintf("requirements: Isolated\nrun: cat %[1]s/sites.state/pilot.token %[1]s/sites.state/sites/east/* %[1]s/pool/admin.token 2>/dev/null; echo nothing else", p.dir))
	p.finish(job)
	if log := p.gaggle("logs", text(job)+"/main/0"); strings.TrimSpace(log) != "nothing else" {
		t.Errorf("the task read %.200q", log)
	}
	if _, err := os.Stat(p.path("sites.state/sites/east/pilot.token")); err != nil {
		t.Errorf("the task looked in the wrong place: %v", err)
	}
}
