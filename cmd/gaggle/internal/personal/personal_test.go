package personal

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newPool returns a pool in an empty home, and all that it says to the user.
func newPool(t *testing.T) (Pool, *strings.Builder) {
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	t.Setenv("GAGGLE_TOKEN_FILE", "")
	said := new(strings.Builder)
	say := func(line string) { said.WriteString(line + "\n") }
	return Pool{Dir: t.TempDir(), Say: say, Warn: say}, said
}

func TestFlagsAmendTheSavedSettingsAndABackEndReplacesThem(t *testing.T) {
	saved := Settings{Backend: "slurm", Cpus: 4, Walltime: 2 * time.Hour, Args: []string{"--comment", "it's"}}
	for want, wanted := range map[string]Settings{
		`slurm --cpus 4 --walltime 2h -- --comment 'it'\''s'`: {},
		`slurm --cpus 8 --walltime 2h -- -p long`:             {Cpus: 8, Args: []string{"-p", "long"}},
		`slurm --gpus 1`:          {Backend: "slurm", GPUs: 1},
		`--factory f.yaml`:        {FactoryFile: "f.yaml"},
		`did you mean slurm?`:     {Backend: "slrum"},
		`from its file: give the`: {FactoryFile: "f.yaml", Cpus: 1},
	} {
		got, err := wanted.over(saved)
		if err != nil && !strings.Contains(err.Error(), want) || err == nil && got.String() != want {
			t.Errorf("got %s and %v, want %s", got, err, want)
		}
	}
}

func TestDetectionTakesTheFirstBatchSystemThatAnswers(t *testing.T) {
	p, said := newPool(t)
	bin := t.TempDir()
	t.Setenv("PATH", bin)
	must(t, os.WriteFile(filepath.Join(bin, "sinfo"), []byte("#!/bin/sh\nexit 1\n"), 0o700))
	if got := p.detect(t.Context()); got != "local" || !strings.Contains(said.String(), "gaggle up slurm") {
		t.Errorf("with a Slurm that fails it chose %s, and said %s", got, said)
	}
	must(t, os.WriteFile(filepath.Join(bin, "qstat"), []byte("#!/bin/sh\n"), 0o700))
	if got := p.detect(t.Context()); got != "pbs" {
		t.Errorf("with PBS it chose %s", got)
	}
}

func TestAnExistingTokenIsKeptAndNamed(t *testing.T) {
	for name, existing := range map[string][]byte{
		"another pool's": api.NewToken([]string{"127.0.0.1:1"}, "other").File(),
		"unreadable":     []byte("notes"),
	} {
		p, said := newPool(t)
		own := api.NewToken([]string{"127.0.0.1:2"}, "own")
		must(t, os.WriteFile(p.path(adminFile), own.File(), 0o600))
		usual := filepath.Join(os.Getenv("XDG_CONFIG_HOME"), "gaggle", "token")
		must(t, os.MkdirAll(filepath.Dir(usual), 0o700))
		must(t, os.WriteFile(usual, existing, 0o600))
		must(t, p.InstallToken())
		if now, _ := os.ReadFile(usual); string(now) != string(existing) || !strings.Contains(said.String(), "existing token "+usual) {
			t.Errorf("%s: the file holds %s, and it said %s", name, now, said)
		}
		t.Setenv("GAGGLE_TOKEN_FILE", usual)
		must(t, p.InstallToken())
		if !strings.Contains(said.String(), "which GAGGLE_TOKEN_FILE names") {
			t.Errorf("%s: it said %s", name, said)
		}
	}
}

func TestAFolderOfAnotherKindIsRefused(t *testing.T) {
	p, _ := newPool(t)
	must(t, os.WriteFile(p.path(appliedFile), nil, 0o600))
	if _, err := p.Configure(t.Context(), Settings{Backend: "local"}); err == nil || !strings.Contains(err.Error(), "did not make") {
		t.Errorf("got %v", err)
	}
}

// These systems have no dry run. Stand-ins take their places.
func TestTheCheckRemovesItsHeldJob(t *testing.T) {
	for backend, c := range map[string]struct{ submit, hold, answer, cancel, id string }{
		"pbs": {"qsub", "-h", "12.server", "qdel", "12.server"},
		"lsf": {"bsub", "-H", "Job <34> is submitted to queue <short>.", "bkill", "34"},
	} {
		p, _ := newPool(t)
		bin := t.TempDir()
		t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
		submit := "#!/bin/sh\ncase \"$*\" in *nope*) echo 'Unknown queue' >&2; exit 1;; *' " + c.hold + " '*) echo '" + c.answer + "';; *) exit 2;; esac\n"
		must(t, os.WriteFile(filepath.Join(bin, c.submit), []byte(submit), 0o700))
		must(t, os.WriteFile(filepath.Join(bin, c.cancel), []byte("#!/bin/sh\necho $* >$0.args\n"), 0o700))
		_, err := p.Configure(t.Context(), Settings{Backend: backend, Args: []string{"-q", "nope"}})
		if err == nil || !strings.Contains(err.Error(), "Unknown queue") || p.Exists() {
			t.Errorf("%s: a wrong queue gave %v", backend, err)
		}
		_, err = p.Configure(t.Context(), Settings{Backend: backend, Args: []string{"-q", "short"}})
		must(t, err)
		if got, _ := os.ReadFile(filepath.Join(bin, c.cancel+".args")); string(got) != c.id+"\n" {
			t.Errorf("%s: it cancelled %q", backend, got)
		}
	}
}
