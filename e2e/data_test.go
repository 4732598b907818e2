package e2e

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// noise returns bytes that depend only on the seed and do not compress.
func noise(seed byte, size int64) io.Reader {
	return io.LimitReader(rand.NewChaCha8([32]byte{seed}), size)
}

// sumOf returns what sha256sum prints of its standard input.
func sumOf(t *testing.T, content io.Reader) string {
	t.Helper()
	hash := sha256.New()
	_, err := io.Copy(hash, content)
	must(t, err)
	return fmt.Sprintf("%x  -\n", hash.Sum(nil))
}

// writeNoise makes a file and returns its sum.
func writeNoise(t *testing.T, path string, seed byte, size int64) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.Create(path)
	must(t, err)
	defer file.Close()
	return sumOf(t, io.TeeReader(noise(seed, size), file))
}

// origin starts a web server on loopback and returns its URL.
func origin(t *testing.T, handle http.HandlerFunc) string {
	server := httptest.NewServer(handle)
	t.Cleanup(server.Close)
	return server.URL
}

// fetchResults waits for a job that must succeed, and returns the folder of its outputs.
func (p *pool) fetchResults(job int64) string {
	p.t.Helper()
	p.finish(job)
	p.gaggle("get", text(job), "--output", "results-"+text(job))
	return "results-" + text(job)
}

func (p *pool) idOf(pilot *process) api.PilotID {
	p.t.Helper()
	return p.statusOf(pilot).ID
}

func (p *pool) statusOf(pilot *process) api.PilotStatus {
	p.t.Helper()
	live := p.livePilots()
	i := slices.IndexFunc(live, func(l api.PilotStatus) bool { return l.PID == pilot.pid() })
	if i < 0 {
		p.t.Fatalf("pid %d is not among the live pilots", pilot.pid())
	}
	return live[i]
}

// cachedBytes is what the caches of the pilots in a folder hold.
func (s *shell) cachedBytes(dir string) (total int64) {
	s.t.Helper()
	caches, _ := filepath.Glob(s.path(dir + "/*/cache"))
	if len(caches) == 0 {
		s.t.Fatalf("there is no cache in %s", dir)
	}
	for _, cache := range caches {
		_, bytes := folderSize(cache)
		total += bytes
	}
	return total
}

// crowd has all pilots read one file at once, and returns the job's reads.
func (p *pool) crowd(url string, tasks int, size int64) api.Reads {
	p.t.Helper()
	began := time.Now()
	// The cache checks every copy's hash, and the first task shows that it is the right one.
	job := p.submit(fmt.Sprintf("for: {i: 1..%d}\ninputs: [{from: '%s', as: in}]\noutputs: [sum-*]\n"+
		"run: '[ $(stat -c %%s in) = %d ] && if [ $((i %% 32)) = 1 ]; then sha256sum < in > sum-$i; fi'", tasks, url, size))
	p.untilEnded(job)
	p.wantFile(p.fetchResults(job)+"/sum-1", sumOf(p.t, noise(1, size)))
	reads := p.status(job).Reads
	p.t.Logf("%d tasks in %.1f s: %+v", tasks, time.Since(began).Seconds(), reads)
	if reads.Local+reads.Peer+reads.Storage != int64(tasks) || reads.Storage < 1 || reads.Storage > 2 || reads.StorageBytes != reads.Storage*size {
		p.t.Errorf("the reads are %+v, want %d with one or two from storage", reads, tasks)
	}
	return reads
}

// untilEnded waits for a job as long as it makes progress.
func (p *pool) untilEnded(job int64) {
	p.t.Helper()
	for status := p.status(job); status.State == api.JobActive; status = p.status(job) {
		for deadline := time.Now().Add(sized(patience, 5*patience)); p.status(job).Tasks == status.Tasks; time.Sleep(50 * time.Millisecond) {
			if time.Now().After(deadline) {
				p.t.Fatalf("job %d is stuck at %+v:\n%s", job, status.Tasks, p.gaggle("why", text(job)))
			}
		}
	}
}

