package factory

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/folderlock"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/batch"
	"github.com/gaggle-sched/gaggle/taskqueue/factory/internal/config"
)

// This file holds what a program needs that runs a factory inside itself.

// Place is where a site's pilots run. A factory finds its earlier pilots at any place that its file still has.
type Place struct {
	Site, Backend string
	// Host is empty for this one.
	Host string
}

// Places reads a factory file, and returns each host of each site.
func Places(file string) (places []Place, err error) {
	sites, err := config.Load(file)
	for _, site := range sites {
		for _, target := range batch.Targets(&site.Site, batch.Owner{}) {
			places = append(places, Place{Site: site.Name, Backend: site.Backend, Host: target.Host})
		}
	}
	return places, err
}

// Check asks each site whether it would take a pilot, and starts none. It needs no
// token, and the factory may be running. The warnings name obstacles that may pass.
func Check(ctx context.Context, options Options) (warnings []string, err error) {
	sites, err := config.Load(options.File)
	if err != nil {
		return nil, err
	}
	state, err := stateDir(options.File, options.State)
	if err != nil {
		return nil, err
	}
	if err := os.MkdirAll(state, 0o700); err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp(state, "check-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	for _, site := range sites {
		// A site of several hosts works as long as one does, so the first stands for all.
		target := batch.Targets(&site.Site, batch.Owner{ID: "check", Dir: dir})[0]
		warning, err := target.Check(ctx)
		if err != nil && len(site.Hosts) > 1 {
			warning = fmt.Sprintf("%s: %v", target.Host, err)
		} else if err != nil {
			return warnings, refusalOf(site, target, err)
		}
		if warning != "" {
			warnings = append(warnings, "site "+site.Name+": "+warning)
		}
	}
	return warnings, nil
}

func refusalOf(site config.Site, target *batch.Target, cause error) error {
	commands, _ := target.Describe()
	if strings.Contains(commands, "\n") {
		return fmt.Errorf("site %s would take no pilot: %w", site.Name, cause)
	}
	return fmt.Errorf("site %s would take no pilot: %w\nA pilot is submitted with: %s", site.Name, cause, commands)
}

// needsNoFlock says whether a state folder is safe though flock failed on it: the file
// system has none, and this process holds the folder above, as a personal pool does.
func needsNoFlock(dir string, flockErr error) bool {
	holder, state, err := folderlock.Inspect(filepath.Dir(dir))
	heldHere := err == nil && state == folderlock.Held && holder.PID == os.Getpid()
	return heldHere && folderlock.Unsupported(flockErr)
}
