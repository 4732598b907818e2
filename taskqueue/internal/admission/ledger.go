package admission

import (
	"sync"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/state"
)

// countsPerTime keeps counting, which reads every job, to a small part of the time.
const countsPerTime = 50

// Ledger is a leader's account of what the users' jobs take. It includes the jobs on their way into the log.
type Ledger struct {
	// Count sums the state's jobs by owner.
	Count func() map[string]state.Holding

	// entering is held for reading by each job on its way into the log, and for writing while the state is counted.
	entering sync.RWMutex

	mu       sync.Mutex
	holdings map[string]state.Holding // nil before the first count
	all      state.Holding
	// The last count stands until goodUntil. A job that enters ends that.
	goodUntil time.Time
}

// Check refuses a job, given what its owner and all users hold.
type Check func(own, all state.Holding) error

// Admit calls enter, which is to put a job in the log, unless check refuses the job.
// Jobs enter side by side. One that seems not to fit waits for those, and is judged by a new count.
func (l *Ledger) Admit(owner string, job state.Holding, check Check, enter func()) error {
	if l.admitAtOnce(owner, job, check, enter) {
		return nil
	}
	l.entering.Lock()
	defer l.entering.Unlock()
	l.recount()
	l.mu.Lock()
	err := l.add(owner, job, check)
	l.mu.Unlock()
	if err == nil {
		enter()
	}
	return err
}

func (l *Ledger) admitAtOnce(owner string, job state.Holding, check Check, enter func()) bool {
	l.entering.RLock()
	defer l.entering.RUnlock()
	l.mu.Lock()
	fits := l.holdings != nil && l.add(owner, job, check) == nil
	l.mu.Unlock()
	if fits {
		enter()
	}
	return fits
}

func (l *Ledger) add(owner string, job state.Holding, check Check) error {
	if err := check(l.holdings[owner], l.all); err != nil {
		return err
	}
	l.holdings[owner] = l.holdings[owner].Plus(job)
	l.all = l.all.Plus(job)
	l.goodUntil = time.Time{}
	return nil
}

// Read counts the state afresh, and shows the result to look.
func (l *Ledger) Read(look func(byOwner map[string]state.Holding, all state.Holding)) {
	l.entering.Lock()
	defer l.entering.Unlock()
	l.recount()
	look(l.holdings, l.all)
}

func (l *Ledger) recount() {
	start := time.Now()
	if start.Before(l.goodUntil) {
		return
	}
	l.holdings = l.Count()
	l.all = state.Holding{}
	for _, h := range l.holdings {
		l.all = l.all.Plus(h)
	}
	// A count of a few jobs is always repeated, so that what a user has just cancelled is gone from it.
	if len(l.holdings) > 0 && time.Since(start) > 5*time.Millisecond {
		l.goodUntil = start.Add(min(countsPerTime*time.Since(start), time.Second))
	}
}