func TestACrowdReadsAURLAboutOnce(t *testing.T) {
	t.Parallel()
	pilots, size := sized(4, 32), sized[int64](2<<20, 200e6)
	var sent atomic.Int64
	url := origin(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", fmt.Sprint(size))
		n, _ := io.Copy(w, noise(1, size))
		sent.Add(n)
	})
	p := newPool(t, 1)
	p.addPilots(pilots, "east")
	reads := p.crowd(url+"/big", 10*pilots, size)
	t.Logf("the server sent %.2f copies", float64(sent.Load())/float64(size))
	if sent.Load() > 2*size || reads.Peer == 0 {
		t.Errorf("the server sent %d bytes of a file of %d, and the reads are %+v", sent.Load(), size, reads)
	}
}

// spareStorage runs the paper's workflows with about so many tasks each.
func (p *pool) spareStorage(tasks int) {
	p.t.Helper()
	for i, producers := range []int{tasks / 2, tasks / 3, tasks / 3 * 2} {
		w := paperWorkflows(producers, sized("sleep 0.1", "sleep 0.5"))[i]
		job := p.submit(w.file)
		status := p.finish(job)
		p.check(job, w)
		reads := status.Reads
		all := float64(reads.Local + reads.Peer + reads.Storage)
		cached, local := float64(reads.Local+reads.Peer)/all, float64(reads.Local)/all
		p.t.Logf("%s, %d tasks: %.1f%% of %.0f reads from caches, %.1f%% local", w.name, status.Tasks.Done, 100*cached, all, 100*local)
		// In a short run, the last few tasks, which idle pilots take, are much of the whole.
		if !(cached >= 0.99) || (w.name == "chain" && local < sized(0.5, 0.9)) {
			p.t.Errorf("the reads of %s are %+v", w.name, reads)
		}
	}
}

func TestWorkflowsReadFromCaches(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(sized(3, 16), "east")
	p.spareStorage(sized(24, 300))
}

// relayJob is a job whose input passes through a task on each of two pilots, started by addRelay.
const relayJob = `steps:
  first: {requirements: Leg == 1, inputs: [in], run: mv in half && echo one %s, outputs: [half]}
  second: {requirements: Leg == 2, inputs: [half], run: mv half out && echo two %[1]s, outputs: [out]}
`

func (p *pool) addRelay() {
	p.addPilots(1, "east", "--attr", "Leg=1")
	p.addPilots(1, "east", "--attr", "Leg=2")
}

// peakOf runs a command that must succeed, and returns its output and the peak of its resident memory.
func (s *shell) peakOf(args ...string) (output string, peak int64) {
	s.t.Helper()
	// Its rusage would count the memory of the test, which it shares until it is started.
	command := s.start(args...)
	for ; command.running(); time.Sleep(5 * time.Millisecond) {
		peak = max(peak, memoryOf(command.pid(), "VmHWM"))
	}
	if status := command.wait(); status != 0 {
		s.t.Fatalf("gaggle %q: exit status %d", args, status)
	}
	return command.log(), peak
}

// relayInput runs relayJob, writes its result to got/out, and demands flat memory of every process.
func (p *pool) relayInput(stamp string) (took time.Duration) {
	p.t.Helper()
	began, peaks := time.Now(), map[string]int64{}
	p.write("relay.yaml", fmt.Sprintf(relayJob, stamp))
	said, peak := p.peakOf("submit", "relay.yaml")
	job, err := strconv.ParseInt(strings.TrimSpace(said), 10, 64)
	must(p.t, err)
	// A pilot's children come and go.
	for active := true; active; time.Sleep(sized(50*time.Millisecond, time.Second)) {
		if time.Since(began) > sized(patience, 10*patience) {
			p.t.Fatalf("job %d has not ended:\n%s", job, p.gaggle("why", text(job)))
		}
		active = p.status(job).State == api.JobActive
		for pid := range p.pilots {
			for _, child := range descendants(pid) {
				peaks["child"] = max(peaks["child"], memoryOf(child, "VmHWM"))
			}
		}
	}
	if reads := p.finish(job).Reads; reads.Peer == 0 {
		p.t.Errorf("the reads are %+v, want the second task's from a peer", reads)
	}
	peaks["submit"] = peak
	_, peaks["get"] = p.peakOf("get", text(job), "--output", "got")
	took = time.Since(began)
	peaks["queue"] = memoryOf(p.replicas[0].pid(), "VmHWM")
	for pid := range p.pilots {
		peaks["pilot"] = max(peaks["pilot"], memoryOf(pid, "VmHWM"))
	}
	for name, peak := range peaks {
		peaks[name] = peak / 1e6
		if isLong() && peak > 150e6 { // the race detector multiplies memory
			p.t.Errorf("%s took %d MB", name, peak/1e6)
		}
	}
	p.t.Logf("%.1f s, peak MB %v", took.Seconds(), peaks)
	return took
}

