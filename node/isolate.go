package node

import (
	"os"
	"strings"

	"github.com/gaggle-sched/gaggle/internal/hidden"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// mechanismAttribute names what isolates a pilot's tasks.
const mechanismAttribute = "IsolatedBy"

// isolation returns what the runner is to keep tasks from, or nil.
func (c *Config) isolation() *runner.Isolation {
	if !c.Isolate {
		return nil
	}
	isolation := new(runner.Isolation)
	for _, path := range c.Hide {
		// A factory names its folders whether or not the node can see them.
		if _, err := os.Stat(path); err != nil {
			c.Log.Info("there is nothing to hide at a path", "cause", err)
		} else {
			isolation.Hide = append(isolation.Hide, path)
		}
	}
	// Its log tells of every task.
	for _, stream := range []string{"/proc/self/fd/1", "/proc/self/fd/2"} {
		path, _ := os.Readlink(stream)
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			isolation.Hide = append(isolation.Hide, path)
		}
	}
	return isolation
}

// describeIsolation adds to the operator's attributes. A pilot that does not isolate says so, which keeps a task from claiming that it does.
func describeIsolation(own map[string]classad.Value, mechanism string) {
	for name := range own {
		if strings.EqualFold(name, api.IsolatedAttribute) {
			if mechanism == "" {
				return // the operator may have other means
			}
			delete(own, name)
		}
	}
	own[api.IsolatedAttribute] = classad.Bool(mechanism != "")
	if mechanism != "" {
		own[mechanismAttribute] = classad.String(mechanism)
	}
}

// warnOfClosedFolders names a folder in which programs expect to make files, and under Landlock cannot.
func (p *pilot) warnOfClosedFolders() {
	for _, folder := range []string{"/tmp", "/dev/shm"} {
		if p.runner.Isolation() == "landlock" && hidden.Within(p.runner.Folder(""), folder) {
			p.log.Warn("under Landlock, tasks can make no file directly in a folder above the sandboxes: give --dir another", "folder", folder)
		}
	}
}
