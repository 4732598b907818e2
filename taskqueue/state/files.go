package state

import (
	"cmp"
	"iter"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

// Files is a view of the stored files that some jobs refer to. It may be read beside Apply.
type Files struct {
	jobs     []jobFiles
	archived []*archivedJob
	// Pending is State.Pending at the same moment.
	Pending map[string]time.Time
}

type jobFiles struct {
	id      int64
	owner   string
	inputs  []api.File
	records *recordTable
}

// Files takes a view of one job's files, or of all jobs' if id is zero.
func (s *State) Files(id int64) Files {
	files := s.FilesOf(id)
	files.Pending = s.Pending()
	return files
}

// FilesOf is Files without Pending.
func (s *State) FilesOf(id int64) (files Files) {
	add := func(_ int64, j *job) bool {
		files.jobs = append(files.jobs, jobFiles{id: j.ID, owner: j.Owner, inputs: j.spec.Files, records: j.records.view()})
		return true
	}
	if id == 0 {
		s.jobs.Scan(add)
		files.archived = s.archive.jobs.Values()
	} else if j, ok := s.jobs.Get(id); ok {
		add(id, j)
	} else if a, ok := s.archive.jobs.Get(id); ok {
		files.archived = []*archivedJob{a}
	}
	return files
}

// Of narrows a view to one owner's jobs.
func (f Files) Of(owner string) Files {
	own := Files{Pending: f.Pending}
	for _, j := range f.jobs {
		if j.owner == owner {
			own.jobs = append(own.jobs, j)
		}
	}
	for _, a := range f.archived {
		if a.Header.Owner == owner {
			own.archived = append(own.archived, a)
		}
	}
	return own
}

// AnyPurged says whether a state has purged any of the view's jobs.
func (f Files) AnyPurged(s *State) bool {
	for j := range f.all(false) {
		if s.Purged(j.id) {
			return true
		}
	}
	return false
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
	for j := range f.all(true) {
		j.each(func(p *recordPage) bool { return p.HasFiles }, visit)
	}
}

// EachOutside visits the files in outside storage. It may leave out those that an earlier
// view holds too, and so takes little time if that view is a recent one.
func (f Files) EachOutside(earlier Files, visit func(owner string, file api.File)) {
	known := map[pages.Page]bool{}
	for j := range earlier.all(false) {
		for _, p := range j.records.stored {
			if p.HasOutside {
				known[p.page] = true
			}
		}
	}
	for j := range f.all(false) {
		j.each(func(p *recordPage) bool { return p.HasOutside && !known[p.page] }, func(owner string, file api.File) {
			if file.Store != "" {
				visit(owner, file)
			}
		})
	}
}

// all yields the jobs. An archived job's inputs, which are never in outside storage, take a read of their own.
func (f Files) all(withInputs bool) iter.Seq[jobFiles] {
	return func(yield func(jobFiles) bool) {
		for _, j := range f.jobs {
			if !yield(j) {
				return
			}
		}
		for _, a := range f.archived {
			j := jobFiles{id: a.Header.ID, owner: a.Header.Owner, records: a.records()}
			if withInputs && a.HasInputs {
				j.inputs = a.readImage().Spec.Files
			}
			if !yield(j) {
				return
			}
		}
	}
}

func (j jobFiles) each(wanted func(*recordPage) bool, visit func(owner string, file api.File)) {
	visitOwn := func(file api.File) { visit(j.owner, file) }
	eachStored(j.inputs, visitOwn)
	open := func(p *recordPage) []byte {
		if !wanted(p) {
			return nil
		}
		return p.read()
	}
	for _, r := range j.records.all(open, nil) {
		r.eachFile(visitOwn)
	}
}

// eachFile visits the stored files that a record refers to.
func (r *record) eachFile(visit func(api.File)) {
	eachStored(r.Outputs, visit)
	eachStored(r.Checkpoint, visit)
	for i := range r.History {
		eachStored([]api.File{{CID: r.History[i].Stdout}, {CID: r.History[i].Stderr}}, visit)
	}
}

func eachStored(files []api.File, visit func(api.File)) {
	for _, file := range files {
		if file.CID != "" && (!file.Temp || file.Stored) {
			visit(file)
		}
	}
}
