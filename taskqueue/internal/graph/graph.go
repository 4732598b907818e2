// Package graph checks a job and works out which of its tasks waits for which.
//
// It is pure and deterministic, and its work is bounded whatever the job holds,
// so the queue's state machine can run it on what users submit. Tasks are
// numbered from 0 through the whole job, step after step.
//
// A gate is one distinct expanded input that declared outputs of other steps can
// match. It opens when all its producers are done. So a thousand consumers of
// what a thousand producers make cost two thousand entries, not a million.
package graph

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/zeebo/xxh3"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Graph is a checked job. It never changes, and callers must change neither the
// slices that it returns nor the job that it was made from.
type Graph struct {
	steps  []step
	given  []api.Step // as submitted, where steps has outlines
	byName map[string]int
	size   int
	shape  uint64
	bytes  int64
	files  []api.File // sorted by name
	// environment is the submitter's, or nil. It is not among files, so no input matches it.
	environment *api.File
	// isLate says that this is the graph of one task of a growing step, whose files are a producer's.
	isLate bool

	producers, consumers table // by gate
	needs, feeds         table // by task
}

// Error says what is wrong with a job, and where.
type Error struct {
	Step    int    // -1 for the job as a whole
	Key     string // the job file's key, or empty for the whole step
	Item    int    // the position in that key's list, or -1
	Message string // complete without the other fields
}

func (e *Error) Error() string { return e.Message }

func jobError(key string, item int, format string, args ...any) *Error {
	return &Error{Step: -1, Key: key, Item: item, Message: fmt.Sprintf(format, args...)}
}

// Compile checks a job. Its error is an *Error.
func Compile(job *api.Job) (*Graph, error) { return compile(job, strict) }

// Load is Compile for a job that a queue has accepted already. It checks
// no rule or limit, since those may have become stricter since then.
func Load(job *api.Job) (*Graph, error) { return compile(job, stored) }

// LoadShaped is Load for a job whose Shape is on record, and fails if it has another. If no task
// waits for another's files, the shape shows that, and no task's file names need to be worked out.
func LoadShaped(job *api.Job, shape uint64) (*Graph, error) {
	c := newCompiler(stored)
	if c.parse(job) == nil {
		c.shape = c.hashShape()
		if c.shape == shape {
			c.bytes = c.estimateBytes(job)
			return c.Graph, nil
		}
	}
	g, err := Load(job)
	if err == nil && g.shape != shape {
		return nil, errors.New("its tasks depend on one another in another way than when it was submitted")
	}
	return g, err
}

// Draft is Compile for a job that is still being put together: files need no
// CID, and an input may be missing.
func Draft(job *api.Job) (*Graph, error) { return compile(job, draft) }

// Upload is an expanded input to look for among the user's own files.
type Upload struct {
	Step, Item int    // the first input that asks for it
	Name       string // as spelled, which may also be the name of a real file
	Glob       string // the doublestar pattern, if the input is one
	Optional   bool   // a task may make it instead
	InPlace    bool   // it must exist, but is not to be sent
}

// Uploads lists the inputs of a job without Files that no step is sure to make.
func Uploads(job *api.Job) ([]Upload, error) {
	if !slices.ContainsFunc(job.Steps, func(s api.Step) bool { return len(s.Inputs) > 0 }) {
		return nil, nil
	}
	c := newCompiler(survey)
	if err := c.run(job); err != nil {
		return nil, err
	}
	return c.uploads, nil
}

type mode int

const (
	strict   mode = iota // a job that is being submitted
	draft                // one that may lack its files
	survey               // one whose inputs are being listed
	stored               // one that was accepted earlier
	lateTask             // one task of a stored job's growing step: only its file names are new
)

// checksRules says whether the job's settings must meet today's rules.
func (m mode) checksRules() bool { return m != stored && m != lateTask }

// checksNames says whether its expanded file names must.
func (m mode) checksNames() bool { return m != stored }

// needsFiles says whether each input must be there, with its CID.
func (m mode) needsFiles() bool { return m == strict || m == lateTask }

// compiler holds what is needed only while a Graph is built.
type compiler struct {
	*Graph
	mode        mode
	work        budget
	bytesLeft   int64 // see allocate
	textBytes   int
	expressions map[string]bool // those known to be good
	outputs     outputIndex
	shared      map[string]int32 // the gate of each input that is the same for every step
	scratch     []int32
	uploads     []Upload
	asked       map[string]int // positions in uploads
}