func (p *pool) relayFile(size int64) {
	p.t.Helper()
	writeNoise(p.t, p.path("in"), 2, size)
	p.relayInput(">> $(ls)")
	must(p.t, os.Remove(p.path("in")))
	got, err := os.Open(p.path("got/out"))
	must(p.t, err)
	defer got.Close()
	if sumOf(p.t, got) != sumOf(p.t, io.MultiReader(noise(2, size), strings.NewReader("one\ntwo\n"))) {
		p.t.Error("the file came back with other bytes")
	}
	must(p.t, os.RemoveAll(p.path("got")))
}

func (p *pool) relayFolder(files int) time.Duration {
	p.t.Helper()
	name := func(i int) string { return fmt.Sprintf("/d%d/l'été \"%d\" $x", i%10, i) }
	content := func(i int) string { return strings.Repeat(fmt.Sprintln(files, i), 100) }
	for i := range files {
		p.write("in"+name(i), content(i))
	}
	p.write("in/tool", "#!/bin/sh\n")
	must(p.t, os.Mkdir(p.path("in/empty"), 0o755))
	took := p.relayInput(">> $(ls)/stamps")
	for i := range files {
		p.wantFile("got/out"+name(i), content(i))
	}
	p.wantFile("got/out/stamps", "one\ntwo\n")
	if tool, err := os.Stat(p.path("got/out/tool")); err != nil || tool.Mode()&0o100 == 0 || !p.exists("got/out/empty") {
		p.t.Errorf("the executable bit or the empty folder is gone: %v", err)
	}
	must(p.t, os.RemoveAll(p.path("in")))
	must(p.t, os.RemoveAll(p.path("got")))
	return took
}

func TestALargeFilePassesInFlatMemory(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addRelay()
	p.relayFile(sized[int64](4<<20, 4<<30))
}

func TestAFolderPassesInLinearTime(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addRelay()
	few := p.relayFolder(sized(30, 1000))
	if !isLong() {
		return
	}
	if many := p.relayFolder(10_000); many > 30*few {
		t.Errorf("ten times the files took %v, after %v", many, few)
	}
}

func TestAnUnchangedFileIsUploadedOnce(t *testing.T) {
	t.Parallel()
	const size = 4 << 20
	p := newPool(t, 1)
	writeNoise(t, p.path("in"), 3, size)
	received := func() (bytes int64) {
		counters, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", p.replicas[0].pid()))
		if err != nil {
			t.Skipf("this kernel does not count a process's reads: %v", err)
		}
		_, err = fmt.Sscanf(string(counters), "rchar: %d", &bytes)
		must(t, err)
		return bytes
	}
	for _, uploads := range []bool{true, false} {
		before := received()
		p.submit("inputs: [in]\nrun: 'true'")
		if got := received() - before; (got >= size) != uploads {
			t.Errorf("the queue read %d bytes, and an upload should be %v", got, uploads)
		}
	}
}

