package batch

import (
	"cmp"
	"context"
	"os"
	"slices"
	"strings"
)

// slurmUncounted leaves out the request for disk where no node could grant it. Slurm matches
// --tmp against a node's TmpDisk, which is 0 unless an admin has set it (slurm.conf(5)).
func slurmUncounted(ctx context.Context, t *Target) (omit []string, why string) {
	if t.site.request().DiskBytes == 0 {
		return nil, ""
	}
	named := cmp.Or(slurmOption(t.site.Args, "-p", "--partition"), t.site.Env["SBATCH_PARTITION"])
	if t.Host == "" {
		named = cmp.Or(named, os.Getenv("SBATCH_PARTITION"))
	}
	output, err := t.run(ctx, "unset SINFO_PARTITION; sinfo --noheader --all --exact --format='%P %d'")
	if err != nil {
		return nil, ""
	}
	var sizes []string
	for line := range strings.Lines(output) {
		partition, size, _ := strings.Cut(strings.TrimSpace(line), " ")
		partition, isUsed := strings.CutSuffix(partition, "*") // the default partition
		if named != "" {
			isUsed = slices.Contains(strings.Split(named, ","), partition)
		}
		if isUsed {
			sizes = append(sizes, size)
		}
	}
	if !slices.Equal(slices.Compact(sizes), []string{"0"}) {
		return nil, ""
	}
	return []string{"disk"}, "the partition's nodes have no TmpDisk, so Slurm is not asked for pilot.disk; each pilot offers the disk that it finds free"
}
