package batch

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/internal/environ"
)

func TestThePilotLearnsWhatItsSetupExported(t *testing.T) {
	// Like the real one, this module passes over what is loaded.
	const module = `BASH_FUNC_module%%=() { [ $1 = load ] || eval 'TOOL_HOME=/tool; export TOOL_HOME;'; }`
	const setup = "set -u\nexport NEW=1 SAME=same\nCHANGED=after\nPRIVATE=1\nmodule load tool # a comment"
	cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", "exec env \"$0\" bash -c \"$1\"", module, afterLogin(setup, "env -0"))
	cmd.Env = []string{
		"HOME=" + t.TempDir(), "PATH=/tool/bin:/usr/bin:/bin", "SAME=same", "CHANGED=before", "SECRET=x", "EMPTY=", "LOADEDMODULES=tool", "TOOL_HOME=/tool",
	}
	// The machine's own profile may define module too.
	cmd.Args[len(cmd.Args)-1] = strings.Replace(cmd.Args[len(cmd.Args)-1], " -l -c ", " --noprofile -l -c ", 1)
	out, err := cmd.Output()
	must(t, err)
	pilots := environ.Decode(out)
	names := strings.Fields(environ.Get(pilots, environ.SetupVariable))
	names = slices.DeleteFunc(names, func(name string) bool { return name == "PATH" || name == "_" })
	slices.Sort(names)
	if want := []string{"CHANGED", "NEW", "SAME", "TOOL_HOME"}; !slices.Equal(names, want) {
		t.Errorf("got %q, want %q", names, want)
	}
}

func TestALoginKeepsWhatWasOnTheFactorysPath(t *testing.T) {
	home := newStandIns(t)
	home.add(".profile", "PATH=/usr/bin:/bin")
	home.add("tool", "")
	cmd := exec.CommandContext(t.Context(), "/bin/sh", "-c", afterLogin(":", "tool"))
	cmd.Env = []string{"HOME=" + home.dir, "PATH=" + home.dir + ":/usr/bin:/bin"}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("%v: %s", err, out)
	}
}
