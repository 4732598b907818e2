package state

import (
	"iter"
	"slices"

	"github.com/tidwall/btree"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/fairshare"
)

// archive holds small jobs that have ended, of which a pool may have millions. Apply archives
// them, so all replicas agree on which they are. Users see no difference.
type archive struct {
	jobs btree.Map[int64, *archivedJob]
	// candidates are the small jobs that have ended and are not archived yet.
	candidates btree.Set[int64]
	// bytes estimates, by owner, the memory that the jobs take.
	bytes map[string]int64
}

const bytesPerArchivedJob = 1024

func (x *archive) add(a *archivedJob) {
	x.jobs.Set(a.Header.ID, a)
	x.count(a, +1)
}

func (x *archive) remove(id int64) (*archivedJob, bool) {
	a, ok := x.jobs.Delete(id)
	if ok {
		x.count(a, -1)
	}
	return a, ok
}

func (x *archive) count(a *archivedJob, sign int) {
	if x.bytes == nil {
		x.bytes = map[string]int64{}
	}
	owner := a.Header.Owner
	x.bytes[owner] += int64(sign * (bytesPerArchivedJob + len(a.Name) + len(a.OutputDir)))
	if x.bytes[owner] == 0 {
		delete(x.bytes, owner)
	}
}

// archivedJob is what memory keeps of such a job: what lists show, and where the rest is.
// It is never changed, only replaced.
type archivedJob struct {
	Header    jobHeader    `cbor:"1,keyasint,omitzero" level:"2"`
	Name      string       `cbor:"2,keyasint,omitempty" level:"2"`
	OutputDir string       `cbor:"3,keyasint,omitempty" level:"2"`
	State     api.JobState `cbor:"4,keyasint,omitempty" level:"2"`
	Counts    [phases]int  `cbor:"5,keyasint,omitzero" level:"2"`
	// Size counts its tasks, with the parents.
	Size      int32        `cbor:"6,keyasint,omitempty" level:"2"`
	HasInputs bool         `cbor:"7,keyasint,omitempty" level:"2"`
	Pages     []recordPage `cbor:"8,keyasint,omitempty" level:"2"`

	// image holds its jobImage.
	image pages.Page
}

// anyJob is a job that may be archived.
type anyJob interface {
	header() *jobHeader
	summary() api.JobStatus
}

func (j *job) header() *jobHeader         { return &j.jobHeader }
func (a *archivedJob) header() *jobHeader { return &a.Header }

func (a *archivedJob) summary() api.JobStatus {
	return a.Header.status(a.Name, a.OutputDir, a.State, &a.Counts)
}

func (s *State) findAnyJob(id int64) (anyJob, *Refusal) {
	if j, ok := s.jobs.Get(id); ok {
		return j, nil
	}
	if a, ok := s.archive.jobs.Get(id); ok {
		return a, nil
	}
	return nil, s.noSuchJob(id)
}

// everyJob yields all jobs by id, archived or not.
func (s *State) everyJob() iter.Seq[anyJob] {
	return func(yield func(anyJob) bool) {
		archived := s.archive.jobs.Iter()
		more := archived.First()
		for _, j := range s.jobs.Values() {
			for ; more && archived.Key() < j.ID; more = archived.Next() {
				if !yield(archived.Value()) {
					return
				}
			}
			if !yield(j) {
				return
			}
		}
		for more && yield(archived.Value()) {
			more = archived.Next()
		}
	}
}

func (j *job) updateArchivable() {
	limits := j.state.settings()
	small := int(j.size())+len(j.spec.Files) <= limits.MaxArchivedSize && len(j.steps) <= limits.MaxArchivedSteps
	archivable := small && !j.active()
	if archivable == j.archivable {
		return
	}
	j.archivable = archivable
	if archivable {
		j.state.archive.candidates.Insert(j.ID)
	} else {
		j.state.archive.candidates.Delete(j.ID)
	}
}

// archiveOldJobs archives the candidates but for the newest, and for those whose pilots have yet to be heard.
func (s *State) archiveOldJobs() {
	if s.Level == 1 {
		return
	}
	for i := s.archive.candidates.Len() - s.settings().MaxUnarchived - 1; i >= 0; i-- {
		id, _ := s.archive.candidates.GetAt(i)
		if j, ok := s.jobs.Get(id); ok && len(j.leases)+len(j.stopping) == 0 {
			s.archiveJob(j)
		}
	}
}

// archivedJobCost is what an archived job counts as in State.unsaved.
const archivedJobCost = 8

func (s *State) archiveJob(j *job) {
	view := j.view()
	image, err := codec.Marshal(&view.jobImage)
	pages.Must(err)
	records := slices.Clone(view.records.paged())
	for i := range records {
		if _, unwritten := records[i].page.(unwrittenPage); unwritten {
			records[i].page = &pages.Bytes{Data: records[i].read()}
		}
	}
	s.removeJob(j)
	s.archive.add(&archivedJob{
		Header: view.Header, Name: j.spec.Name, OutputDir: j.spec.OutputDir, State: j.summary().State, Counts: j.counts,
		Size: j.size(), HasInputs: len(j.spec.Files) > 0, Pages: records, image: &pages.Bytes{Data: image},
	})
	s.unsaved += archivedJobCost
}

// unarchive brings a job back, if it is archived, so that a command can change it.
func (s *State) unarchive(id int64) {
	a, ok := s.archive.remove(id)
	if !ok {
		return
	}
	s.addCounts(&a.Counts, -1)
	s.addArchived(a)
}

// readArchived builds an archived job in a state of its own, which leaves this one as it is.
func (s *State) readArchived(a *archivedJob) *job {
	own := &State{header: s.header, now: s.now, sites: s.sites, shares: fairshare.Ledger{}, jobByKey: map[jobKey]int64{}}
	return own.addArchived(a)
}

func (s *State) addArchived(a *archivedJob) *job {
	image := a.readImage()
	image.Pages = a.Pages
	j, err := s.restoreJob(image)
	pages.Must(err)
	j.rebuildRestored()
	return j
}

func (a *archivedJob) readImage() *jobImage {
	data, err := a.image.Read()
	pages.Must(err)
	image := &jobImage{Spec: new(api.Job)}
	pages.Must(codec.UnmarshalStrictly(data, image))
	return image
}

func (a *archivedJob) records() *recordTable { return &recordTable{stored: a.Pages} }

// addCounts counts a job's tasks in (+1), or out of (-1), the pool's sums.
func (s *State) addCounts(counts *[phases]int, sign int) {
	for p, count := range counts {
		s.counts[p] += sign * count
	}
}
