package state

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"
	"unique"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/codec"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/garbage"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/fairshare"
)

// A snapshot is the level's number, then a sequence of CBOR values: a
// poolImage, and for each job a jobImage followed by its records in blocks.
const recordsPerBlock = 4096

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
}

type requestImage struct {
	ID     string `cbor:"ID"`
	Result Result `cbor:"Result"`
}

type jobImage struct {
	Header   jobHeader    `cbor:"Header"`
	Spec     *api.Job     `cbor:"Spec"`
	Steps    []stepHeader `cbor:"Steps"`
	Phases   []phase      `cbor:"Phases"`
	Children []child      `cbor:"Children"`
	Holds    []byte       `cbor:"Holds,omitempty" level:"2"`

	records []*record
}

// Snapshot takes a view of the state, which copies each task's phase and the pointer to its record.
// The function that it returns writes the view out, and may run beside Apply.
// Equal states give equal bytes.
func (s *State) Snapshot() func(io.Writer) error {
	pool := s.poolImage()
	var jobs []jobImage
	for _, j := range s.jobs.Values() {
		image := jobImage{Header: j.jobHeader, Spec: j.spec, Phases: slices.Clone(j.phases), Children: slices.Clone(j.growth.children), records: slices.Clone(j.records)}
		image.Holds = slices.Clone(j.holds)
		image.Header.Usage = slices.Clone(j.Usage)
		image.Header.Suspects = slices.Clone(j.Suspects)
		for _, st := range j.steps {
			image.Steps = append(image.Steps, st.stepHeader)
		}
		jobs = append(jobs, image)
	}
	return func(w io.Writer) error {
		buffer := bufio.NewWriterSize(w, 1<<16)
		if err := buffer.WriteByte(byte(pool.Header.Level)); err != nil {
			return err
		}
		encoder := codec.NewEncoder(buffer)
		if err := encoder.Encode(pool); err != nil {
			return err
		}
		for _, image := range jobs {
			if err := encoder.Encode(image); err != nil {
				return err
			}
			for block := range slices.Chunk(image.records, recordsPerBlock) {
				if err := encoder.Encode(block); err != nil {
					return err
				}
			}
		}
		return buffer.Flush()
	}
}

func (s *State) poolImage() poolImage {
	pool := poolImage{Header: s.header, Jobs: s.jobs.Len(), Garbage: s.garbage.All(), Fence: s.garbage.Fence}
	for _, hash := range s.tokens.Hashes() {
		pool.Tokens = append(pool.Tokens, AddToken{Hash: hash, Grant: s.tokens[hash]})
	}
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

// Restore reads a snapshot.
func Restore(r io.Reader) (*State, error) {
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
	for range pool.Jobs {
		if err := s.restoreJob(decoder); err != nil {
			return nil, fmt.Errorf("reading a job from the snapshot: %w", err)
		}
	}
	if err := s.restorePool(&pool); err != nil {
		return nil, fmt.Errorf("the snapshot is damaged: %w", err)
	}
	return s, nil
}

func (s *State) restoreJob(decoder *cbor.Decoder) error {
	image := jobImage{Spec: new(api.Job)}
	if err := decoder.Decode(&image); err != nil {
		return err
	}
	if image.Spec == nil {
		return fmt.Errorf("job %d has no steps", image.Header.ID)
	}
	g, err := loadGraph(image.Spec, image.Header.Shape)
	if err != nil {
		return fmt.Errorf("job %d: %w", image.Header.ID, err)
	}
	if len(image.Phases) != g.Size()+len(image.Children) || len(image.Steps) != len(image.Spec.Steps) {
		return fmt.Errorf("job %d does not have the tasks that its steps describe", image.Header.ID)
	}
	j := s.addJob(image.Header, image.Spec, g)
	j.phases = image.Phases
	j.growth.children = image.Children
	j.records = make([]*record, len(image.Phases))
	j.holds = image.Holds
	for i, c := range j.growth.children {
		hasIndex := c.Index >= 0 && int(c.Index) < len(image.Children)
		if !j.isParent(c.Parent) || !hasIndex || !j.hasTask(c.Producer) {
			return fmt.Errorf("job %d has a task that belongs to no step", j.ID)
		}
		j.growth.register(int32(g.Size() + i))
	}
	for i, st := range j.steps {
		st.stepHeader = image.Steps[i]
	}
	for place := range slices.Chunk(j.records, recordsPerBlock) {
		var block []*record
		if err := decoder.Decode(&block); err != nil {
			return err
		}
		copy(place, block)
	}
	for task, r := range j.records {
		p := j.phases[task]
		needsRecord := p == failed || (p == done && !j.isParent(int32(task)))
		if p >= phases || (needsRecord && r == nil) {
			return fmt.Errorf("task %s has no valid record", j.taskID(int32(task)))
		}
		if r != nil {
			r.shareStrings()
		}
	}
	j.rebuild()
	return nil
}

// shareStrings replaces the strings that many decoded records repeat by one copy of each.
func (r *record) shareStrings() {
	for i := range r.History {
		a := &r.History[i]
		a.End = unique.Make(a.End).Value()
		a.Site = unique.Make(a.Site).Value()
		a.Pilot = unique.Make(a.Pilot).Value()
		a.Host = unique.Make(a.Host).Value()
	}
}

func (s *State) restorePool(pool *poolImage) error {
	s.garbage.Apply(&garbage.Change{Add: pool.Garbage, Raise: pool.Fence})
	for _, token := range pool.Tokens {
		s.tokens[token.Hash] = token.Grant
	}
	for _, identity := range s.Identities {
		s.identities.Add(identity)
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
