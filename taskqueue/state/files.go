package state

import (
	"cmp"
	"slices"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Files is a view of the stored files that some jobs refer to. It may be read beside Apply.
type Files struct {
	jobs []jobImage
	// Pending is State.Pending at the same moment.
	Pending map[string]time.Time
}

// Files takes a view of one job's files, or of all jobs' if id is zero.
func (s *State) Files(id int64) Files {
	files := Files{Pending: s.Pending()}
	for _, j := range s.jobs.Values() {
		if id == 0 || j.ID == id {
			files.jobs = append(files.jobs, jobImage{Header: j.jobHeader, Spec: j.spec, records: slices.Clone(j.records)})
		}
	}
	return files
}

// Pending gives, for each owner with open leases, when the oldest was granted.
// Files stored since then may belong to results that are yet to be reported.
func (s *State) Pending() map[string]time.Time {
	pending := map[string]time.Time{}
	for _, l := range s.leases.byID {
		j := cmp.Or(l.job, s.leases.stoppedJob(l))
		if j == nil {
			continue
		}
		if oldest, ok := pending[j.Owner]; !ok || l.Granted < oldest.UnixNano() {
			pending[j.Owner] = time.Unix(0, l.Granted)
		}
	}
	return pending
}

// Each visits the files, some of them more than once.
func (f Files) Each(visit func(owner string, file api.File)) {
	for _, j := range f.jobs {
		each := func(files ...api.File) {
			for _, file := range files {
				if file.CID != "" && !file.Temp {
					visit(j.Header.Owner, file)
				}
			}
		}
		each(j.Spec.Files...)
		for _, r := range j.records {
			if r == nil {
				continue
			}
			each(r.Outputs...)
			each(r.Checkpoint...)
			for _, a := range r.History {
				each(api.File{CID: a.Stdout}, api.File{CID: a.Stderr})
			}
		}
	}
}
