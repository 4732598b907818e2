package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/cookiejar"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func (s *shell) startDashboard() (dashboard *process, link string) {
	dashboard = s.start("dashboard")
	dashboard.untilSays("works once")
	link, _, _ = strings.Cut(dashboard.log(), "\n")
	return dashboard, link
}

func TestTheDashboardAdmitsOneBrowserWithItsTokensRights(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.submit(`run: 'true'`)
	ada := p.as("ada", "--user", "ada")
	own := ada.submit(`run: 'true'`)
	p.fails(3, "role", "dashboard", "--token", "pool/pilot.token")
	dashboard, link := ada.startDashboard()
	root, _, _ := strings.Cut(link, "open?")
	jar, err := cookiejar.New(nil)
	must(t, err)
	owner, stranger := &http.Client{Jar: jar}, &http.Client{}

	var page *http.Response // the latest
	send := func(want int, client *http.Client, method, url string, change func(*http.Request)) {
		t.Helper()
		request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(`{"action": "hold"}`))
		must(t, err)
		if change != nil {
			change(request)
		}
		response, err := client.Do(request)
		must(t, err)
		defer response.Body.Close()
		body, err := io.ReadAll(response.Body)
		must(t, err)
		if response.StatusCode != want || strings.Contains(fmt.Sprint(response.Header, string(body)), p.token("ada.token").Secret) {
			t.Errorf("%s %s: status %d, want %d and no secret: %.200s", method, url, response.StatusCode, want, body)
		}
		page = response
	}
	send(403, stranger, "GET", root, nil)
	send(403, stranger, "GET", link+"x", nil)
	send(421, stranger, "GET", link, func(r *http.Request) { r.Host = "rebound.example" })
	send(200, owner, "GET", link, nil)
	if policy := page.Header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy is %q", policy)
	}
	if cookie := page.Request.Response.Cookies()[0]; !cookie.HttpOnly || len(cookie.Path) < 20 {
		t.Errorf("scripts, or servers on other ports, could get the cookie %v", cookie)
	}
	send(403, stranger, "GET", link, nil)
	send(403, stranger, "GET", root+"data/overview", nil)
	send(200, owner, "GET", link, nil)
	send(200, owner, "GET", root+"data/overview", nil)
	send(404, owner, "GET", root+"v1/tokens", nil)
	send(403, owner, "GET", root+"data/tasks?id=1", nil)
	send(403, owner, "POST", root+"data/control?id=1", nil)
	send(403, owner, "POST", root+"data/control?id=2", func(r *http.Request) { r.Header.Set("Sec-Fetch-Site", "same-site") })
	send(403, owner, "POST", root+"data/control?id=2", func(r *http.Request) { r.Header.Set("Origin", "http://127.0.0.1:1") })
	send(404, owner, "GET", root+"data/control?id=2", nil)
	p.wantStates(own, "r")
	send(200, owner, "POST", root+"data/control?id=2", nil)
	p.wantStates(own, "h")
	dashboard.stop()
}

// browser is a headless Chromium that can reach nothing but 127.0.0.1.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) *browser {
	path, err := exec.LookPath("chromium")
	if err != nil {
		t.Skipf("it needs Chromium (Debian's package chromium): %v", err)
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WindowSize(1280, 900),
		chromedp.WSURLReadTimeout(patience), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-sandbox", os.Geteuid() == 0))
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, stop = chromedp.NewContext(ctx)
	must(t, chromedp.Do(ctx))
	console, ended := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(ended)
		for message, err := range console {
			// The test asks for what is not there, and ends the dashboard.
			if line := fmt.Sprintf("%+v", message); err == nil && !strings.Contains(line, "Failed to load resource") {
				t.Errorf("the console says: %s", line)
			}
		}
	}()
	t.Cleanup(func() { stop(); <-ended })
	return &browser{t, ctx}
}

