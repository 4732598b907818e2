package cluster

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"

	"github.com/gaggle-sched/gaggle/taskqueue/internal/pages"
)

// Machine is the replicated state. Its methods are called one at a time.
type Machine interface {
	// Apply runs a committed command, which it may keep but not change. An error
	// stops the replica, because going on would let it differ from the others;
	// a command that is merely refused says so in its result.
	Apply(command []byte) (result []byte, err error)
	// Snapshot takes a cheap view. The function it returns serialises that view
	// while Apply goes on, and perhaps while another view is being serialised.
	Snapshot() func(io.Writer) error
	// Save is Snapshot for the replica's own disk.
	Save() Saver
	// SaveDue says whether the machine would gain much from a Save. It may be called at any time.
	SaveDue() bool
	// Load replaces the whole state: by what a Saver wrote and returned, or with no pages by a whole snapshot.
	Load(r io.Reader, kept []pages.Page, store pages.Store) error
}

// Saver writes a view, but for the pages that it has put in the store and returns.
// Those pages, written after it in order, make it a whole snapshot.
type Saver func(io.Writer, pages.Store) ([]pages.Page, error)

const (
	// MaxCommandBytes leaves room around a job of 64 MiB.
	MaxCommandBytes = 80 << 20
	// pieceBytes is the most of a command that goes into one log entry.
	pieceBytes = 1 << 20
)

// An entry's first byte says what follows.
const (
	wholeEntry = 1 // a command
	pieceEntry = 2 // a pieceHead and a piece of a command
)

type pieceHead struct {
	Command       uint64 // a random name
	Offset, Total uint32
}

// assembly is a large command of which some pieces are applied. A leader sends
// one such command at a time, so one assembly is enough.
type assembly struct {
	term, command uint64
	total         uint32
	data          []byte
}

// outcome is what the proposer of an entry learns.
type outcome struct {
	result []byte
	err    error
}

// fsm stands between Raft and the machine, and puts large commands together.
type fsm struct {
	halt    *halt
	pages   *pageStore
	applied atomic.Uint64 // the last command entry that the machine has seen

	mu      sync.Mutex
	machine Machine
	partial assembly
}

func (f *fsm) Apply(entry *raft.Log) any {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.halt.cause() == nil {
		done, err := f.apply(entry)
		if err == nil {
			f.applied.Store(entry.Index)
			return done
		}
		f.halt.fail(fmt.Errorf("cannot apply log entry %d: %w; if a later gaggle wrote it, upgrade this replica", entry.Index, err))
	}
	return outcome{err: fmt.Errorf("%w: %w", ErrOutcomeUnknown, f.halt.cause())}
}

func (f *fsm) apply(entry *raft.Log) (outcome, error) {
	if entry.Term != f.partial.term {
		f.partial = assembly{}
	}
	if len(entry.Data) == 0 {
		return outcome{}, errors.New("it is empty")
	}
	switch kind := entry.Data[0]; kind {
	case wholeEntry:
		return f.run(entry.Data[1:])
	case pieceEntry:
		return f.addPiece(entry.Term, entry.Data[1:])
	default:
		return outcome{}, fmt.Errorf("its kind %d is unknown", kind)
	}
}

// addPiece adds to the large command under way, and runs it once it is whole.
func (f *fsm) addPiece(term uint64, piece []byte) (outcome, error) {
	var head pieceHead
	n, err := binary.Decode(piece, binary.BigEndian, &head)
	if err != nil || head.Total > MaxCommandBytes {
		return outcome{}, errors.New("it is no piece of a command that this gaggle accepts")
	}
	if head.Offset == 0 {
		f.partial = assembly{term: term, command: head.Command, total: head.Total, data: make([]byte, 0, head.Total)}
	}
	if head.Command != f.partial.command || int(head.Offset) != len(f.partial.data) {
		return outcome{err: fmt.Errorf("%w: an election interrupted a large command", ErrNotLeader)}, nil
	}
	f.partial.data = append(f.partial.data, piece[n:]...)
	if len(f.partial.data) < int(f.partial.total) {
		return outcome{}, nil
	}
	command := f.partial.data
	f.partial = assembly{}
	return f.run(command)
}

func (f *fsm) run(command []byte) (outcome, error) {
	result, err := f.machine.Apply(command)
	return outcome{result: result}, err
}

// StoreConfiguration exists so that Raft counts a change of members as applied,
// and will take a snapshot after one.
func (*fsm) StoreConfiguration(uint64, raft.Configuration) {}

func (f *fsm) Snapshot() (raft.FSMSnapshot, error) { return f.view() }

func (f *fsm) view() (view, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	// A stopped machine has skipped entries that Raft counts as applied.
	if err := f.halt.cause(); err != nil {
		return view{}, err
	}
	return view{partial: f.partial, machine: f.machine.Save(), store: f.pages}, nil
}

func (f *fsm) Restore(snapshot io.ReadCloser) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.halt.cause(); err != nil {
		return err
	}
	var source io.Reader = snapshot
	var kept []pages.Page
	if wrapper, ok := snapshot.(raft.ReadCloserWrapper); ok {
		snapshot = wrapper.WrappedReadCloser()
	}
	if own, ok := snapshot.(*openedSnapshot); ok {
		source = own.withoutPages
		kept = own.pages
	}
	err := f.restore(bufio.NewReaderSize(source, 256<<10), kept)
	if err != nil {
		err = fmt.Errorf("cannot load the snapshot: %w", err)
		f.halt.fail(err)
	}
	return err
}

func (f *fsm) restore(snapshot io.Reader, kept []pages.Page) error {
	var head viewHead
	if err := binary.Read(snapshot, binary.BigEndian, &head); err != nil {
		return err
	}
	if head.Offset > head.Total || head.Total > MaxCommandBytes {
		return errors.New("it holds a larger command than this gaggle accepts")
	}
	f.partial = assembly{term: head.Term, command: head.Command, total: head.Total, data: make([]byte, head.Offset, head.Total)}
	if _, err := io.ReadFull(snapshot, f.partial.data); err != nil {
		return err
	}
	return f.machine.Load(snapshot, kept, lenientStore{f.pages})
}

// view is a snapshot not yet written: a viewHead, the pieces so far, and then
// the machine's own bytes.
type view struct {
	partial assembly
	machine Saver
	store   pages.Store
}

type viewHead struct {
	Term, Command uint64
	Offset, Total uint32
}

func (v view) Persist(sink raft.SnapshotSink) error {
	head := viewHead{v.partial.term, v.partial.command, uint32(len(v.partial.data)), v.partial.total}
	if err := binary.Write(sink, binary.BigEndian, head); err != nil {
		return err
	}
	if _, err := sink.Write(v.partial.data); err != nil {
		return err
	}
	kept, err := v.machine(sink, v.store)
	if own, ok := sink.(*snapshotSink); ok {
		own.pages = kept
	}
	return err
}

func (view) Release() {}