func TestURLsThatChangeBreakOrLag(t *testing.T) {
	t.Parallel()
	var version atomic.Int64
	var asked atomic.Bool
	var mended atomic.Bool
	url := origin(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/changing":
			// Neither its size nor its date gives the change away.
			http.ServeContent(w, r, "", time.Unix(1e9, 0), strings.NewReader(fmt.Sprint(version.Load())))
		case "/n1", "/n3", "/first":
			fmt.Fprint(w, r.URL.Path)
		case "/second":
			asked.Store(true)
		case "/hiccup":
			if !mended.Load() {
				time.AfterFunc(time.Second, func() { mended.Store(true) })
				http.Error(w, "", http.StatusServiceUnavailable)
			}
		case "/broken":
			http.Error(w, "", http.StatusInternalServerError)
		default:
			http.NotFound(w, r)
		}
	})
	p := newPool(t, 1)
	pilots := append(p.addPilots(2, "east", "--cpus", "2"), p.addPilots(1, "west")...)
	broken := p.submit(fmt.Sprintf("sites: [east]\nfor: {url: ['%s/broken?signature=hush', 'http://%s/down']}\ninputs: [{from: $url, as: in}]\nrun: 'true'", url, freeAddress(t)))

	for range 2 {
		want := fmt.Sprint(version.Add(1))
		dir := p.fetchResults(p.submit("for: {i: 1..4}\ninputs: [" + url + "/changing]\nrun: cp changing v$i\noutputs: [v$i]"))
		for i := range 4 {
			p.wantFile(fmt.Sprint(dir, "/v", i+1), want)
		}
	}

	job := p.submit("for: {i: 1..3}\ninputs: ['" + url + "/n$i']\nrun: 'true'")
	p.untilEnded(job)
	if tasks := p.tasks(job); p.status(job).Tasks.Done != 2 || tasks[1].Attempts != 1 || !strings.Contains(tasks[1].Reason, "404") {
		t.Errorf("with one input missing the tasks are %+v", tasks)
	}
	p.finish(p.submit("inputs: [" + url + "/hiccup]\nrun: 'true'"))

	job = p.submit("sites: [west]\nfor: {name: [first, second]}\ninputs: ['" + url + "/$name']\nrun: " + p.gate("staged"))
	eventually(t, "the second task's input is fetched while the first runs", asked.Load)
	p.open("staged")
	if reads := p.finish(job).Reads; reads.Storage != 2 {
		t.Errorf("the reads are %+v, want both from storage", reads)
	}

	p.untilEnded(broken)
	for i, task := range p.tasks(broken) {
		cause := []string{"HTTP 500", "connection refused"}[i]
		if task.State != api.TaskFailed || !strings.HasPrefix(task.Reason, "input in: ") || !strings.Contains(task.Reason, cause) || strings.Contains(task.Reason, "hush") {
			t.Errorf("%s is %s (%s), want it failed by its input's %s", task.ID, task.State, task.Reason, cause)
		}
	}
	for _, pilot := range pilots {
		if status := p.statusOf(pilot); status.Suspicion != nil || status.AsideUntil.After(time.Now()) {
			t.Errorf("a good pilot was paused or set aside:\n%s", pilot.log())
		}
	}
}

func TestInputsOfFiveTimesTheCacheOnAnotherFileSystem(t *testing.T) {
	if !inOwnNamespaces(t) {
		return
	}
	const limit, files = 1 << 20, 20
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "2", "--cache-size", "1M")
	caches, _ := filepath.Glob(p.path("scratch/*/cache/*"))
	if len(caches) != 1 {
		t.Fatalf("the caches are %v", caches)
	}
	must(t, syscall.Mount("tmpfs", caches[0], "tmpfs", 0, "size=4m"))
	defer func() { must(t, syscall.Unmount(caches[0], syscall.MNT_DETACH)) }()
	p.overflowCache(files, 5*limit/files)
	if held := p.cachedBytes("scratch"); held == 0 || held > limit {
		t.Errorf("the cache holds %d bytes", held)
	}
}

// overflowCache runs tasks that each read a file of their own and a common one, and spoil both.
func (p *pool) overflowCache(files int, size int64) {
	p.t.Helper()
	writeNoise(p.t, p.path("common"), 0, size)
	for i := range files {
		writeNoise(p.t, p.path(fmt.Sprint("own-", i)), byte(1+i), size)
	}
	dir := p.fetchResults(p.submit(fmt.Sprintf("for: {i: 0..%d}\ninputs: [common, own-$i]\noutputs: [sum-$i]\n"+
		"run: cat common own-$i | sha256sum > sum-$i; chmod u+w common; echo spoilt | tee -a common own-$i", files-1)))
	for i := range files {
		p.wantFile(fmt.Sprint(dir, "/sum-", i), sumOf(p.t, io.MultiReader(noise(0, size), noise(byte(1+i), size))))
	}
}

