package main

import (
	"slices"
	"strings"
)

// setting is what decides which skips are expected.
type setting struct {
	root         bool // the tests run as root
	long         bool // GAGGLE_LONG is set
	classAdSuite bool // GAGGLE_CLASSAD_SUITE is set
}

// Each list holds the beginnings of the reasons that tests give to Skip.
var (
	longReasons = []string{
		"set GAGGLE_LONG=1",
		"it takes a minute with -race",
	}
	rootReasons = []string{
		"network namespaces, nftables and mounts need root",
		"it takes root to make namespaces",
		"it needs root",
		"cannot make a network namespace",
		"cannot make a file system",
		"mounting a small file system needs root",
		"needs the right to mount a small file system",
		"a small file system needs the right to mount",
	}
	// HTCondor's test suite cannot be shipped or installed.
	classAdReasons = []string{"set GAGGLE_CLASSAD_SUITE"}
	// No package adds Landlock or user namespaces to a kernel.
	kernelReasons = []string{"this kernel lacks a mechanism of isolation"}
	// A function that writes a fixture checks nothing, and runs only on request.
	fixtureReasons = []string{"give -rewrite-format1 to run it"}
)

// expects says whether a test may skip for this reason.
func (s setting) expects(reason string) bool {
	expected := slices.Concat(fixtureReasons, kernelReasons)
	if !s.long {
		expected = append(expected, longReasons...)
	}
	if !s.root {
		expected = append(expected, rootReasons...)
	}
	if !s.classAdSuite {
		expected = append(expected, classAdReasons...)
	}
	return slices.ContainsFunc(expected, func(start string) bool { return strings.HasPrefix(reason, start) })
}
