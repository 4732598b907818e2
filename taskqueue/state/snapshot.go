package state

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/fairshare"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/health"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// A snapshot is the level's number, and then a sequence of CBOR values: a poolImage, each jobImage,
// each archivedJob, and last the pages that those refer to, in order. A replica's own snapshot
// leaves the pages in its store. Level 1 has another form: see level1_snapshot.go.

type poolImage struct {
	Header   header              `cbor:"Header"`
	Tokens   []AddToken          `cbor:"Tokens"`
	Shares   []fairshare.Account `cbor:"Shares"`
	Requests []requestImage      `cbor:"Requests"`
	Tenures  []tenureHeader      `cbor:"Terms"`
	Members  []memberHeader      `cbor:"Members"`
	Leases   []leaseHeader       `cbor:"Leases"`
	Jobs     int                 `cbor:"Jobs"`
	Garbage  []garbage.File      `cbor:"Garbage,omitempty" level:"2"`
	Fence    garbage.Fence       `cbor:"Fence,omitzero" level:"2"`
	Evidence []health.Suspect    `cbor:"Evidence,omitempty" level:"2"`
	Archived int                 `cbor:"Archived,omitempty" level:"2"`
}

type requestImage struct {
	ID     string `cbor:"ID"`
	Result Result `cbor:"Result"`
}

type jobImage struct {
	Header jobHeader    `cbor:"Header"`
	Spec   *api.Job     `cbor:"Spec"`
	Steps  []stepHeader `cbor:"Steps"`
	// Phases has a byte for each task at level 1, and is otherwise nil.
	Phases   []phase `cbor:"Phases"`
	Children []child `cbor:"Children"`
	// These are the job's fields of the same names, as package runs packs them.
	PhaseRuns []byte `cbor:"PhaseRuns,omitempty" level:"2"`
	Recorded  []byte `cbor:"Recorded,omitempty" level:"2"`
	Causes    []byte `cbor:"Causes,omitempty" level:"2"`
	Holds     []byte `cbor:"Holds,omitempty" level:"2"`
	// Failures are by step.
	Failures map[int][]failureGroup `cbor:"Failures,omitempty" level:"2"`
	Pages    []recordPage           `cbor:"Pages,omitempty" level:"2"`
}

// view is the state at one moment. It may be read beside Apply.
type view struct {
	pool     poolImage
	jobs     []jobView
	archived []*archivedJob
}

// jobView has no Pages until they have been made from records.
type jobView struct {
	jobImage
	// job is only for telling whether the state still has the same one.
	job     *job
	records *recordTable
}

func (s *State) view() *view {
	v := &view{pool: s.poolImage(), archived: s.archive.jobs.Values()}
	for _, j := range s.jobs.Values() {
		v.jobs = append(v.jobs, j.view())
	}
	return v
}

func (j *job) view() jobView {
	image := jobImage{
		Header: j.jobHeader, Spec: j.spec, Children: slices.Clone(j.growth.children), Failures: map[int][]failureGroup{},
		PhaseRuns: runs.Pack(&j.phases), Recorded: j.recorded.Pack(), Causes: runs.Pack(&j.causes), Holds: j.holds.Pack(),
	}
	image.Header.Usage = slices.Clone(j.Usage)
	image.Header.Suspects = slices.Clone(j.Suspects)
	for i, st := range j.steps {
		image.Steps = append(image.Steps, st.stepHeader)
		if len(st.failures) > 0 {
			image.Failures[i] = slices.Clone(st.failures)
		}
	}
	return jobView{jobImage: image, job: j, records: j.records.view()}
}

func (s *State) poolImage() poolImage {
	pool := poolImage{Header: s.header, Jobs: s.jobs.Len(), Archived: s.archive.jobs.Len(), Garbage: s.garbage.All(), Fence: s.garbage.Fence}
	for _, hash := range s.tokens.Hashes() {
		pool.Tokens = append(pool.Tokens, AddToken{Hash: hash, Grant: s.tokens[hash]})
	}
	pool.Evidence = s.evidence.Copy()
	pool.Shares = s.shares.Accounts()
	for _, id := range s.requests.order {
		pool.Requests = append(pool.Requests, requestImage{id, s.requests.results[id]})
	}
	for _, t := range s.sites.tenures.Values() {
		pool.Tenures = append(pool.Tenures, t.tenureHeader)
		for _, m := range t.members.Values() {
			pool.Members = append(pool.Members, m.memberHeader)
		}
	}
	for _, l := range s.leases.byID {
		pool.Leases = append(pool.Leases, l.leaseHeader)
	}
	slices.SortFunc(pool.Leases, func(a, b leaseHeader) int { return cmp.Compare(a.ID, b.ID) })
	return pool
}

// Snapshot takes a view of the state, which copies its runs of tasks and the pointers to its recent records.
// The function that it returns writes the view out with all its pages, and may run beside Apply.
// Equal states give equal bytes.
func (s *State) Snapshot() func(io.Writer) error {
	v := s.view()
	return func(w io.Writer) (err error) {
		defer pages.Catch(&err)
		v := v.paged()
		return v.write(w, v.pages())
	}
}

// paged returns a view whose jobs have their Pages.
func (v *view) paged() *view {
	own := &view{pool: v.pool, jobs: slices.Clone(v.jobs), archived: slices.Clone(v.archived)}
	for i := range own.jobs {
		own.jobs[i].Pages = own.jobs[i].records.paged()
	}
	return own
}

// pages lists those of a paged view in the snapshot's order.
func (v *view) pages() (all []pages.Page) {
	add := func(records []recordPage) {
		for i := range records {
			all = append(all, records[i].page)
		}
	}
	for i := range v.jobs {
		add(v.jobs[i].Pages)
	}
	for _, a := range v.archived {
		all = append(all, a.image)
		add(a.Pages)
	}
	return all
}

// setPages is the reverse of pages. It replaces each list and archived job that would change.
func (v *view) setPages(all []pages.Page) {
	take := func(records []recordPage) (_ []recordPage, changed bool) {
		own := all[:len(records)]
		all = all[len(records):]
		if slices.EqualFunc(records, own, func(p recordPage, page pages.Page) bool { return p.page == page }) {
			return records, false
		}
		records = slices.Clone(records)
		for i := range records {
			records[i].page = own[i]
		}
		return records, true
	}
	for i := range v.jobs {
		v.jobs[i].Pages, _ = take(v.jobs[i].Pages)
	}
	for i, a := range v.archived {
		image := all[0]
		all = all[1:]
		if records, changed := take(a.Pages); changed || image != a.image {
			a = new(*a)
			a.image = image
			a.Pages = records
			v.archived[i] = a
		}
	}
}

// write writes a paged view, and then some pages.
func (v *view) write(w io.Writer, attached []pages.Page) error {
	buffer := bufio.NewWriterSize(w, 1<<16)
	if err := buffer.WriteByte(byte(v.pool.Header.Level)); err != nil {
		return err
	}
	encoder := codec.NewEncoder(buffer)
	if err := encoder.Encode(v.pool); err != nil {
		return err
	}
	if v.pool.Header.Level == 1 {
		return errors.Join(level1WriteJobs(encoder, v.jobs), buffer.Flush())
	}
	for i := range v.jobs {
		if err := encoder.Encode(&v.jobs[i].jobImage); err != nil {
			return err
		}
	}
	for _, a := range v.archived {
		if err := encoder.Encode(a); err != nil {
			return err
		}
	}
	for _, page := range attached {
		if err := pages.Write(buffer, page); err != nil {
			return err
		}
	}
	return buffer.Flush()
}
