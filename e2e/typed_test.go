package e2e

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func TestWhatPeopleTypeAtThePrompt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.fails(2, "you have none", "status", "last")
	p.addPilots(1, "lab", "--cpus", "2")

	p.write("data", "given\n")
	p.gaggle("submit", "--name", "first", "--array", "3-7:4", "--cpus", "2", "--env", "MODE=fast", "--input", "data", "--keep", "o$GAGGLE_ARRAY_INDEX",
		"--", `echo $MODE $GAGGLE_CPUS $(cat data) > o$GAGGLE_ARRAY_INDEX`)
	p.gaggle("wait", "last")
	p.gaggle("get", "last")
	p.wantFile("results/o7", "fast 2 given\n")

	p.write("todo", "echo $LAB > made-here\nexit 3\n")
	p.with("LAB=optics").gaggle("submit", "--here", "--lines", "todo")
	p.fails(1, "", "wait", "last", "1")
	p.wantFile("made-here", "optics\n")
	if out := p.try("wait", "--json", "1", "2").stdout; !strings.HasPrefix(out, "[") || !strings.Contains(out, `"first"`) {
		t.Errorf("wait printed %s", out)
	}
	if out := p.gaggle("tasks", "last/main/1"); !strings.Contains(out, "2/main/1") || strings.Contains(out, "2/main/0") {
		t.Errorf("last/main/1 is\n%s", out)
	}

	for range 2 {
		p.gaggle("submit", "--site", "elsewhere", "--", "true")
	}
	p.fails(2, "99", "wait", "3", "99")
	p.fails(4, "not all the jobs", "wait", "--timeout", "1s", "1", "3")
	p.fails(2, "not an id", "cancel", "3", "x")
	if out := p.fails(2, "99", "cancel", "3", "99", "last").stdout; out != "2 tasks cancelled\n" {
		t.Errorf("cancel printed %q", out)
	}
	if changed := ask[api.Changed](p.shell, "purge", "1", "last", "4"); changed.Count != 3 {
		t.Errorf("purged %d tasks", changed.Count)
	}
}

func TestADryRunShowsThatAPersonalPoolRunsHere(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	s.write("mine.token", `{"format": 1, "replicas": ["127.0.0.1:1"], "secret": "`+strings.Repeat("A", 52)+`", "personal": true}`)
	for flags, here := range map[string]bool{"--token mine.token": true, "--token mine.token --sandbox": false, "": false} {
		out := s.gaggle(strings.Fields("submit --dry-run " + flags + " -- date")...)
		if strings.Contains(out, "runs here") != here {
			t.Errorf("with %q:\n%s", flags, out)
		}
	}
}

// sbatchScripts use what scripts for Slurm commonly do. Each is submitted with the arguments "one" and "two words".
var sbatchScripts = []string{`#!/bin/bash -e
#SBATCH --job-name="fit all" -p short   # a comment
#SBATCH --array=1-9:4%2
#SBATCH -c 2 --mem=200 -t 5
#SBATCH --output=logs/%x_%4A_%3a.%u.%N.%n.%t.%s.out
#SBATCH --error logs/%A-%a%%.err
#SBATCH --export=ALL,MODE=fast
for name in JOB_NAME ARRAY_JOB_ID ARRAY_TASK_{ID,COUNT,MIN,MAX,STEP} CPUS_PER_TASK CPUS_ON_NODE JOB_CPUS_PER_NODE MEM_PER_NODE NTASKS \
		JOB_NUM_NODES NNODES JOB_NODELIST SUBMIT_HOST PROCID JOB_USER TASKS_PER_NODE; do
	echo "$name=$(printenv SLURM_$name)"
done
echo "$# $2 $LAB $MODE ${0##*/}" >"result-$SLURM_ARRAY_TASK_ID"
[ "$SLURM_SUBMIT_DIR" = "$PWD" ] && echo warned >&2
`, `#!/bin/sh
#SBATCH -a 0,3,10-11
#SBATCH --chdir=logs
#SBATCH --ntasks 2 --mem-per-cpu=50M
echo $SLURM_ARRAY_TASK_ID $SLURM_ARRAY_TASK_STEP $SLURM_NTASKS $SLURM_MEM_PER_CPU $SLURM_JOB_NAME ${PWD##*/}
echo merged >&2
`, `#!/usr/bin/env bash
#SBATCH -o logs/old --open-mode=append -e %j.%J.%a.err
#SBATCH --export=MODE=slow,KEPT -n 2
echo "$MODE $KEPT ${LAB-unset}"
srun /bin/sh -c 'echo rank $SLURM_PROCID of $SLURM_NTASKS' | sort
`}

func TestAnSbatchScriptGivesTheSameFilesAsUnderSlurm(t *testing.T) {
	if !confined(t, "slurmctld", "slurmd", "munged", "sbatch") {
		return
	}
	slurm := startSlurm(t)
	p := newPool(t, 1)
	p.addPilots(1, "lab", "--cpus", "4")
	underSlurm := newShell(t).with(slurm.env...).with("LAB=optics", "KEPT=kept")
	underGaggle := p.with("LAB=optics", "KEPT=kept")
	underGaggle.dir = t.TempDir()
	for _, s := range []*shell{underSlurm, underGaggle} {
		s.write("logs/old", "before\n")
	}
	nextID := int64(1)
	for _, script := range sbatchScripts {
		underSlurm.write("job.sh", script)
		slurmID := underSlurm.sh("sbatch --parsable job.sh one 'two words'")
		// Slurm spends an id on each task of an array. Jobs that never run use up as many of gaggle's.
		for text(nextID) != slurmID && nextID < 100 {
			nextID = 1 + p.submit("{run: date, sites: elsewhere}")
		}
		nextID++
		underGaggle.write("job.sh", script)
		underGaggle.gaggle("submit", "--wait", "job.sh", "one", "two words")
		eventually(t, "Slurm's job has ended", func() bool { return underSlurm.sh(slurm.jobs) == "" })
	}
	want := filesUnder(t, underSlurm.dir)
	got := filesUnder(t, underGaggle.dir)
	if len(want) != 16 || !maps.Equal(got, want) {
		t.Errorf("under gaggle:\n%q\nunder Slurm:\n%q", got, want)
	}
}

func filesUnder(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := os.ReadFile(filepath.Join(dir, name))
		files[name] = string(data)
		return err
	}))
	return files
}
