package batch

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// trial is how a batch system is made to judge a pilot's request without running it.
type trial struct {
	flags []string
	// omit names the requests that the trial would judge wrongly.
	omit []string
	// heldID finds the id of a job that the flags submit on hold. It is nil if they submit nothing.
	heldID *regexp.Regexp
	// passing are the complaints about the cluster's present state, and not about the request.
	passing []string
	// review, if set, reads the answer to a trial that passed, for what the batch system lets through.
	review func(ctx context.Context, t *Target, answer string) (warning string, err error)
}

var trials = map[string]trial{
	"slurm": {flags: []string{"--test-only"}, review: reviewSlurmPartition, passing: []string{
		"Required node not available", "Requested nodes are busy", "Required partition not available", "MaxSubmitJob",
	}},
	// Grid Engine verifies against an empty cluster, which reports no mem_free.
	"sge":    {flags: []string{"-w", "v"}, omit: []string{"memory"}},
	"condor": {flags: []string{"-disable", "-dry-run", "/dev/null"}},
	"pbs":    {flags: []string{"-h"}, heldID: regexp.MustCompile(`^([0-9][A-Za-z0-9_.@-]*)$`)},
	"lsf":    {flags: []string{"-H"}, heldID: regexp.MustCompile(`Job <([0-9]+)>`)},
}

// Check asks whether the target would take a pilot, and starts none. It returns a
// warning for an obstacle that may pass, and an error for any other.
func (t *Target) Check(ctx context.Context) (warning string, err error) {
	trial, isBatchSystem := trials[t.site.Backend]
	if !isBatchSystem {
		_, err := t.List(ctx)
		return "", err
	}
	site := *t.site
	site.Args = slices.Concat(site.Args, trial.flags)
	site.Omit = slices.Concat(site.Omit, trial.omit)
	tester := *t
	tester.site = &site
	if trial.review != nil {
		tester.system.submit = func(s *Site, tag string) string { return t.system.submit(s, tag) + " 2>&1" }
	}
	tag := tester.NewTag()
	answer, err := tester.Submit(ctx, tag)
	cleanUp := context.WithoutCancel(ctx)
	defer func() { _ = tester.Remove(cleanUp, []string{tag}) }() // a script that stays does no harm
	if refusal, ok := errors.AsType[*failure](err); ok {
		isPassing := func(complaint string) bool { return strings.Contains(refusal.stderr, complaint) }
		if slices.ContainsFunc(trial.passing, isPassing) {
			return "no pilot can start just now: " + refusal.Error(), nil
		}
	}
	if err == nil && trial.review != nil {
		return trial.review(ctx, &tester, answer)
	}
	if err != nil || trial.heldID == nil {
		return "", err
	}
	found := trial.heldID.FindStringSubmatch(answer)
	if found == nil {
		return fmt.Sprintf("the held test job %s has no id in the answer %q: remove it yourself", tag, answer), nil
	}
	if err := tester.Cancel(cleanUp, found[1:]); err != nil {
		return fmt.Sprintf("cannot remove the held test job %s (%v): remove it yourself", found[1], err), nil
	}
	return "", nil
}
