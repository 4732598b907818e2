package snakemake

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// jobScript writes a script as Snakemake 7.21 does: see tmpdir and write_jobscript in its executors/__init__.py.
func jobScript(t *testing.T, properties, command string) string {
	t.Helper()
	must(t, os.MkdirAll(".snakemake", 0o777))
	folder, err := os.MkdirTemp(".snakemake", "tmp.")
	must(t, err)
	script := filepath.Join(folder, "snakejob.r.1.sh")
	must(t, os.WriteFile(script, []byte("#!/bin/sh\n# properties = "+properties+"\n"+command), 0o700))
	return script
}

func TestSnakemakesGuessesAreNoLimits(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.WriteFile("large", nil, 0o600))
	must(t, os.Truncate("large", 700<<20+300<<10))
	const stock = "snakemake --default-resources 'mem_mb=" + defaultFormula + "' 'disk_mb=" + defaultFormula + "'"
	const ownMemory = "snakemake --default-resources 'mem_mb=0' 'disk_mb=" + defaultFormula + "'"
	for _, c := range []struct {
		name, properties, command string
		memoryMiB, diskMiB        int64
	}{
		{"nothing declared", `{"resources": {"mem_mb": 1000, "disk_mb": 1000}}`, stock, 0, 0},
		{"a large input", `{"input": ["large"], "resources": {"mem_mb": 1401, "disk_mb": 1401}}`, stock, 0, 0},
		{"memory declared", `{"input": ["large"], "resources": {"mem_mb": 1000, "disk_mb": 1401}}`, stock, 1000, 0},
		{"both declared", `{"resources": {"mem_mb": 4000, "disk_mb": 4000}}`, stock, 4000, 4000},
		{"other defaults", `{"resources": {"mem_mb": 1000, "disk_mb": 1000}}`, ownMemory, 1000, 0},
		{"a group", `{"type": "group", "resources": {"mem_mb": 3000, "disk_mb": 3000}}`, stock, 0, 0},
	} {
		job, err := Job(jobScript(t, c.properties, c.command), nil, nil)
		must(t, err)
		if needs := job.Steps[0].Needs; needs.MemoryBytes != c.memoryMiB<<20 || needs.DiskBytes != c.diskMiB<<20 {
			t.Errorf("%s: got %+v", c.name, needs)
		}
	}
}

func TestThoseWhoCanWriteInTheFolderCanRunTheScript(t *testing.T) {
	for work, want := range map[fs.FileMode]fs.FileMode{0o755: 0o700, 0o775: 0o750, 0o777: 0o755} {
		t.Chdir(t.TempDir())
		must(t, os.Chmod(".", work))
		script := jobScript(t, "{}", "")
		_, err := Job(script, nil, nil)
		must(t, err)
		for _, path := range []string{script, filepath.Dir(script)} {
			info, err := os.Stat(path)
			must(t, err)
			if got := info.Mode().Perm(); got != want {
				t.Errorf("in a folder of mode %o, %s has %o, want %o", work, path, got, want)
			}
		}
	}
}

// Snakemake's SourceCache makes a folder under the user's cache folder, and fails if it cannot.
func TestAnotherUsersPilotGivesSnakemakeACacheOfItsOwn(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, os.Chmod(".", 0o777))
	job, err := Job(jobScript(t, "{}", `printf %s "$XDG_CACHE_HOME"`), nil, nil)
	must(t, err)
	for home, want := range map[string]string{t.TempDir(): "", "/home/of/another": "/sandbox/cache"} {
		cmd := exec.Command(job.Steps[0].Args[0], job.Steps[0].Args[1:]...)
		cmd.Env = []string{"HOME=" + home, "TMPDIR=/sandbox"}
		if got, err := cmd.Output(); err != nil || string(got) != want {
			t.Errorf("with HOME=%s the cache is %q, %v", home, got, err)
		}
	}
}
