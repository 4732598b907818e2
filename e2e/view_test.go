package e2e

import (
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/http/cookiejar"
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// TestUsersSeeWhatTheirTasksDid shares one pool between its checks, which number their jobs in order.
func TestUsersSeeWhatTheirTasksDid(t *testing.T) {
	t.Parallel()
	admin := newPool(t, 1)
	pilot := admin.addPilots(1, "here", "--cpus", "2")[0]
	ada := admin.as("ada", "--user", "ada")
	host, err := os.Hostname()
	must(t, err)

	checkFailureSummary(ada, host)
	checkLogsOfMany(ada)
	checkFollowingAGrowingJob(ada)
	checkDownloads(admin, ada)
	pilot.stop()
	eventually(t, "the pilot has left", func() bool { return len(admin.livePilots()) == 0 })
	task := ask[[]api.TaskStatus](ada.shell, "tasks", "1/main/1")[0]
	if task.Host != host || task.Vars["s"] != "試料" || !slices.Equal(task.Argv[:2], []string{"/bin/sh", "-c"}) {
		t.Errorf("got %+v", task)
	}
	ada.prints(`HOST +VARS +COMMAND.*\n.* s=a {6}printf.*\n.* s=試料 {3}printf.*exited with code 3\n`, "tasks", "1")
}

func checkFailureSummary(p *pool, host string) {
	p.submit(`{for: {s: [a, 試料, c d]}, run: 'printf "got\n$s"; [ "$s" = a ] || exit 3'}`)
	want := `code 3\n +vars: +s=試料\n +command: printf .*\n +host: +` + regexp.QuoteMeta(host) + `\n +others: +s="c d"\n +\| got\n +\| 試料\n`
	if said := p.fails(1, "printed: gaggle logs 1\n", "wait", "1").stderr; !regexp.MustCompile(want).MatchString(said) {
		p.t.Errorf("the summary is\n%s", said)
	}
}

func checkLogsOfMany(p *pool) {
	p.prints("^got\n試料$", "logs", "1/main/1")
	p.prints("^got\n試料\ngot\nc d$", "logs", "1/main/1..9")
	p.prints("^1/main/0 s=a: got\n1/main/0 s=a: a\n1/main/1 ", "logs", "1/main", "--label")
	if all := p.fails(0, "==> 1/main/2 s=\"c d\" <==\n", "logs", "1"); all.stdout != "got\na\ngot\n試料\ngot\nc d" {
		p.t.Errorf("the job printed %q", all.stdout)
	}
	p.fails(0, "3 tasks printed only to standard output", "logs", "1", "--stderr")
	p.fails(2, "no step", "logs", "1/other")
	for range 2 { // the second time, the logs are there already
		if got := p.try("get", "1", "--logs").stdout; !strings.HasPrefix(got, "3 files (22 B)") {
			p.t.Errorf("get printed %q", got)
		}
	}
}

func checkFollowingAGrowingJob(p *pool) {
	p.submit(fmt.Sprintf(`
steps:
  make: {outputs: ["*.txt"], run: 'echo begun; %s; touch a.txt b.txt'}
  use: {for: {f: {each: "*.txt"}}, run: [echo, $f]}
`, p.gate("grow")))
	follower := p.start("logs", "-f", "--label", "2")
	follower.untilSays("begun")
	p.prints("^begun\n$", "logs", "2")
	p.open("grow")
	if follower.wait() != 0 || follower.log() != "2/make/0: begun\n2/use/0 f=a.txt: a.txt\n2/use/1 f=b.txt: b.txt\n" {
		p.t.Errorf("it printed %q", follower.log())
	}
}

// dashboardReader opens a dashboard, and returns a function that gets its data and expects a status.
func (p *pool) dashboardReader() func(status int, path string) (http.Header, string) {
	_, link := p.startDashboard()
	root, _, _ := strings.Cut(link, "open?")
	jar, err := cookiejar.New(nil)
	must(p.t, err)
	get := func(status int, address string) (http.Header, string) {
		p.t.Helper()
		request, err := http.NewRequestWithContext(p.t.Context(), http.MethodGet, address, nil)
		must(p.t, err)
		response, err := (&http.Client{Jar: jar}).Do(request)
		must(p.t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(p.t, err)
		if response.StatusCode != status {
			p.t.Errorf("%s: status %d, want %d: %.200s", address, response.StatusCode, status, body)
		}
		return response.Header, string(body)
	}
	get(200, link)
	return func(status int, path string) (http.Header, string) { return get(status, root+"data/"+path) }
}

func checkDownloads(admin, ada *pool) {
	const name = `pa"gé;.html`
	job := fmt.Sprintf(`{env: {NAME: '%s', KEY: hush}, run: 'printf "<b>" > "$NAME"; touch empty'}`, name)
	ada.submit(job)
	admin.finish(admin.submit(job))
	ada.fails(0, "outputs: gaggle get 3\n", "wait", "3")
	get := ada.dashboardReader()
	query := "&name=" + url.QueryEscape("main/0/"+name)
	header, body := get(200, "output?id=3/main/0"+query)
	kind, parameters, err := mime.ParseMediaType(header.Get("Content-Disposition"))
	must(ada.t, err)
	if body != "<b>" || kind != "attachment" || parameters["filename"] != name {
		ada.t.Errorf("got %q as %s %v", body, kind, parameters)
	}
	if header.Get("Content-Type") != "application/octet-stream" || !strings.Contains(header.Get("Content-Security-Policy"), "sandbox") {
		ada.t.Errorf("a browser might show a file with %v", header)
	}
	if header, _ := get(200, "output?id=3/main/0&name=main/0/empty"); header.Get("Content-Disposition") == "" {
		ada.t.Errorf("an empty file has %v", header)
	}
	get(404, "output?id=3/main/0&name=other")
	for _, path := range []string{"output?id=4/main/0" + query, "definition?id=4", "timeline?id=4"} {
		get(403, path)
	}
	if _, shown := get(200, "pilot?id="+string(admin.livePilots()[0].ID)); !strings.Contains(shown, "3/main/0") || strings.Contains(shown, "4/main/0") {
		ada.t.Errorf("the pilot's page has %s", shown)
	}
	if _, own := get(200, "definition?id=3"); !strings.Contains(own, "KEY: hush") {
		ada.t.Errorf("the owner sees %s", own)
	}
	if _, other := admin.dashboardReader()(200, "definition?id=3"); !strings.Contains(other, "KEY: (hidden)") {
		ada.t.Errorf("an admin sees %s", other)
	}
}

func TestTheProgressBarKeepsToOneLineOfAPane(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("tmux"); err != nil {
		t.Skipf("it needs tmux (Debian's package tmux): %v", err)
	}
	p := newPool(t, 1)
	p.submit(`{for: {n: 1..1000}, run: 'true'}`)
	wait := p.command(t.Context(), "wait", "1")
	tmux := func(args ...string) string {
		t.Helper()
		cmd := exec.Command("tmux", append([]string{"-f", os.DevNull, "-S", "tmux.sock"}, args...)...)
		cmd.Env = wait.Env
		cmd.Dir = wait.Dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("tmux %q: %v: %s", args, err, out)
		}
		return string(out)
	}
	// A pane that shrinks moves its first rows to the history, where no program can erase them.
	const rowsAbove = `printf '\n\n\n\n\nabove\n'; exec "$@"`
	tmux(append([]string{"new-session", "-d", "-x", "80", "-y", "20", "sh", "-c", rowsAbove, "sh"}, wait.Args...)...)
	t.Cleanup(func() { tmux("kill-server") })
	for _, c := range []struct{ columns, bar string }{
		{"80", `0 running   0% \| {20}\| \(0/1000\)`}, {"30", `0 running   0% \(0/1000\)`}, {"14", `0 run\.\.\.   0%`}, {"40", `0 running   0% \| {13}\| \(0/1000\)`},
	} {
		tmux("resize-window", "-x", c.columns)
		var pane string
		eventually(t, "the bar fits "+c.columns+" columns", func() bool {
			pane = strings.TrimSpace(tmux("capture-pane", "-p", "-S", "-100"))
			return regexp.MustCompile(`\n` + c.bar + `$`).MatchString(pane)
		})
		if !strings.HasPrefix(pane, "above\n") || strings.Count(pane, "0 run") != 1 {
			t.Fatalf("in %s columns the pane shows\n%s", c.columns, pane)
		}
	}
}
