package e2e

import (
	"testing"
)

func TestFilesThatAreNotReturnedAreNamed(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	p.write("input", "")
	job := p.submit(`steps:
  plot: {for: {i: 1..3}, inputs: [input], run: mkdir plots; touch plots/a kept}
  fit: {run: touch fit.dat fit.log state, outputs: [fit.dat], checkpoint: [state]}
`)
	for _, command := range []string{"wait", "status"} {
		r := p.fails(0, "Not returned from step plot: plots/\n", command, text(job))
		wantWords(t, r, "Not returned from step fit: fit.log\n", `outputs: ["plots"]`)
	}
	p.fails(0, "not returned: plots/ fit.log;", "get", text(job))
	p.fails(0, "Not returned from step main: plots/", "run", "--pilots", "1", "--output", "ran", "--", "mkdir", "plots")
}

func TestALinkOutOfTheSandboxCostsOnlyItself(t *testing.T) {
	t.Parallel()
	s := newShell(t)
	reference := s.write("reference", "shared")
	s.write("job.yaml", "run: mkdir o; echo 42 > o/result; ln -s "+reference+" o/ref; mkfifo o/pipe\noutputs: [o]")
	r := s.fails(0, "o/ref is a link that leads out of the sandbox", "run", "--pilots", "1", "job.yaml")
	wantWords(t, r, "o/pipe is a pipe")
	s.wantFile("results/o/result", "42\n")
	if s.exists("results/o/ref") {
		t.Error("the file outside the sandbox was returned")
	}
}
