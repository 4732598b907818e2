// Package usage prepares the queue's records of what jobs took for a report.
package usage

import (
	"cmp"
	"regexp"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// The keys by which records can be summed.
const (
	User = "user"
	Job  = "job"
	Site = "site"
)

// Keys lists them all.
func Keys() []string { return []string{User, Job, Site} }

// Sum adds up the records that agree in some keys, and blanks the others.
func Sum(all []api.Usage, by []string) []api.Usage {
	sums := []api.Usage{}
	index := map[api.Usage]int{}
	for _, u := range all {
		var key api.Usage
		if slices.Contains(by, User) {
			key.User = u.User
		}
		if slices.Contains(by, Job) {
			key.Job = u.Job
		}
		if slices.Contains(by, Site) {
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

// SpreadsheetText puts the apostrophe that marks text before a name that a spreadsheet would take for something else.
func SpreadsheetText(name string) string {
	if numberLike.MatchString(name) {
		return "'" + name
	}
	return name
}
