package transfer

import (
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// maxSearched bounds the search for other files in a folder that has no manifest.
const maxSearched = 10_000

// findLeftovers reports the files of earlier downloads that are still as they were written and
// are no results of the job as it is now. It returns the names that the manifest can forget.
func (d *download) findLeftovers() (gone []string) {
	for _, name := range slices.Sorted(maps.Keys(d.before)) {
		if _, ok := d.written[name]; ok {
			continue
		}
		old := d.before[name]
		info, err := d.root.Lstat(name)
		if err != nil || !old.describes(info) {
			gone = append(gone, name)
			continue
		}
		if d.files[name].CID == old.CID {
			continue // it is still a result, such as a log that was not asked for this time
		}
		if old.Job == d.jobStamp() {
			d.report.Outdated = append(d.report.Outdated, name)
		} else {
			d.report.OfOtherJobs = append(d.report.OfOtherJobs, name)
		}
	}
	// A folder that was moved, or filled by somebody else, has no manifest that applies.
	if len(gone) == len(d.before) && d.holdsOnlyResults() {
		d.findUnknown()
	}
	return gone
}

// holdsOnlyResults is false for a folder in which the user works, where other files are to be expected.
func (d *download) holdsOnlyResults() bool {
	if d.root.Name() == d.job.OutputDir {
		return false
	}
	dir, err := realPath(d.root.Name())
	if err != nil {
		return false
	}
	here, err := realPath(".")
	if err != nil {
		return false
	}
	below, err := filepath.Rel(dir, here)
	return err == nil && !filepath.IsLocal(below)
}

func (d *download) findUnknown() {
	searched := 0
	_ = fs.WalkDir(d.root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
		if _, ours := d.files[name]; ours || err != nil {
			return nil
		}
		if !entry.IsDir() && !strings.HasPrefix(entry.Name(), partialPrefix) {
			d.report.Unknown = append(d.report.Unknown, name)
		}
		searched++
		if searched == maxSearched {
			return fs.SkipAll
		}
		return nil
	})
}
