package matcher

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// matrix is the paper's algorithm at its plainest: every task against every pilot, each time.
type matrix struct {
	classes map[api.ClassID]api.Class
	pilots  []api.PilotID // in order of joining
	free    map[api.PilotID]Resources
	bids    map[string]Bid
	tasks   []Task
	turns   map[string][]float64
}

func classKey(p api.PilotID, c api.ClassID) string { return fmt.Sprint(p, "class", c) }
func taskKey(p api.PilotID, t api.LeaseID) string  { return fmt.Sprint(p, "task", t) }

func (m *matrix) held(t api.LeaseID) bool {
	return slices.ContainsFunc(m.pilots, func(p api.PilotID) bool { _, ok := m.bids[taskKey(p, t)]; return ok })
}

func (m *matrix) remove(id api.LeaseID) {
	i := slices.IndexFunc(m.tasks, func(t Task) bool { return t.ID == id })
	owner := m.classes[m.tasks[i].Class].Owner
	slices.Sort(m.turns[owner])
	m.turns[owner], m.tasks = m.turns[owner][1:], slices.Delete(m.tasks, i, i+1)
}

func (m *matrix) assign() (made []Assignment) {
	for {
		var best []float64
		var choice Assignment
		var needs Resources
		for _, t := range m.tasks {
			class := m.classes[t.Class]
			for serial, p := range m.pilots {
				general := m.bids[classKey(p, t.Class)]
				bid, local := m.bids[taskKey(p, t.ID)]
				near := heldHere
				if !local {
					if bid, near = general, heldNowhere; m.held(t.ID) {
						near = heldElsewhere
					}
				}
				if bid.Verdict != Accepts || general.Verdict == Declines || (t.Closed && !local) || !m.free[p].Covers(Taken(class.Needs)) {
					continue
				}
				key := []float64{slices.Min(m.turns[class.Owner]), float64(class.Owner[0]), -float64(t.Priority), -bid.Rank, float64(near), float64(t.ID), float64(serial)}
				if best == nil || slices.CompareFunc(key, best, cmp.Compare) < 0 {
					best, choice, needs = key, Assignment{Task: t.ID, Pilot: p, Rank: bid.Rank}, Taken(class.Needs)
				}
			}
		}
		if best == nil {
			return made
		}
		made = append(made, choice)
		m.free[choice.Pilot] = m.free[choice.Pilot].Minus(needs)
		m.remove(choice.Task)
	}
}

