// Package version says which build of gaggle this is, and which levels it speaks.
//
// A level numbers a set of rules and keys. A pool has one level, which its log
// holds. Each build speaks a range of levels, so builds can be mixed in one pool.
package version

import (
	"runtime/debug"
	"strconv"
)

// This build speaks the levels from OldestLevel to Level. Level 1 has been released, and level 2 has not.
const (
	OldestLevel = 1
	Level       = 2
)

// A pilot states its build and its highest level in these attributes. Attributes,
// unlike new keys, pass unchanged through masters and replicas of any level.
const (
	BuildAttribute = "GaggleVersion"
	LevelAttribute = "GaggleLevel"
)

// release is set by the linker for a release's programs.
var release string

// Build names this build.
func Build() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(unknown)"
}

// OfPilot returns the build and the level that a pilot's attributes state. One that states nothing has level 1.
func OfPilot(attributes map[string]string) (build string, level int) {
	build, _ = strconv.Unquote(attributes[BuildAttribute])
	level, _ = strconv.Atoi(attributes[LevelAttribute])
	return build, max(level, 1)
}