func newCompiler(m mode) *compiler {
	c := &compiler{
		Graph: &Graph{byName: map[string]int{}, isLate: m == lateTask}, mode: m, work: maxCompileWork, bytesLeft: math.MaxInt64,
		expressions: map[string]bool{}, shared: map[string]int32{}, asked: map[string]int{},
	}
	if m == stored {
		c.work = math.MaxInt64
	}
	return c
}

// limit returns a limit on the job's size. A stored job has none but that of the tables' indexes.
func (c *compiler) limit(usual int) int {
	if c.mode == stored {
		return math.MaxInt32
	}
	return usual
}

func compile(job *api.Job, m mode) (*Graph, error) { return newCompiler(m).compile(job) }

func (c *compiler) compile(job *api.Job) (*Graph, error) {
	if err := c.run(job); err != nil {
		return nil, err
	}
	if c.mode.checksRules() {
		if err := c.refuseCycles(); err != nil {
			return nil, err
		}
		if err := c.checkGrowth(); err != nil {
			return nil, err
		}
	}
	c.consumers = c.needs.transpose()
	c.feeds = c.producers.transpose()
	if c.mode != lateTask {
		c.shape = c.hashShape()
		c.bytes = c.estimateBytes(job)
	}
	return c.Graph, nil
}

func (c *compiler) parse(job *api.Job) *Error {
	c.given = job.Steps
	job, err := c.outline(job)
	if err != nil {
		return err
	}
	return c.parseJob(job)
}

func (c *compiler) run(job *api.Job) *Error {
	if err := c.parse(job); err != nil {
		return err
	}
	if err := c.declareOutputs(); err != nil {
		return err
	}
	for i := range c.steps {
		if err := c.linkInputs(&c.steps[i]); err != nil {
			return err
		}
	}
	return nil
}

// Size is the number of tasks.
func (g *Graph) Size() int { return g.size }

// Shape is a hash of which task waits for which. A log names tasks by number, so it
// keeps its meaning only in a gaggle that gives its jobs the same shapes.
func (g *Graph) Shape() uint64 { return g.shape }

func (g *Graph) hashShape() uint64 {
	sum := xxh3.New()
	var buffer []byte
	write := func(numbers ...int32) {
		for part := range slices.Chunk(numbers, 4096) {
			buffer = buffer[:0]
			for _, n := range part {
				buffer = binary.LittleEndian.AppendUint32(buffer, uint32(n))
			}
			_, _ = sum.Write(buffer) // a hash takes everything
		}
	}
	for i := range g.steps {
		write(int32(g.steps[i].count), int32(len(g.steps[i].after)))
		for _, before := range g.steps[i].after {
			write(int32(before))
		}
	}
	for _, t := range []*table{&g.producers, &g.needs} {
		write(t.ends...)
		write(t.values...)
	}
	return sum.Sum64()
}

// Span gives a step's first task and its number of tasks.
func (g *Graph) Span(step int) (first, count int) { return g.steps[step].first, g.steps[step].count }

// StepOf gives the step that a task belongs to.
func (g *Graph) StepOf(task int) int {
	return sort.Search(len(g.steps), func(i int) bool { return g.steps[i].first > task }) - 1
}

// Step finds a step by name.
func (g *Graph) Step(name string) (int, bool) {
	i, ok := g.byName[name]
	return i, ok
}

// After lists, in ascending order, the steps that must be wholly done first.
func (g *Graph) After(step int) []int { return g.steps[step].after }

// Gates is the number of gates.
func (g *Graph) Gates() int { return g.producers.rows() }

// Producers lists the tasks that must be done for a gate to open.
func (g *Graph) Producers(gate int32) []int32 { return g.producers.row(int(gate)) }

// Consumers lists the tasks that wait for a gate.
func (g *Graph) Consumers(gate int32) []int32 { return g.consumers.row(int(gate)) }

// Needs lists the gates that a task waits for.
func (g *Graph) Needs(task int) []int32 { return g.needs.row(task) }

// Feeds lists the gates that a task is a producer of.
func (g *Graph) Feeds(task int) []int32 { return g.feeds.row(task) }

// budget counts work, in units of about ten nanoseconds. It counts steps and
// not time, so that every replica gives up at the same point.
type budget int64

const (
	maxCompileWork budget = 1_000_000_000
	maxTaskWork    budget = 200_000_000
	// maxWatchWork decides which tasks a replay makes, so only a new level may change it.
	maxWatchWork budget = 200_000_000
)

var errTooMuchWork = errors.New("too many file names to compare: split the job, " +
	"or start each glob with text that sets its files apart, as in $sample/*.dat")

func (b *budget) spend(units int) { *b -= budget(units) }
func (b *budget) spent() bool     { return *b < 0 }