func TestASmallCacheEvictsAndPassesWhatExceedsIt(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--cpus", "2", "--cache-size", "256K")
	p.overflowCache(20, 64<<10)
	p.overflowCache(2, 1<<20)
	w := tempChain(12, 100_000, "")
	p.checkTemp(p.submit(w.file), w)
	eventually(t, "the cache is within its limit", func() bool { return p.cachedBytes("scratch") <= 256<<10 })
}

func TestAHolderThatStallsIsPassedOver(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east", "--attr", "Leg=2")
	holder := p.addPilots(1, "east", "--attr", "Leg=1")[0]
	want := writeNoise(t, p.path("in"), 4, 1<<20)
	p.finish(p.submit("requirements: Leg == 1\ninputs: [in]\nrun: 'true'"))
	holder.signal(syscall.SIGSTOP)
	p.wantFile(p.fetchResults(p.submit("requirements: Leg == 2\ninputs: [in]\nrun: sha256sum < in > sum\noutputs: [sum]"))+"/sum", want)
}

// tempChain has n chains of three tasks, joined by temp files of a size. The last of each first runs a shell command.
func tempChain(n, size int, before string) workflow {
	w := workflow{"temp", fmt.Sprintf(`steps:
  make: {for: {i: 1..%d}, run: 'yes "secret $i" | head -c %d > a-$i', temp: [a-$i]}
  turn: {for: {i: 1..%[1]d}, inputs: [a-$i], run: 'tr s S < a-$i > b-$i', temp: [b-$i]}
  use:
    for: {i: 1..%[1]d}
    inputs: [b-$i]
    outputs: [out-$i]
    run: |
      %[3]s
      sha256sum < b-$i > out-$i
`, n, size, before), map[string]string{}}
	for i := 1; i <= n; i++ {
		w.want[fmt.Sprint("out-", i)] = fmt.Sprintf("%x  -\n", sha256.Sum256([]byte(strings.Repeat(fmt.Sprintln("Secret", i), size/8)[:size])))
	}
	return w
}

// checkTemp waits for a tempChain, and returns how many of its temp files were made more than once.
func (p *pool) checkTemp(job int64, w workflow) (remade int) {
	p.t.Helper()
	p.untilEnded(job)
	if reads := p.finish(job).Reads; reads.Storage != 0 {
		p.t.Errorf("the reads are %+v, want none from storage", reads)
	}
	p.check(job, w)
	var temps []string
	for _, task := range p.tasks(job) {
		if task.Step == "use" {
			continue
		}
		if slices.ContainsFunc(task.Earlier, func(a api.Attempt) bool { return a.End == api.Succeeded }) {
			remade++
		}
		if _, err := api.ParseTempCID(task.Outputs[0].CID); err != nil {
			temps = append(temps, task.Outputs[0].CID)
		}
	}
	// The store would know a file by its SHA-256, which each result holds for the temp file that it read.
	for _, result := range w.want {
		sum, err := hex.DecodeString(result[:2*sha256.Size])
		must(p.t, err)
		temps = append(temps, api.CID([sha256.Size]byte(sum)))
	}
	temps = slices.Compact(slices.Sorted(slices.Values(temps)))
	if missing, err := p.queue.Missing(p.t.Context(), api.Own, temps); err != nil || len(missing) != len(temps) {
		p.t.Errorf("the queue lacks %d of %d temp files (%v)", len(missing), len(temps), err)
	}
	if written, _ := folderSize(p.path("results-" + text(job))); written != len(w.want) {
		p.t.Errorf("get wrote %d files, want %d", written, len(w.want))
	}
	return remade
}