func (b *browser) do(actions ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, patience)
	defer cancel()
	must(b.t, chromedp.Do(ctx, actions...))
}

// sees waits until some element that a selector matches holds the words.
func (b *browser) sees(selector, words string) {
	b.t.Helper()
	script := fmt.Sprintf(`[...document.querySelectorAll(%q)].some((e) => (e.innerText ?? e.textContent).includes(%q))`, selector, words)
	b.holds(fmt.Sprintf("%s shows %q", selector, words), script)
}

func (b *browser) click(selector string) {
	b.t.Helper()
	b.do(chromedp.Click(chromedp.CSS(selector + ":not(:disabled)")))
}

// holds waits until a JavaScript expression is true.
func (b *browser) holds(what, script string) {
	b.t.Helper()
	eventually(b.t, what, func() bool {
		found, err := chromedp.Run(b.ctx, chromedp.Evaluate[bool](script))
		return err == nil && found
	})
}

func (b *browser) goTo(fragment string) {
	b.t.Helper()
	b.do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf(`void (location.hash = %q)`, fragment)))
}

// picture checks that the page fits a narrow window. If $GAGGLE_PICTURES names a folder, it saves the page narrow, dark and light.
func (b *browser) picture(name string) {
	b.t.Helper()
	b.do(chromedp.EmulateViewport(400, 600))
	b.holds("the page "+name+" fits a narrow window", `document.documentElement.scrollWidth <= 400`)
	b.save(name+"-narrow", "light")
	b.do(chromedp.EmulateViewport(1280, 600))
	b.save(name+"-dark", "dark")
	b.save(name+"-light", "light")
}

