package batch

import (
	"fmt"
	"testing"
)

func TestALogGivesTheRealCause(t *testing.T) {
	const end = exitMark + "1\n"
	for _, c := range []struct{ name, log, want string }{
		{
			"Environment Modules",
			"ERROR: Unable to locate a modulefile for 'pyhton'\n/usr/bin/bash: line 2: pop_var_context: head of shell_variables not a function context\n" + end,
			"ERROR: Unable to locate a modulefile for 'pyhton'",
		},
		{
			"Lmod",
			"Lmod has detected the following error: The following module(s) are unknown:\n\"pyhton\"\n\nPlease check the spelling or version number.\n\n\n" + end,
			`Lmod has detected the following error: The following module(s) are unknown: "pyhton"`,
		},
		{"Python", "Traceback (most recent call last):\n  File \"x\"\nImportError: no numpy\n" + end, "ImportError: no numpy"},
		{"no word for an error", "Welcome\nthe licence has expired\n" + end, "the licence has expired"},
		{"a pilot", "profile: cannot set the locale\ngaggle: bad pilot settings\n" + end, "bad pilot settings"},
		{"LSF's copy of the script", "full\n" + end + "# LSBATCH: User input\necho \"" + exitMark + "$status\"\n", "full"},
		{"no output", end, ""},
	} {
		if status, said, exited := Log(c.log).Exit(); status != 1 || !exited || said != c.want {
			t.Errorf("%s: got status %d, %v after %q, want %q", c.name, status, exited, said, c.want)
		}
	}
}

func TestListsGiveTheBatchSystemsReason(t *testing.T) {
	for _, c := range []struct {
		backend, output, detail string
		obstacle                bool
	}{
		{"slurm", "1|t|PENDING|ReqNodeNotAvail, Reserved for maintenance\n", "PENDING (ReqNodeNotAvail, Reserved for maintenance)", false},
		{"slurm", "1|t|PENDING|AssocMaxMemPerNode\n", "PENDING (AssocMaxMemPerNode)", true},
		{"pbs", "Job Id: 1\n    job_state = Q\n    comment = Can Never Run: Insufficient amount of res\n\tource: ncpus\n", "Q (Can Never Run: Insufficient amount of resource: ncpus)", true},
		{"pbs", "Job Id: 1\n    job_state = Q\n    comment = Not Running: Queue not started.\n", "Q (Not Running: Queue not started.)", false},
		{"lsf", "1|t|PEND|New job is waiting for scheduling;\n", "PEND (New job is waiting for scheduling)", false},
		{"lsf", "1|t|RUN|-\n", "RUN", false},
		{"condor", "1\tt\t1\tundefined\tno match found \n", "idle (no match found)", false},
		{"condor", "1\tt\t5\tover quota\tundefined\n", "held (over quota)", false},
	} {
		entries, err := systems[c.backend].parse(c.output)
		must(t, err)
		if entries[0].Detail != c.detail || (entries[0].Obstacle != "") != c.obstacle {
			t.Errorf("%s: got %+v, want %q", c.backend, entries[0], c.detail)
		}
	}
}

// The outputs are those of Son of Grid Engine 8.1.9.
func TestGridEngineIsAskedForItsReasonsSeldom(t *testing.T) {
	commands := newStandIns(t)
	site := target(t, Site{Backend: "sge"}, "/bin/true")
	jobs := ""
	for id, state := range []string{"qw", "qw", "Eqw"} {
		jobs += fmt.Sprintf("<job_list><JB_job_number>%d</JB_job_number><JB_name>%s</JB_name><state>%s</state></job_list>", id, site.NewTag(), state)
	}
	commands.add("qstat", `[ $1 = -j ] && echo "error reason          1:      error: can't open output file" ||
echo '<job_info><job_info>`+jobs+`</job_info></job_info>'`)
	commands.add("qalter", `echo 'Job 0 (-l NONE) cannot run in queue "short@node"'; echo 'verification: no suitable queues'; exit 1`)
	for range 2 {
		listing, err := site.List(t.Context())
		must(t, err)
		if listing.Jobs[1].Detail != `qw (cannot run in queue "short@node")` || listing.Jobs[2].Detail != "Eqw (error: can't open output file)" {
			t.Errorf("got %+v", listing.Jobs)
		}
		commands.add("qalter", "echo 'Job 0 was asked for again'")
	}
}
