package main

import (
	"context"
	"encoding/csv"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/usage"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func usageCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "usage", Short: "Report core-hours, failures and bytes", Args: argCount(0, 0)}
	by := cmd.Flags().StringSlice("by", usage.Keys(), "sum up by these `KEYS`; purged jobs count as job 0")
	asCSV := cmd.Flags().Bool("csv", false, "print CSV for a spreadsheet")
	asJSON := jsonFlag(cmd)
	cmd.MarkFlagsMutuallyExclusive("csv", "json")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		for _, key := range *by {
			if !slices.Contains(usage.Keys(), key) {
				return fmt.Errorf("--by takes user, job and site, not %q", key)
			}
		}
		all, err := queue.Usage(ctx)
		if err != nil {
			return err
		}
		sums := usage.Sum(all, *by)
		header := slices.Concat(*by, []string{"core_hours", "attempts", "failures", "read_bytes", "written_bytes"})
		if *asCSV {
			return printUsageCSV(header, sums, *by)
		}
		for i := range header {
			header[i] = strings.ToUpper(header[i])
		}
		return printList(*asJSON, sums, header, func(u api.Usage) []string { return usageRow(u, *by, size) })
	})
	return cmd
}

func usageRow(u api.Usage, by []string, bytesText func(int64) string) (cells []string) {
	for _, key := range by {
		switch key {
		case usage.User:
			cells = append(cells, u.User)
		case usage.Job:
			cells = append(cells, fmt.Sprint(u.Job))
		case usage.Site:
			cells = append(cells, u.Site)
		}
	}
	return append(cells, fmt.Sprintf("%.6f", u.CoreHours), fmt.Sprint(u.Attempts), fmt.Sprint(u.Failures), bytesText(u.ReadBytes), bytesText(u.WrittenBytes))
}

func printUsageCSV(header []string, sums []api.Usage, by []string) error {
	rows := [][]string{header}
	for _, sum := range sums {
		sum.User = usage.SpreadsheetText(sum.User)
		sum.Site = usage.SpreadsheetText(sum.Site)
		rows = append(rows, usageRow(sum, by, func(n int64) string { return strconv.FormatInt(n, 10) }))
	}
	return csv.NewWriter(os.Stdout).WriteAll(rows)
}