func TestAssignAgreesWithTheNaiveMatrix(t *testing.T) {
	assigned := 0
	rapid.Check(t, func(t *rapid.T) {
		b := NewBoard()
		m := &matrix{classes: map[api.ClassID]api.Class{}, free: map[api.PilotID]Resources{}, bids: map[string]Bid{}, turns: map[string][]float64{}}
		small := func(most int) int { return rapid.IntRange(0, most).Draw(t, "n") }
		drawBid := func() Bid {
			return Bid{Verdict: []Verdict{Accepts, Accepts, Accepts, Declines, AcceptsLocal}[small(4)], Rank: float64(small(3) - 1)}
		}
		classes := 1 + small(3)
		for id := range api.ClassID(classes) {
			c := api.Class{ID: id, Owner: "ab"[small(1):][:1], Needs: api.Needs{Cpus: 1 + small(1), MemoryBytes: int64(small(2)), GPUs: small(3) / 3}}
			m.classes[id] = c
			b.AddClass(&c)
		}
		var running []Assignment
		taken := map[api.LeaseID]Resources{}
		next := 0
		somePilot := func() api.PilotID { return m.pilots[small(len(m.pilots)-1)] }
		for range 1 + small(80) {
			next++
			switch op := small(11); {
			case op == 0 || len(m.pilots) == 0:
				id, total := api.PilotID(fmt.Sprint("p", next)), Resources{Cpus: 1 + small(3), MemoryBytes: int64(small(5)), GPUs: small(1)}
				m.pilots, m.free[id] = append(m.pilots, id), total
				b.AddPilot(id, total)
				for c := range api.ClassID(classes) {
					m.bids[classKey(id, c)] = drawBid()
					b.SetBid(id, c, m.bids[classKey(id, c)])
				}
			case op <= 4 || len(m.tasks) == 0:
				task := Task{ID: api.LeaseID(next), Class: api.ClassID(small(classes - 1)), Priority: small(1), Turn: float64(small(5)), Closed: small(4) == 4}
				class := m.classes[task.Class]
				m.tasks, m.turns[class.Owner], taken[task.ID] = append(m.tasks, task), append(m.turns[class.Owner], task.Turn), Taken(class.Needs)
				b.Add(task)
			case op <= 6:
				p, task := somePilot(), m.tasks[small(len(m.tasks)-1)].ID
				if _, ok := m.bids[taskKey(p, task)]; !ok {
					m.bids[taskKey(p, task)] = drawBid()
					b.SetLocalBid(p, task, m.bids[taskKey(p, task)])
				}
			case op == 7 && len(running) > 0:
				a := running[0]
				running, m.free[a.Pilot] = running[1:], m.free[a.Pilot].Plus(taken[a.Task])
				b.Free(a.Pilot, taken[a.Task])
			case op == 8:
				task := &m.tasks[small(len(m.tasks)-1)]
				if task.Closed {
					task.Closed = false
					b.Open(task.ID)
				} else {
					b.Remove(task.ID)
					m.remove(task.ID)
				}
			case op == 9 && len(m.pilots) > 2:
				p := somePilot()
				m.pilots = slices.DeleteFunc(m.pilots, func(other api.PilotID) bool { return other == p })
				b.RemovePilot(p)
			default:
				got, want := b.Assign(), m.assign()
				if !slices.Equal(got, want) {
					t.Fatalf("assigned %v, want %v", got, want)
				}
				running, assigned = append(running, got...), assigned+len(got)
			}
		}
	})
	if assigned < 100 {
		t.Errorf("only %d assignments were compared", assigned)
	}
}

// crowded returns a board with one pilot that bids on every class.
func crowded(total Resources, needs ...api.Needs) *Board {
	b := NewBoard()
	b.AddPilot("p", total)
	for i, n := range needs {
		b.AddClass(&api.Class{ID: api.ClassID(i), Needs: n})
		b.SetBid("p", api.ClassID(i), Bid{Verdict: Accepts})
	}
	return b
}

func TestSmallTasksDoNotStarveAWideOne(t *testing.T) {
	one := Resources{Cpus: 1}
	b := crowded(Resources{Cpus: 4}, api.Needs{Cpus: 1}, api.Needs{Cpus: 4})
	for range 4 {
		b.Take("p", one)
	}
	b.Add(Task{ID: 1, Class: 1})
	for id := range api.LeaseID(10) {
		b.Add(Task{ID: 2 + id, Class: 0})
	}
	var got []Assignment
	for range 4 {
		b.Free("p", one)
		b.SaveRoom()
		got = append(got, b.Assign()...)
	}
	if want := []Assignment{{Task: 1, Pilot: "p"}}; !slices.Equal(got, want) {
		t.Errorf("assigned %v, want only the wide task", got)
	}
}

func TestCPUTasksRunBehindUrgentGPUTasks(t *testing.T) {
	b := crowded(Resources{Cpus: 2, GPUs: 1}, api.Needs{GPUs: 1}, api.Needs{})
	b.Add(Task{ID: 1, Class: 0, Priority: 9})
	b.Add(Task{ID: 2, Class: 0, Priority: 9})
	b.Add(Task{ID: 3, Class: 1})
	b.SaveRoom()
	if got, want := b.Assign(), []Assignment{{Task: 1, Pilot: "p"}, {Task: 3, Pilot: "p"}}; !slices.Equal(got, want) {
		t.Errorf("assigned %v, want %v", got, want)
	}
}
