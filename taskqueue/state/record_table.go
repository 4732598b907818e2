package state

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"iter"
	"slices"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
	"github.com/gaggle-sched/gaggle/taskqueue/state/internal/runs"
)

// A page holds the records of some neighbouring tasks. It lies within one block of
// blockTasks numbers, and ends early with the record that brings it to pageFiles files.
const (
	blockTasks = 256
	pageFiles  = 4096
)

// recordTable holds a job's records. Where a record is differs between replicas, and has no effect on what the state does.
type recordTable struct {
	// recent holds the records that have been replaced since the pages were made.
	recent runs.Map[*record]
	// stored is in the order of the tasks. It is replaced as a whole, so that views can share it.
	stored []recordPage
}

// removedRecord stands in recent for a record that its task no longer has.
var removedRecord = new(record)

// recordPage is a page with what a reader needs to know in order to pass it over.
type recordPage struct {
	First int32 `cbor:"1,keyasint,omitempty"`
	End   int32 `cbor:"2,keyasint"`
	// HasFiles says that its records refer to stored files, and HasOutside that some are in outside storage.
	HasFiles   bool `cbor:"3,keyasint,omitempty"`
	HasOutside bool `cbor:"4,keyasint,omitempty"`
	// Latest is when the last of its attempts ended.
	Latest int64 `cbor:"5,keyasint,omitempty"`

	page pages.Page
}

// record returns nil for a task that has none.
func (j *job) record(task int32) *record {
	if !j.recorded.Has(task) {
		return nil
	}
	return j.records.get(task)
}

// setRecord gives some tasks one record, or none if it is nil.
func (j *job) setRecord(tasks runs.Range, r *record) {
	j.state.unsaved += tasks.Len()
	if r == nil {
		j.recorded.Remove(tasks)
	} else {
		j.recorded.Add(tasks)
	}
	j.records.recent.Set(tasks, cmp.Or(r, removedRecord))
}

// byRecord cuts a range into parts. It yields each task that has a record by itself, with true, and the others in runs.
func (j *job) byRecord(tasks runs.Range) iter.Seq2[runs.Range, bool] {
	return func(yield func(runs.Range, bool) bool) {
		for run, recorded := range j.recorded.In(tasks) {
			if !recorded && !yield(run, false) {
				return
			}
			for task := run.First; recorded && task < run.End; task++ {
				if !yield(runs.One(task), true) {
					return
				}
			}
		}
	}
}

func (t *recordTable) get(task int32) *record {
	if r := t.recent.Get(task); r == removedRecord {
		return nil
	} else if r != nil {
		return r
	}
	i := t.pageAfter(task)
	if i == len(t.stored) || t.stored[i].First > task {
		return nil
	}
	p := &t.stored[i]
	return decodeRecord(p.recordBytes(p.read(), task))
}

// pageAfter returns the position of the first page that ends after a task.
func (t *recordTable) pageAfter(task int32) int {
	i, _ := slices.BinarySearchFunc(t.stored, task+1, func(p recordPage, end int32) int { return cmp.Compare(p.End, end) })
	return i
}

// view returns a copy that may be read beside Apply.
func (t *recordTable) view() *recordTable {
	return &recordTable{recent: t.recent.Clone(), stored: t.stored}
}

// all yields the recent records and then the stored ones, each from the last task backwards.
// For each page it asks open for the bytes, which are nil if the page is to be passed over.
// It decodes only those stored records that mention a text.
func (t *recordTable) all(open func(*recordPage) []byte, mention []byte) iter.Seq2[int32, *record] {
	return func(yield func(int32, *record) bool) {
		for run, r := range t.recent.Backward() {
			for task := run.End - 1; r != removedRecord && task >= run.First; task-- {
				if !yield(task, r) {
					return
				}
			}
		}
		for i := range slices.Backward(t.stored) {
			p := &t.stored[i]
			data := open(p)
			for task := p.End - 1; data != nil && task >= p.First; task-- {
				encoded := p.recordBytes(data, task)
				if !bytes.Contains(encoded, mention) || t.recent.Get(task) != nil {
					continue
				}
				if r := decodeRecord(encoded); r != nil && !yield(task, r) {
					return
				}
			}
		}
	}
}

