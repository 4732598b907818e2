package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/transfer"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Bounds on what a download says of files.
const (
	namesShown       = 5
	undeliveredShown = 1000
)

// downloadResults writes a listing's files, and warns of all that was replaced, left out or found beside them.
func downloadResults(ctx context.Context, queue *api.Client, listing *transfer.Listing, dir string) (transfer.Report, error) {
	report, err := transfer.Download(ctx, queue, listing, dir, new(byteMeter))
	warnOfClashes(listing.Clashes)
	warnOfFiles(report.ReplacedResults, "replaced %s of another job in %s: %s; use --output to keep jobs apart", dir)
	warnOfFiles(report.ReplacedOthers, "replaced %s in %s that had other content, perhaps yours: %s", dir)
	warnOfFiles(report.OfOtherJobs, "kept %s of another job, already in %s and now mixed with these results: %s; use --output to keep jobs apart", dir)
	warnOfFiles(report.Outdated, "kept %s in %s from an earlier attempt, stale and no longer among this job's results: %s", dir)
	warnOfFiles(report.Unknown, "kept %s already in %s and not among this job's results: %s", dir)
	if report.ManifestErr != nil {
		warn("cannot record what was written, so a later download may not tell it from other files: %v", report.ManifestErr)
	}
	return report, err
}

// warnOfFiles fills a format with the number of files, their folder and their first names.
func warnOfFiles(names []string, format, dir string) {
	if len(names) > 0 {
		warn(format, plural(len(names), "file"), printable(dir), firstNames(names, namesShown))
	}
}

func warnOfClashes(clashes []transfer.Clash) {
	for _, clash := range clashes[:min(len(clashes), namesShown)] {
		name := printable(clash.Name)
		if clash.LostIsLog {
			warn("the output %s of task %s takes the place of a log; `gaggle logs %s` prints that", name, clash.Kept, clash.Lost)
		} else {
			warn("tasks %s and %s returned different files with the same name, %s; only that of the later, %[1]s, is written: give each its own name",
				clash.Kept, clash.Lost, name)
		}
	}
	if more := len(clashes) - namesShown; more > 0 {
		warn("likewise not written, because another file has the same name: %s", plural(more, "more file"))
	}
}

// deliveryError names the files that could not be delivered, and has the exit status of the first.
func deliveryError(report transfer.Report, dir string) error {
	failed := report.Failed
	if len(failed) == 0 {
		return nil
	}
	var text strings.Builder
	fmt.Fprintf(&text, "could not write %s in %s:", plural(len(failed), "file"), printable(dir))
	for _, failure := range failed[:min(len(failed), undeliveredShown)] {
		fmt.Fprintf(&text, "\n    %s: %s", printable(failure.Name), printable(failure.Err.Error()))
	}
	if more := len(failed) - undeliveredShown; more > 0 {
		fmt.Fprintf(&text, "\n    ... and %d more, which `gaggle get --json` lists", more)
	}
	return exitError{exitStatus(failed[0].Err), text.String()}
}
