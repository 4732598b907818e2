package state

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// importBytes is how much of a snapshot's pages is held in memory on its way to a store.
const importBytes = 8 << 20

// Restore reads a snapshot into memory, and checks every record.
func Restore(r io.Reader) (_ *State, err error) {
	defer pages.Catch(&err)
	s, err := Load(r, nil, pages.Memory{})
	if err != nil {
		return nil, err
	}
	for listed := range s.everyJob() {
		j, _ := s.findJob(listed.header().ID)
		count := 0
		for task := range j.records.all((*recordPage).read, nil) {
			if !j.recorded.Has(task) {
				return nil, fmt.Errorf("job %d has a record that belongs to no task", j.ID)
			}
			count++
		}
		if count != j.recorded.Len() {
			return nil, fmt.Errorf("job %d lacks some records", j.ID)
		}
	}
	return s, nil
}

// Load reads what Saving.Write wrote, given the pages that it returned. With none it
// reads a whole snapshot, whose pages it moves to the store as they come.
func Load(r io.Reader, kept []pages.Page, store pages.Store) (_ *State, err error) {
	defer pages.Catch(&err)
	buffer := bufio.NewReaderSize(r, 1<<16)
	level, err := buffer.ReadByte()
	if err != nil {
		return nil, fmt.Errorf("reading the snapshot: %w", err)
	}
	if err := checkLevel("the snapshot", level); err != nil {
		return nil, err
	}
	decoder := codec.NewDecoder(buffer)
	var pool poolImage
	if err := decoder.Decode(&pool); err != nil {
		return nil, fmt.Errorf("reading the snapshot: %w", err)
	}
	s := New(nil)
	s.header = pool.Header
	s.now = time.Unix(0, pool.Header.Time)
	s.Level = int(level)
	s.digest.remember(s.Stamp)
	if s.Level == 1 {
		err = level1{s}.readJobs(decoder, pool.Jobs, store)
	} else {
		err = s.readJobs(decoder, buffer, &pool, kept, store)
	}
	if err != nil {
		return nil, fmt.Errorf("reading a job from the snapshot: %w", err)
	}
	if err := s.restorePool(&pool); err != nil {
		return nil, fmt.Errorf("the snapshot is damaged: %w", err)
	}
	return s, nil
}

// readJobs reads the jobs through a decoder, and any pages from the rest of its stream.
func (s *State) readJobs(decoder *cbor.Decoder, rest io.Reader, pool *poolImage, kept []pages.Page, store pages.Store) (err error) {
	var v view
	for range pool.Jobs {
		image := jobImage{Spec: new(api.Job)}
		if err := decoder.Decode(&image); err != nil {
			return err
		}
		v.jobs = append(v.jobs, jobView{jobImage: image})
	}
	for range pool.Archived {
		a := new(archivedJob)
		if err := decoder.Decode(a); err != nil {
			return err
		}
		v.archived = append(v.archived, a)
	}
	count := len(v.pages())
	if len(kept) == 0 {
		if kept, err = importPages(io.MultiReader(decoder.Buffered(), rest), count, store); err != nil {
			return err
		}
		s.unsaved = count * blockTasks // the next start need not read them again
	}
	if len(kept) != count {
		return fmt.Errorf("the jobs have %d pages, and %d were kept", count, len(kept))
	}
	v.setPages(kept)
	for i := range v.jobs {
		j, err := s.restoreJob(&v.jobs[i].jobImage)
		if err != nil {
			return err
		}
		j.rebuildRestored()
	}
	for _, a := range v.archived {
		s.archive.jobs.Load(a.Header.ID, a)
		s.archive.count(a, +1)
		s.addCounts(&a.Counts, +1)
		if a.Header.Key != "" {
			s.jobByKey[jobKey{a.Header.Owner, a.Header.Key}] = a.Header.ID
		}
	}
	return nil
}

func importPages(r io.Reader, count int, store pages.Store) (kept []pages.Page, err error) {
	for len(kept) < count {
		var batch []pages.Page
		for size := 0; size < importBytes && len(kept)+len(batch) < count; {
			page, err := pages.Next(r)
			if err != nil {
				return nil, err
			}
			batch = append(batch, page)
			size += cap(page.Data)
		}
		if batch, err = store.Keep(batch); err != nil {
			return nil, err
		}
		kept = append(kept, batch...)
	}
	return kept, nil
}