// paged returns pages that hold all the records. The new ones among them take their
// bytes from the table when they are read, so the table must not change.
func (t *recordTable) paged() (all []recordPage) {
	if t.recent.End() == 0 {
		return t.stored
	}
	var end int32 // the tasks before it are dealt with
	for run := range t.recent.All() {
		for first := max(end, run.First-run.First%blockTasks); first < run.End; first = end {
			all = append(all, t.stored[t.pageAfter(end):t.pageAfter(first)]...)
			end = first + blockTasks
			all = t.appendBlock(all, runs.Range{First: first, End: end})
		}
	}
	return append(all, t.stored[t.pageAfter(end):]...)
}

func (t *recordTable) appendBlock(all []recordPage, block runs.Range) []recordPage {
	files := pageFiles // so that the first record starts a page
	start := len(all)
	for task := range block.All() {
		r := t.get(task)
		if r == nil {
			continue
		}
		if files >= pageFiles {
			all = append(all, recordPage{First: task})
			files = 0
		}
		files += len(r.Outputs) + len(r.Checkpoint)
		p := &all[len(all)-1]
		p.End = task + 1
		r.eachFile(func(file api.File) {
			p.HasFiles = true
			p.HasOutside = p.HasOutside || file.Store != ""
		})
		for i := range r.History {
			p.Latest = max(p.Latest, r.History[i].Finished)
		}
	}
	for i := start; i < len(all); i++ {
		all[i].page = unwrittenPage{t, runs.Range{First: all[i].First, End: all[i].End}}
	}
	return all
}

// adopt takes the pages that were made from a view, and forgets the recent records that they hold.
func (t *recordTable) adopt(view *recordTable, stored []recordPage) {
	var recent runs.Map[*record]
	for run, r := range t.recent.All() {
		for part, viewed := range view.recent.In(run) {
			if viewed != r {
				recent.Set(part, r)
			}
		}
	}
	t.recent = recent
	t.stored = stored
}

// unwrittenPage is a page whose records are still in a table.
type unwrittenPage struct {
	table *recordTable
	tasks runs.Range
}

// A page starts with an offset for each task, at which its record ends. The records follow.
// That of a task with no record is empty.
const (
	offsetBytes      = 4
	usualRecordBytes = 128
)

func (p unwrittenPage) Read() (data []byte, err error) {
	defer pages.Catch(&err)
	data = make([]byte, offsetBytes*p.tasks.Len(), usualRecordBytes*p.tasks.Len())
	for task := range p.tasks.All() {
		if r := p.table.get(task); r != nil {
			if data, err = appendRecord(data, r); err != nil {
				return nil, err
			}
		}
		binary.LittleEndian.PutUint32(data[offsetBytes*(task-p.tasks.First):], uint32(len(data)))
	}
	return data, nil
}

func (p *recordPage) read() []byte {
	data, err := p.page.Read()
	pages.Must(err)
	return data
}

var errBadPage = errors.New("a page of tasks' records is malformed")

// recordBytes returns one task's part of the page's bytes.
func (p *recordPage) recordBytes(data []byte, task int32) []byte {
	start := offsetBytes * int(p.End-p.First)
	if len(data) < start {
		pages.Must(errBadPage)
	}
	at := offsetBytes * int(task-p.First)
	if at > 0 {
		start = int(binary.LittleEndian.Uint32(data[at-offsetBytes:]))
	}
	end := int(binary.LittleEndian.Uint32(data[at:]))
	if start > end || end > len(data) {
		pages.Must(errBadPage)
	}
	return data[start:end]
}
