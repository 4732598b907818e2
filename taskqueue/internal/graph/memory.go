package graph

import (
	"errors"
	"reflect"
	"strings"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// This file estimates the memory that a job takes. A few bytes of text can ask for millions of file names.

// These are in bytes, and lie somewhat above what was measured.
const (
	bytesPerJob  = 4096
	bytesPerStep = 3072
	bytesPerTask = 4
	// Tasks that wait for files become ready in any order, so they do not stay in long runs.
	bytesPerLinkedTask = 24
	// BytesPerGrownTask is for each task that a step gets while the job runs. The task that stands for them in the graph takes two.
	BytesPerGrownTask = 256
	// bytesPerEntry is for an entry of a map, or a variable in a template.
	bytesPerEntry = 80
	// bytesPerLink is for an entry of a table while that grows and is transposed.
	bytesPerLink = 16
)

// ErrTooLarge says that a job cannot be checked within an Allowance.
var ErrTooLarge = errors.New("the job takes too much to check")

// Allowance bounds the check of a job.
type Allowance struct {
	Bytes int64
	// Brief allows only a hundredth of the usual work.
	Brief bool
}

// CompileWithin is Compile, but gives up with ErrTooLarge before it takes more than is allowed.
func CompileWithin(job *api.Job, allowed Allowance) (*Graph, error) {
	c := newCompiler(strict)
	c.bytesLeft = allowed.Bytes
	if allowed.Brief {
		c.work /= 100
	}
	g, err := c.compile(job)
	if c.bytesLeft < 0 || (allowed.Brief && c.work.spent()) {
		return nil, ErrTooLarge
	}
	return g, err
}

// allocate counts memory that is about to be taken, and says whether it may be. If not, it spends all the work that is left.
func (c *compiler) allocate(bytes int) bool {
	c.bytesLeft -= int64(bytes)
	if c.bytesLeft < 0 {
		c.work = -1
	}
	return c.bytesLeft >= 0
}

// Bytes estimates what a replica holds for the job, but for the tasks that it gets while it runs.
func (g *Graph) Bytes() int64 { return g.bytes }

func (g *Graph) estimateBytes(job *api.Job) int64 {
	// The graph has a copy of the list of files.
	bytes := bytesPerJob + bytesBehind(reflect.ValueOf(job)) + len(job.Files)*bytesPerEntry + g.size*bytesPerTask
	if g.Gates() > 0 {
		bytes += g.size * bytesPerLinkedTask
	}
	for _, t := range []*table{&g.producers, &g.consumers, &g.needs, &g.feeds} {
		bytes += 4 * (cap(t.ends) + cap(t.values))
	}
	for i := range g.steps {
		s := &g.steps[i]
		bytes += bytesPerStep + (len(s.args)+len(s.env)+2*len(s.inputs)+2*len(s.outputs))*bytesPerEntry
		for _, in := range s.inputs {
			bytes += 4 * len(in.gates)
		}
		if s.Grows() {
			bytes += 2 * s.count * BytesPerGrownTask
		}
	}
	return int64(bytes)
}

// bytesBehind sums what a value points to.
func bytesBehind(value reflect.Value) (bytes int) {
	switch value.Kind() {
	case reflect.String:
		const roundedUp = 8
		return value.Len() + roundedUp + strings.Count(value.String(), "$")*bytesPerEntry
	case reflect.Pointer:
		if !value.IsNil() {
			return int(value.Type().Elem().Size()) + bytesBehind(value.Elem())
		}
	case reflect.Slice:
		bytes = value.Cap() * int(value.Type().Elem().Size())
		for i := range value.Len() {
			bytes += bytesBehind(value.Index(i))
		}
	case reflect.Map:
		for key, item := range value.Seq2() {
			bytes += bytesPerEntry + bytesBehind(key) + bytesBehind(item)
		}
	case reflect.Struct:
		for i := range value.NumField() {
			if field := value.Field(i); field.CanInterface() {
				bytes += bytesBehind(field)
			}
		}
	}
	return bytes
}
