package main

import (
	"cmp"
	"context"
	"encoding/csv"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, usageCommand) }

var usageKeys = []string{"user", "job", "site"}

func usageCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "usage", GroupID: groupPool, Short: "Report core-hours, failures and bytes", Args: argCount(0, 0)}
	by := cmd.Flags().StringSlice("by", usageKeys, "sum up by these `KEYS`; purged jobs count as job 0")
	asCSV := cmd.Flags().Bool("csv", false, "print CSV for a spreadsheet")
	asJSON := jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		for _, key := range *by {
			if !slices.Contains(usageKeys, key) {
				return fmt.Errorf("--by takes user, job and site, not %q", key)
			}
		}
		all, err := queue.Usage(ctx)
		if err != nil {
			return err
		}
		sums := sumUsage(all, *by)
		header := slices.Concat(*by, []string{"core_hours", "attempts", "failures", "read_bytes", "written_bytes"})
		text := func(s string) string { return s }
		bytes := size
		if *asCSV {
			text, bytes = spreadsheetText, func(n int64) string { return strconv.FormatInt(n, 10) }
		}
		row := func(u api.Usage) (cells []string) {
			for _, key := range *by {
				cells = append(cells, map[string]string{"user": text(u.User), "job": fmt.Sprint(u.Job), "site": text(u.Site)}[key])
			}
			return append(cells, fmt.Sprintf("%.6f", u.CoreHours), fmt.Sprint(u.Attempts), fmt.Sprint(u.Failures), bytes(u.ReadBytes), bytes(u.WrittenBytes))
		}
		if !*asCSV {
			return printList(*asJSON, sums, strings.Fields(strings.ToUpper(strings.Join(header, " "))), row)
		}
		rows := [][]string{header}
		for _, sum := range sums {
			rows = append(rows, row(sum))
		}
		return csv.NewWriter(os.Stdout).WriteAll(rows)
	})
	return cmd
}

// sumUsage adds up the entries that agree in some keys, and blanks the others.
func sumUsage(all []api.Usage, by []string) []api.Usage {
	sums := []api.Usage{}
	index := map[api.Usage]int{}
	for _, u := range all {
		var key api.Usage
		if slices.Contains(by, "user") {
			key.User = u.User
		}
		if slices.Contains(by, "job") {
			key.Job = u.Job
		}
		if slices.Contains(by, "site") {
			key.Site = u.Site
		}
		if _, ok := index[key]; !ok {
			index[key] = len(sums)
			sums = append(sums, key)
		}
		sums[index[key]].Add(u)
	}
	slices.SortFunc(sums, func(a, b api.Usage) int {
		return cmp.Or(cmp.Compare(a.User, b.User), cmp.Compare(a.Job, b.Job), cmp.Compare(a.Site, b.Site))
	})
	return sums
}

// numberLike matches names that a spreadsheet would take for a formula, a number, a date or a truth value.
var numberLike = regexp.MustCompile(`^(?i:[-+=@0-9.]|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-.]?[0-9]+$)`)

// spreadsheetText puts the apostrophe that marks text before such a name.
func spreadsheetText(name string) string {
	if numberLike.MatchString(name) {
		return "'" + name
	}
	return name
}
