package personal

import (
	"context"
	"fmt"
	"os/exec"
	"time"
)

const probeTimeout = 20 * time.Second

// probes are commands that succeed only where a batch system works. PBS and Grid Engine
// share qsub, and Slurm may imitate the others, so each has a command of its own and Slurm is first.
var probes = []struct {
	backend string
	argv    []string
}{
	{"slurm", []string{"sinfo", "--summarize"}},
	{"lsf", []string{"lsid"}},
	{"sge", []string{"qconf", "-sql"}},
	{"pbs", []string{"qstat", "-B"}},
	{"condor", []string{"condor_q", "-totals"}},
}

// detect returns the first batch system that answers, or else this machine.
func (p Pool) detect(ctx context.Context) string {
	var silent []string
	for _, probe := range probes {
		if _, err := exec.LookPath(probe.argv[0]); err != nil {
			continue
		}
		if succeeds(ctx, probe.argv) {
			p.Say("Found " + probe.backend + ".")
			return probe.backend
		}
		silent = append(silent, fmt.Sprintf("%s is installed but fails; if this cluster runs %s, run `gaggle up %[2]s`", probe.argv[0], probe.backend))
	}
	for _, warning := range silent {
		p.Warn(warning)
	}
	p.Say("Found no batch system, so tasks will run on this machine.")
	return localBackend
}

func succeeds(ctx context.Context, argv []string) bool {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	return exec.CommandContext(ctx, argv[0], argv[1:]...).Run() == nil
}