// restoreJob adds a job as its image has it. The caller must rebuild it.
func (s *State) restoreJob(image *jobImage) (*job, error) {
	j, err := s.restoreSteps(image)
	if err != nil {
		return nil, err
	}
	var errs [4]error
	j.phases, errs[0] = runs.Unpack(image.PhaseRuns, j.size(), phases-1)
	j.causes, errs[1] = runs.Unpack(image.Causes, j.size(), maxFailureGroups+1)
	j.recorded, errs[2] = runs.UnpackSet(image.Recorded, j.size())
	j.holds, errs[3] = runs.UnpackSet(image.Holds, j.size())
	if err := cmp.Or(errs[:]...); err != nil {
		return nil, fmt.Errorf("job %d: %w", j.ID, err)
	}
	for i, st := range j.steps {
		st.failures = image.Failures[i]
	}
	var end int32
	for _, p := range image.Pages {
		if p.First < end || p.End <= p.First || p.End > j.size() {
			return nil, fmt.Errorf("job %d has a page that belongs to no tasks", j.ID)
		}
		end = p.End
	}
	j.records.stored = image.Pages
	j.tallyAll()
	return j, cmp.Or(j.checkRecorded(), j.checkCauses())
}

// restoreSteps adds a job with the steps and children of an image. Its tasks all wait.
func (s *State) restoreSteps(image *jobImage) (*job, error) {
	if image.Spec == nil {
		return nil, fmt.Errorf("job %d has no steps", image.Header.ID)
	}
	g, err := loadGraph(image.Spec, image.Header.Shape)
	if err != nil {
		return nil, fmt.Errorf("job %d: %w", image.Header.ID, err)
	}
	if len(image.Steps) != len(image.Spec.Steps) {
		return nil, fmt.Errorf("job %d does not have the tasks that its steps describe", image.Header.ID)
	}
	j := s.addJob(image.Header, image.Spec, g)
	j.growth.children = image.Children
	for i, c := range j.growth.children {
		hasIndex := c.Index >= 0 && int(c.Index) < len(image.Children)
		if !j.isParent(c.Parent) || !hasIndex || !j.hasTask(c.Producer) {
			return nil, fmt.Errorf("job %d has a task that belongs to no step", j.ID)
		}
		j.growth.register(int32(g.Size() + i))
	}
	for i, st := range j.steps {
		st.stepHeader = image.Steps[i]
	}
	return j, nil
}

// checkRecorded demands a record of each task that is done or has failed.
func (j *job) checkRecorded() error {
	for run, p := range j.runs(j.all()) {
		if p != failed && (p != done || j.isParent(run.First)) {
			continue
		}
		for part, recorded := range j.recorded.In(run) {
			if !recorded {
				return fmt.Errorf("task %s has no valid record", j.taskID(part.First))
			}
		}
	}
	return nil
}

// checkCauses demands that each failed task is counted in a group of its step.
func (j *job) checkCauses() error {
	counts := map[*failureGroup]int{}
	for run, p := range j.runs(j.all()) {
		if p != failed {
			continue
		}
		groups := j.stepOf(run.First).failures
		for part, cause := range j.causes.In(run) {
			if cause == 0 || int(cause) > len(groups) {
				return fmt.Errorf("task %s has failed for no cause", j.taskID(part.First))
			}
			counts[&groups[cause-1]] += part.Len()
		}
	}
	for group, count := range counts {
		if group.Count != count || group.From < 0 {
			return fmt.Errorf("job %d counts its failures wrongly", j.ID)
		}
	}
	return nil
}

func (s *State) restorePool(pool *poolImage) error {
	s.garbage.Apply(&garbage.Change{Add: pool.Garbage, Raise: pool.Fence})
	for _, token := range pool.Tokens {
		s.tokens[token.Hash] = token.Grant
	}
	for _, identity := range s.Identities {
		s.identities.Add(identity)
	}
	for _, suspect := range pool.Evidence {
		if len(suspect.Failures) == 0 {
			return fmt.Errorf("pilot %s is suspected of no failure", suspect.Key.Pilot)
		}
		s.evidence.AddFailures(suspect.Key, suspect.Site, suspect.Failures...)
	}
	for i := range pool.Shares {
		s.shares[pool.Shares[i].User] = &pool.Shares[i]
	}
	for _, request := range pool.Requests {
		s.requests.remember(request.ID, request.Result, s.settings().MaxRequests)
	}
	for _, h := range pool.Tenures {
		s.sites.addTenure(h)
	}
	for _, h := range pool.Members {
		t, ok := s.sites.tenures.Get(h.Epoch)
		if !ok {
			return fmt.Errorf("pilot %s belongs to no master", h.Pilot.ID)
		}
		s.sites.addMember(t, &member{memberHeader: h})
	}
	for _, h := range pool.Leases {
		l := &lease{leaseHeader: h}
		s.leases.byID[l.ID] = l
		if l.Job != 0 {
			j, ok := s.jobs.Get(l.Job)
			if !ok || !j.hasTask(l.Task) {
				return fmt.Errorf("lease %d belongs to no task", l.ID)
			}
			l.job = j
			l.jobMap()[l.Task] = l
		}
		if t, ok := s.sites.tenures.Get(l.Epoch); ok {
			s.leases.attach(l, t)
		}
	}
	return nil
}
