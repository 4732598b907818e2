package snakemake

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// withOwnCache runs its argument. Snakemake writes to a cache in HOME at each start, which is the submitter's.
const withOwnCache = `[ -O "$HOME" ] || export XDG_CACHE_HOME="${XDG_CACHE_HOME:-${TMPDIR:-/tmp}/cache}"; exec "$0"`

// shareScript lets those who can write in the working folder run a job script, since a pilot may
// be another Unix user. Snakemake keeps its scripts, and long lists of inputs, in a folder of mode 700.
// It returns the command that runs the script.
func shareScript(script, workDir string) (argv []string, err error) {
	folder := filepath.Dir(script)
	if filepath.Base(filepath.Dir(folder)) != ".snakemake" {
		return []string{script}, nil
	}
	work, err := os.Stat(workDir)
	if err != nil {
		return nil, err
	}
	var rights fs.FileMode
	if work.Mode()&0o020 != 0 {
		rights |= 0o050
	}
	if work.Mode()&0o002 != 0 {
		rights |= 0o055
	}
	if rights == 0 {
		return []string{script}, nil
	}
	for _, path := range []string{script, folder} {
		if err := grant(path, rights, groupOf(work)); err != nil {
			return nil, fmt.Errorf("letting other users' pilots read the job script: %w", err)
		}
	}
	return []string{"/bin/sh", "-c", withOwnCache, script}, nil
}

// grant adds rights to a file. Those for a group go to no other than the one given.
func grant(path string, rights fs.FileMode, group int) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	forEveryone := rights&0o005 != 0
	if !forEveryone && groupOf(info) != group && os.Chown(path, -1, group) != nil {
		return nil // this user is not in that group, and so shares nothing with it
	}
	if info.Mode()&rights == rights {
		return nil
	}
	return os.Chmod(path, info.Mode()|rights)
}

func groupOf(info fs.FileInfo) int { return int(info.Sys().(*syscall.Stat_t).Gid) }
