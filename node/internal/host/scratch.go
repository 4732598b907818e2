package host

import (
	"cmp"
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// scratchVariables name folders that a batch system or a site gives a job, the most specific first.
var scratchVariables = []string{"_CONDOR_SCRATCH_DIR", "SLURM_TMPDIR", "PBS_JOBFS", "__LSF_JOB_TMPDIR__", "TMPDIR"}

func (d *detector) scratch(dir string) {
	d.Scratch = Figure[string]{dir, "given"}
	if dir == "" {
		d.Scratch = d.chooseScratch()
	}
	free, err := FreeDisk(d.Scratch.Value)
	if err != nil {
		d.Warnings = append(d.Warnings, err.Error())
		return
	}
	// A batch job's allowance is for the folder that it was given.
	elsewhere := dir != "" && !isWithin(dir, d.env("_CONDOR_SCRATCH_DIR"))
	hasAllowance := d.DiskBytes.Source != "" && !elsewhere
	if !hasAllowance || free < d.DiskBytes.Value {
		d.DiskBytes = Figure[int64]{free, "free space"}
	}
}

func isWithin(path, dir string) bool {
	path, _ = filepath.Abs(path)
	below, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(below)
}

func (d *detector) chooseScratch() Figure[string] {
	for _, variable := range scratchVariables {
		if dir := d.env(variable); filepath.IsAbs(dir) {
			if usable, _ := inspect(dir); usable {
				return Figure[string]{dir, variable}
			}
			d.Warnings = append(d.Warnings, fmt.Sprintf("%s is %s, which is not a folder where programs can be written and run", variable, dir))
		}
	}
	// Files in memory would count against the pilot's share of it.
	fallback := ""
	for _, dir := range []string{"/tmp", "/var/tmp"} {
		usable, inMemory := inspect(dir)
		if usable && !inMemory {
			return Figure[string]{dir, "default"}
		}
		if usable && fallback == "" {
			fallback = dir
		}
	}
	return Figure[string]{cmp.Or(fallback, "/tmp"), "default"}
}

func inspect(dir string) (usable, inMemory bool) {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil || unix.Access(dir+"/.", unix.W_OK|unix.X_OK) != nil {
		return false, false
	}
	return stat.Flags&unix.ST_NOEXEC == 0, stat.Type == unix.TMPFS_MAGIC
}

// FreeDisk returns the bytes that can be written in dir, which need not exist yet.
func FreeDisk(dir string) (int64, error) {
	var stat unix.Statfs_t
	err := unix.Statfs(dir, &stat)
	if parent := filepath.Dir(dir); err == unix.ENOENT && parent != dir {
		return FreeDisk(parent)
	} else if err != nil {
		return 0, fmt.Errorf("cannot measure the free space in %s: %w", dir, err)
	}
	return int64(min(stat.Bavail*uint64(stat.Frsize), 1<<62)), nil
}
