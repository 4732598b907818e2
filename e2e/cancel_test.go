package e2e

import (
	"syscall"
	"testing"
)

// talkativeJob prints a last line a second after SIGTERM, by when the commands that follow `cancel` have started.
const talkativeJob = `stdout: out.txt
stderr: err.txt
outputs: [half]
run: |
  trap 'sleep 1; echo stopped; exit 3' TERM
  echo so far; echo a warning >&2; touch half
  sleep 600 &
  echo $$ > @began
  wait
`

func TestACancelledTaskKeepsItsLogs(t *testing.T) {
	const printed = "so far\nstopped\n"
	for name, check := range map[string]func(*pool){
		"logs": func(p *pool) {
			p.prints("^"+printed+"$", "logs", "1/main/0")
			p.prints("^a warning\n$", "logs", "1/main/0", "--stderr")
		},
		"get": func(p *pool) {
			p.fails(1, "not complete", "get", "1", "--logs")
			p.wantFile("results/out.txt", printed)
			p.wantFile("results/err.txt", "a warning\n")
			p.wantFile("results/logs/main/0.out", printed)
			if p.exists("results/half") {
				p.t.Error("a cancelled task's output was returned")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPool(t, 1)
			p.addPilots(1, "east")
			job := p.submit(p.expand(talkativeJob))
			p.untilLines("began", 1)
			p.untilRunning(job, 1)
			follower := p.start("logs", "-f", "1/main/0")
			follower.untilSays("so far")
			p.gaggle("cancel", text(job))
			check(p)
			if status := follower.wait(); status != 0 || follower.log() != printed {
				t.Errorf("logs -f exited with %d after %q", status, follower.log())
			}
		})
	}
}

func TestACancelledTasksLogsOutlastASlowQueue(t *testing.T) {
	t.Parallel()
	p := newPool(t, 1)
	p.addPilots(1, "east")
	job := p.submit(p.expand(`stdout: out.txt
run: |
  trap 'echo $$ >> @stopping; WAIT(frozen); exit' TERM
  echo so far
  sleep 600 &
  echo $$ > @began
  wait
`))
	p.untilLines("began", 1)
	p.untilRunning(job, 1)
	// The next task tells when the pilot has been trying for longer than one that leaves would.
	p.submit(p.expand("run: sleep 2; echo $$ >> @next"))
	p.untilLeased("east", 1)
	p.gaggle("cancel", text(job))
	p.untilLines("stopping", 1)
	p.replicas[0].signal(syscall.SIGSTOP)
	p.open("frozen")
	p.untilLines("next", 1)
	p.replicas[0].signal(syscall.SIGCONT)
	p.fails(1, "not complete", "get", text(job), "--logs")
	p.wantFile("results/out.txt", "so far\n")
	p.wantFile("results/logs/main/0.out", "so far\n")
}

// untilLeased waits until so many tasks wait at a site for a free pilot.
func (p *pool) untilLeased(site string, n int) {
	p.t.Helper()
	eventually(p.t, "the site has leased the tasks", func() bool {
		sites, err := p.queue.Sites(p.t.Context())
		must(p.t, err)
		return len(sites) == 1 && sites[0].Name == site && sites[0].Leased == n
	})
}