func (b *browser) save(name, scheme string) {
	dir := os.Getenv("GAGGLE_PICTURES")
	if dir == "" {
		return
	}
	_, err := chromedp.Call(b.ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
	must(b.t, err)
	image, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
	must(b.t, err)
	must(b.t, os.WriteFile(filepath.Join(dir, name+".png"), image, 0o644))
}

// addSite makes the page get one more site in every list of sites, as if a factory had reported it.
func (b *browser) addSite(site api.SiteStatus) {
	text, err := json.Marshal(site)
	must(b.t, err)
	b.do(chromedp.Evaluate[chromedp.Void](fmt.Sprintf(`{
		const read = Response.prototype.json;
		Response.prototype.json = async function () { const body = await read.call(this); body?.sites?.push(%s); return body; };
	} void 0`, text)))
}

func TestTheDashboardInABrowser(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	p := newPool(t, 1)
	dashboard, link := p.startDashboard()
	b.do(chromedp.Navigate(link))
	b.sees("main", "No jobs yet")
	b.picture("empty-jobs")
	b.click("#nav-pool")
	b.sees("main", "No site has pilots")
	b.sees("main", p.addresses[0])
	b.picture("empty-pool")

	p.addPilots(2, "campus", "--cpus", "2")
	const markup = `<img src=x onerror=alert(1)><b>bold`
	p.write("model", "weights")
	job := p.submit(fmt.Sprintf(`
name: %q
steps:
  make: {for: {n: 0..2}, inputs: [model], outputs: [p$n], env: {TEXT: %[1]q}, run: 'echo "$TEXT $GAGGLE_ATTEMPT" >&2; [ $n$GAGGLE_ATTEMPT != 11 ] && touch p$n'}
  watch: {cpus: 2, memory: 100MB, run: 'echo first; %s; echo second; sleep 600'}
  join: {inputs: ["p*"], run: 'true'}
  sweep: {for: {n: 1..1000000}, gpus: 64, run: 'true'}
  report: {after: [join, make, watch], run: 'true'}
`, markup, p.gate("more")))
	b.sees("tr", "master")
	b.sees("tr", "2 of 4")
	b.picture("pool")
	b.click("#nav-jobs")
	b.sees("td a", markup)
	b.sees(".card", "50% of 4 cores")
	b.sees(".card", "of 3 reads")
	b.sees(".plot title", "2 busy cores")
	b.picture("jobs")

	b.click(`a[href="#/job?id=1"]`)
	b.sees("h1", markup)
	b.sees(".graph a", "sweep: 1,000,000 ready")
	b.sees(".graph path:nth-of-type(4)", "")
	b.sees("td", "it needs gpus: 64")
	b.sees("td .clipped", "n=1 on ")
	b.sees("#tasks .clipped", "echo first")
	b.sees("#tasks a[download]", "p0")
	b.sees("td", "asks for ")
	b.sees("td", " of 1")
	b.holds("the timeline has the attempts", `[".succeeded", ".failed", ".running"].map((end) => document.querySelectorAll(".lanes " + end).length).join() === "2,1,1"`)
	b.picture("job")
	b.click("#tasks .next")
	b.sees("#tasks", "1/sweep/94")
	b.do(chromedp.SendKeys(chromedp.CSS("#range"), "sweep/999990..999999\r"))
	b.sees("#tasks", "1/sweep/999999")
	b.click(`#tasks [data-action=hold]`)
	p.until(job, "ten are held", func(c api.Counts) bool { return c.Held == 10 })
	b.sees("#toast", "10 tasks held")
	b.click(`#job [data-action=release]`)
	p.until(job, "none is held", func(c api.Counts) bool { return c.Held == 0 })

	b.click(`.graph a[href$="make"]`)
	b.sees("#tasks", "1/make/2")
	b.do(chromedp.SetValue(chromedp.CSS("#state"), "failed"))
	b.sees("#tasks tbody tr:only-child", "1/make/1")
	b.click("#tasks td a")
	b.sees("#log", markup+" 1")
	b.click(`[data-action=retry]`)
	b.sees("#task .badge", "done")
	b.sees("#log", markup+" 2")
	b.click(`[data-attempt="1"]`)
	b.sees("#log", markup+" 1")
	b.sees("#task dd", "n=1")
	b.sees("a[download]", "p1")
	b.picture("task")
	b.click(`a[href^="#/pilot"]`)
	b.sees("#pilot", "campus")
	b.sees("td a", "1/make/1")
	b.picture("pilot")
	b.goTo("#/job?id=1")
	b.click("#define")
	b.sees("#definition pre", markup)
	b.sees("#definition pre", "gpus: 64")
	b.picture("definition")

	b.goTo("#/task?id=1/watch/0")
	b.sees("#log", "first")
	p.open("more")
	b.sees("#log", "first\nsecond")
	b.click(`[data-action=cancel]`)
	b.click("#yes")
	b.sees("#task .badge", "cancelled")

	b.addSite(api.SiteStatus{
		Name: "cluster", Masters: []api.PilotID{}, Problem: "sbatch: " + markup,
		QueuedPilots: 3, Queued: []api.QueuedPilot{{BatchJob: "4711", Submitted: time.Now(), Reason: "PartitionTimeLimit"}},
	})
	p.submit(`{for: {n: 1..3}, sites: [cluster], run: 'true'}`)
	b.goTo("#/job?id=2")
	b.sees("#job .badge", "nothing running")
	b.sees("#stalled", "cluster")
	b.holds("the bars are empty", `document.querySelector(".progress") && !document.querySelector(".progress i, .graph .part")`)
	for _, page := range []struct{ name, fragment, heading string }{{"stalled", "#/job?id=2", "Steps"}, {"queued", "#/pool", "Replicas"}} {
		b.goTo(page.fragment)
		b.sees("h2", page.heading)
		b.sees(".problems:not([hidden])", "sbatch: "+markup)
		b.sees("#queued:not([hidden]) td", "PartitionTimeLimit")
		b.picture(page.name)
	}

	b.goTo("#/job?id=9")
	b.sees("#trouble", "there is no job 9")
	dashboard.stop()
	b.sees("#trouble", "The dashboard has stopped")
}
