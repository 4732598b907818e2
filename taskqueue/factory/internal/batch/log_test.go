package batch

import "testing"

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