// madeTemps runs a tempChain up to its last step, which it holds.
func (p *pool) madeTemps(n int) (int64, workflow) {
	p.t.Helper()
	w := tempChain(n, 50_000, "")
	p.gaggle("queue", "pause")
	job := p.submit(w.file)
	p.gaggle("hold", text(job)+"/use")
	p.gaggle("queue", "resume")
	p.until(job, "the temp files are made", func(c api.Counts) bool { return c.Done == 2*n })
	return job, w
}

func TestTempFilesSurviveTheKillingOfHalfThePilots(t *testing.T) {
	t.Parallel()
	p, pilots := newPool(t, 1), sized(4, 16)
	p.addPilots(pilots, "east")
	job, w := p.madeTemps(sized(8, 100))
	// Those that hold some are killed first, and with them the master.
	victims := []api.PilotID{p.masters("east")[0].ID}
	for _, task := range p.tasks(job) {
		if task.Step == "turn" && len(victims) < pilots/2 && !slices.Contains(victims, task.Pilot) {
			victims = append(victims, task.Pilot)
		}
	}
	for _, pilot := range p.livePilots() {
		if slices.Contains(victims, pilot.ID) {
			p.pilots[pilot.PID].kill()
		}
	}
	began := time.Now()
	p.gaggle("release", text(job))
	remade := p.checkTemp(job, w)
	t.Logf("%d of %d pilots were killed, %d of %d temp files were made again, in %.1f s", len(victims), pilots, remade, 2*len(w.want), time.Since(began).Seconds())
	if remade == 0 {
		t.Error("no temp file was made again")
	}
}

func TestTempFilesSurviveKillsInMidRun(t *testing.T) {
	long(t)
	p := newPool(t, 1)
	pilots := p.addPilots(16, "east")
	w := tempChain(100, 50_000, "sleep 1")
	job := p.submit(w.file)
	for i, pilot := range pilots[:8] {
		p.until(job, "more tasks are done", func(c api.Counts) bool { return c.Done >= 25*(i+1) })
		pilot.kill()
	}
	t.Logf("%d temp files were made again", p.checkTemp(job, w))
}

func TestALeavingPilotHandsOverItsTempFiles(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	first := p.addPilots(1, "east")[0]
	job, w := p.madeTemps(4)
	second := p.addPilots(1, "east")[0]
	first.stop()
	p.addPilots(1, "east")
	second.stop()
	if held := p.cachedBytes("scratch"); held != 4*50_000 {
		t.Errorf("the last pilot holds %d bytes, want only the four files that are still needed", held)
	}
	p.gaggle("release", text(job))
	if remade := p.checkTemp(job, w); remade != 0 {
		t.Errorf("%d temp files were made again", remade)
	}
}

func TestTempFilesAndSites(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	west := p.addPilots(1, "west")[0]
	const pair = "steps:\n  make: {run: echo $GAGGLE_SITE > t, temp: [t], %s}\n  use: {inputs: [t], run: cp t out, outputs: [out], %s}"

	w := tempChain(6, 1000, "")
	if remade := p.checkTemp(p.submit(w.file), w); remade != 0 {
		t.Errorf("%d temp files were made again, though their readers could go to them", remade)
	}
	// Only the sites prove at once that the two cannot meet. Requirements take three more tries.
	for apart, attempts := range map[[2]string]int{{"sites: [east]", "sites: [west]"}: 1, {`requirements: Site == "east"`, `requirements: Site == "west"`}: 4} {
		job := p.submit(fmt.Sprintf(pair, apart[0], apart[1]))
		p.untilEnded(job)
		if tasks := p.tasks(job); tasks[0].Attempts > attempts || !strings.Contains(tasks[1].Reason, "never leave their site") {
			t.Errorf("with %s the tasks are %+v", apart, tasks)
		}
	}
	west.stop()
	job := p.submit(fmt.Sprintf(pair, "retries: 0", "sites: [west]"))
	p.until(job, "the file is made in the east", func(c api.Counts) bool { return c.Done == 1 })
	p.addPilots(1, "west")
	p.wantFile(p.fetchResults(job)+"/out", "west\n")
}
