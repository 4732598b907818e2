package state

import (
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fxamacker/cbor/v2"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

var recordTo = flag.String("record", "", "write a fixture of this build's level to this `file`")

// history is a recorded log, and what it gave in the build that wrote it.
type history struct {
	Entries []recordedEntry `cbor:"entries"`
	// Snapshots are by the number of entries that they hold.
	Snapshots map[int][]byte `cbor:"snapshots"`
	// Tasks is what users saw of each job's tasks at the end, as JSON.
	Tasks string `cbor:"tasks"`
}

type recordedEntry struct {
	Command []byte `cbor:"command"`
	Result  Result `cbor:"result"`
	// State is the stateSum after the command.
	State string `cbor:"state"`
}

func snapshotOf(t tester, s *State) []byte {
	t.Helper()
	var snapshot bytes.Buffer
	if err := s.Snapshot()(&snapshot); err != nil {
		t.Fatalf("%v", err)
	}
	return snapshot.Bytes()
}

// stateSum is a hash of every key and value in a snapshot. It rounds floats,
// whose last bits depend on the processor.
func stateSum(t tester, s *State) string {
	t.Helper()
	snapshot := snapshotOf(t, s)
	sum := sha256.New()
	sum.Write(snapshot[:1])
	for decoder := cbor.NewDecoder(bytes.NewReader(snapshot[1:])); ; {
		var value any
		if err := decoder.Decode(&value); errors.Is(err, io.EOF) {
			return fmt.Sprintf("%.6x", sum.Sum(nil))
		} else if err != nil {
			t.Fatalf("%v", err)
		}
		fmt.Fprint(sum, roundFloats(value))
	}
}

func roundFloats(value any) any {
	switch value := value.(type) {
	case float64:
		return fmt.Sprintf("%.7g", value)
	case []any:
		for i := range value {
			value[i] = roundFloats(value[i])
		}
	case map[any]any:
		byText := map[string]any{}
		for key := range value {
			byText[fmt.Sprint(key)] = roundFloats(value[key])
		}
		return byText
	}
	return value
}

// shownTasks lists what must never change of what users see.
func shownTasks(t tester, s *State) string {
	t.Helper()
	var lines strings.Builder
	for _, job := range s.Jobs("") {
		page, err := s.Tasks(api.TaskQuery{Selection: api.Selection{Job: job.ID}})
		if err != nil {
			t.Fatalf("%v", err)
		}
		for _, task := range page.Tasks {
			line := []any{job.Owner, job.State, job.Review, task.ID, task.State, task.Attempts, task.File, task.Chunk, task.Outputs, task.Checkpoint}
			if err := json.NewEncoder(&lines).Encode(line); err != nil {
				t.Fatalf("%v", err)
			}
		}
	}
	return lines.String()
}

func TestRecordAFixture(t *testing.T) {
	if *recordTo == "" {
		return
	}
	var histories []history
	for seed := range uint64(24) {
		histories = append(histories, recordHistory(t, func(d *driver, snapshot func()) { playRandomly(d, seed, snapshot) }))
	}
	for _, play := range []func(*driver, func()){playLosses, playStrandings, playSplitSite} {
		histories = append(histories, recordHistory(t, play))
	}
	var packed bytes.Buffer
	packer, _ := gzip.NewWriterLevel(&packed, gzip.BestCompression)
	encoding, _ := cbor.CanonicalEncOptions().EncMode()
	err := errors.Join(encoding.NewEncoder(packer).Encode(histories), packer.Close(), os.WriteFile(*recordTo, packed.Bytes(), 0o644))
	if err != nil {
		t.Fatal(err)
	}
}

func recordHistory(t *testing.T, play func(d *driver, snapshot func())) history {
	h := history{Snapshots: map[int][]byte{}}
	d := newDriver(t)
	d.applied = func(data []byte, result Result) {
		h.Entries = append(h.Entries, recordedEntry{Command: data, Result: result, State: stateSum(t, d.state)})
	}
	snapshot := func() { h.Snapshots[len(h.Entries)] = snapshotOf(t, d.state) }
	snapshot()
	play(d, snapshot)
	snapshot()
	h.Tasks = shownTasks(t, d.state)
	return h
}

// playLosses takes tasks to the ends of what lost pilots, evictions and missing temp files may cost them.
func playLosses(d *driver, snapshot func()) {
	m := d.master("east", 2)
	d.submit("ada", simpleStep("main", 4, "out$i"))
	d.submit("bo", simpleStep("main", 3, "out$i"))
	for round := range 6 {
		for _, l := range m.take(9) {
			if round == 4 && l.Task.ID.Index < 2 {
				m.end(l, 0, api.Succeeded)
				continue
			}
			o := m.outcome(l, 0, api.Lost)
			o.Reason = "its pilot stopped answering"
			m.sync(api.Report{Outcomes: []api.Outcome{o}, Left: m.pilots[:1]}, 0)
		}
	}
	snapshot()
	endAll := func(pilot int, end api.End) {
		for leases := m.take(9); len(leases) > 0; leases = m.take(9) {
			for _, l := range leases {
				m.end(l, pilot, end)
			}
		}
	}
	endAll(0, api.Succeeded)
	d.control(api.Retry, "1")
	endAll(1, api.Lost)
	d.control(api.Retry, "2")
	endAll(1, api.Orphaned)
	tempPair(d, m, nil, nil)
	for d.job(3).State == api.JobActive {
		m.missTemp()
		for _, l := range m.take(1) {
			m.end(l, 0, api.Succeeded)
		}
	}
}

// playStrandings has readers miss temp files that their site cannot get.
func playStrandings(d *driver, snapshot func()) {
	east, west := d.master("east", 1), d.master("west", 1)
	tempPair(d, east, []string{"east"}, []string{"west"})
	west.missTemp()
	tempPair(d, east, []string{"east"}, nil)
	d.apply(Command{Steer: &api.Steer{Action: api.Ban, Site: "east"}})
	west.missTemp()
	d.apply(Command{Steer: &api.Steer{Action: api.Unban, Site: "east"}})
	east.end(east.take(1)[0], 0, api.Succeeded)
	snapshot()
	tempPair(d, east, nil, []string{"west"})
	for west.missTemp(); d.job(3).State == api.JobActive; west.missTemp() {
		// The west refuses the producer for long enough that the east may take it.
		refuse := &api.SyncRequest{Site: west.site, Epoch: west.epoch, Seen: west.seen, Declined: west.classes}
		west.serial++
		refuse.Serial = west.serial
		d.ticket++
		d.leader.Sync(d.now, d.ticket, refuse)
		d.pass(4 * time.Second)
		east.end(east.take(1)[0], 0, api.Succeeded)
	}
}

// playSplitSite gives a site a second master, which then merges its tenure into the first.
func playSplitSite(d *driver, snapshot func()) {
	d.submit("ada", simpleStep("main", 4, "out$i"))
	first := d.master("east", 2)
	alone := api.Pilot{ID: "east-alone", Site: "east", Cpus: 1, Session: 1}
	d.ticket++
	asked := d.ticket
	d.leader.Join(asked, &api.JoinRequest{Site: "east", Pilot: &alone, Unreachable: []api.Epoch{first.epoch}, Alone: true})
	d.pump()
	first.sync(api.Report{}, 0)
	d.pass(3 * time.Second)
	second := &fakeMaster{driver: d, site: "east", pilots: []api.PilotID{alone.ID}, epoch: d.replies[asked].Join.Masters[1].Epoch}
	leases := second.take(2)
	second.start(leases[0], 0)
	snapshot()
	second.sync(api.Report{Resign: &api.Resign{Into: first.epoch}}, 0)
	first.report(second.outcome(leases[0], 0, api.Succeeded))
	first.report(api.Outcome{Lease: leases[1].ID, End: api.Orphaned})
}

// playRandomly plays two users' jobs on a pool whose troubles depend on the seed.
func playRandomly(d *driver, seed uint64, snapshot func()) {
	random := rand.New(rand.NewPCG(seed, 0))
	choose := chooser(func(_ string, n int) int { return random.IntN(n) })
	p := newPlayer(d, choose)
	width := 3
	switch seed % 6 {
	case 1:
		p.ends = []api.End{api.Succeeded, api.Lost, api.Lost, api.Lost, api.Lost, api.Orphaned}
	case 2:
		p.ends = []api.End{api.Succeeded, api.Succeeded, api.Returned}
	case 3:
		width = 20
		p.ends = []api.End{api.Succeeded}
		p.broken = func(id api.PilotID) bool { return id == "east-pilot-1" }
	case 4:
		width = 20
		p.ends = []api.End{api.Succeeded, api.Succeeded, api.Succeeded, api.Lost}
		p.broken = func(id api.PilotID) bool { return strings.HasPrefix(string(id), "west") }
	}
	for _, owner := range []string{"ada", "bo"} {
		steps := randomSteps(choose, width)
		for i := range steps {
			steps[i].Sites = oneOf(choose, "sites", nil, nil, nil, nil, []string{"east"}, []string{"west"})
		}
		submit := &Submit{Owner: owner, Key: "key", Review: choose.oneIn("review", 2), Job: api.Job{Steps: steps}}
		job := d.apply(Command{Request: owner, Submit: submit}).Job
		for range 150 {
			p.move(job, steps)
			if choose.oneIn("admin", 25) {
				p.administer(job)
			}
			// Commands would keep the tasks' troubles from adding up.
			for i := 0; seed%6 > 0 && seed%6 < 5 && i < 2 && len(p.attempts) > 0; i++ {
				p.endSome()
				p.lease(choose("site", 2), 1)
			}
		}
		snapshot()
	}
}

// administer gives one of the commands that are not about tasks.
func (p *player) administer(job int64) {
	steer := func(steers ...api.Steer) {
		for _, steer := range steers {
			p.try(Command{Steer: &steer})
			p.lease(0, 1)
		}
	}
	switch p.choose("admin", 8) {
	case 0:
		steer(api.Steer{Action: api.Ban, Site: "east"}, api.Steer{Action: api.Unban, Site: "east"})
	case 1:
		steer(api.Steer{Action: api.Ban, Pilot: "west-pilot-1"}, api.Steer{Action: api.Unban, Pilot: "st-pilot-1"}, api.Steer{Action: api.Drain, Pilot: "west-pilot-2"})
	case 2:
		steer(api.Steer{Action: api.Pause, Dispatch: true}, api.Steer{Action: api.Resume, Dispatch: true})
	case 3:
		steer(api.Steer{Action: api.Weigh, User: "ada", Weight: 2})
	case 4:
		p.try(Command{Purge: new(job - 1)})
	case 5:
		grant := api.Grant{Role: api.RoleAdmin, User: "ada"}
		p.try(Command{AddToken: &AddToken{Hash: TokenHash{byte(p.choose("token", 4))}, Grant: grant}})
		p.try(Command{RevokeToken: new("ada-2")})
	case 6:
		p.try(Command{Storage: &api.StorageList{{Name: "disk", URL: "file:///data", Sites: []string{"east"}}}})
	case 7:
		for range 14 {
			p.wait(5 * time.Second)
		}
	}
}
