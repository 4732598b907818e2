package batch

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/gaggle-sched/gaggle/internal/units"
)

var (
	slurmPartition = regexp.MustCompile(` in partition (\S+)$`)
	slurmTime      = regexp.MustCompile(`^(?:(\d{1,4})-)?(\d{1,6})(?::(\d{1,6}))?(?::(\d{1,6}))?$`)
)

// reviewSlurmPartition finds what `sbatch --test-only` lets through, though the job would
// stay pending: a partition that is down, or a wall time above the partition's limit.
func reviewSlurmPartition(ctx context.Context, t *Target, answer string) (warning string, err error) {
	found := slurmPartition.FindStringSubmatch(answer)
	if found == nil {
		return "", nil
	}
	partition := found[1]
	output, err := t.inSpool(ctx, "sinfo --noheader --format='%a %l' --partition="+quote(partition))
	fields := strings.Fields(output)
	if err != nil || len(fields) < 2 {
		return fmt.Sprintf("sinfo does not show the partition %s, so its time limit was not checked", partition), nil
	}
	asked := t.site.request().Walltime
	if text := slurmOption(t.site.Args, "-t", "--time"); text != "" {
		asked = parseSlurmTime(text)
	}
	if limit := parseSlurmTime(fields[1]); limit > 0 && asked > limit {
		problem := fmt.Sprintf("the wall time %s is above the time limit of the partition %s, which is %s",
			units.FormatDuration(asked), partition, units.FormatDuration(limit))
		if slurmOption(t.site.Args, "-q", "--qos") != "" {
			return problem + "; pilots start only if your QOS lifts that limit", nil
		}
		return "", fmt.Errorf("%s: ask for less time or another partition, or name a --qos that lifts the limit", problem)
	}
	if fields[0] != "up" {
		return fmt.Sprintf("the partition %s is %s, so no pilot can start just now", partition, fields[0]), nil
	}
	return "", nil
}

// slurmOption returns the last value that args give to an option, or "".
func slurmOption(args []string, short, long string) (value string) {
	for i, arg := range args {
		switch {
		case (arg == short || arg == long) && i+1 < len(args):
			value = args[i+1]
		case strings.HasPrefix(arg, long+"="):
			value = arg[len(long)+1:]
		case strings.HasPrefix(arg, short):
			value = arg[len(short):]
		}
	}
	return value
}

// parseSlurmTime reads M, M:S, H:M:S, D-H, D-H:M or D-H:M:S. It returns zero for anything else, such as "infinite".
func parseSlurmTime(text string) (total time.Duration) {
	parts := slurmTime.FindStringSubmatch(text)
	if parts == nil {
		return 0
	}
	scales := []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second}
	if parts[1] == "" && parts[4] == "" {
		scales = []time.Duration{0, time.Minute, time.Second, 0}
	}
	for i, scale := range scales {
		number, _ := strconv.Atoi(parts[i+1]) // a part that is left out counts as zero
		total += time.Duration(number) * scale
	}
	return total
}
