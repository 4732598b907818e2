package batch

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// exitMark starts the line with which a script ends its log. Batch systems soon
// forget a job's exit status, and each tells it in its own way.
const exitMark = "gaggle pilot exited with status "

// scriptFrame runs a pilot, and turns every warning of a batch job's end into the
// SIGTERM on which a pilot hands back its tasks. SIGUSR1 only warns of a suspension.
const scriptFrame = `#!/bin/sh
exec 2>&1 </dev/null
` + completeEnvironment + `gaggle_began=$(date +%%s) gaggle_spool=%s
export gaggle_began gaggle_spool
trap 'signalled=1' USR1
trap 'signalled=1; kill -TERM $! 2>/dev/null' HUP INT TERM USR2 XCPU
%s &
while signalled=; wait $!; status=$?; [ "$signalled" ] && [ $status -gt 128 ]; do :; done
echo "` + exitMark + `$status"
exit $status
`

// script returns a pilot's batch script. It holds the token's path, never the token.
func (t *Target) script(tag string) string {
	s := t.site
	spool := quote(t.dir)
	program := `"$gaggle_spool"/` + programName
	prepare := ""
	if t.system.staged {
		// HTCondor may copy files without their modes.
		spool = "$PWD"
		prepare = "chmod 600 " + tokenName + "; [ ! -f " + programName + " ] || chmod 700 " + programName + "\n"
	}
	program = s.program(program)

	flags := words{"--site=" + s.Name, "--tag=" + tag}
	flags.amount("--cpus=%d", int64(s.Pilot.Cpus))
	flags.amount("--memory=%dB", s.Pilot.MemoryBytes)
	flags.amount("--gpus=%d", int64(s.Pilot.GPUs))
	flags.amount("--idle-exit=%dms", divideUp(s.Pilot.IdleExit, time.Millisecond))
	if s.Gateway != "" {
		flags = append(flags, "--via="+cmp.Or(t.via, "GATEWAY:PORT")) // a dry run has started none
	}
	flags = append(flags, t.isolationFlags()...)
	for _, name := range slices.Sorted(maps.Keys(s.Pilot.Attributes)) {
		flags = append(flags, "--attr="+name+"="+s.Pilot.Attributes[name])
	}
	for name, amount := range s.Pilot.Resources.All() {
		flags = append(flags, fmt.Sprintf("--resource=%s=%d", name, amount))
	}
	command := fmt.Sprintf(`%s pilot --token="$gaggle_spool"/%s %s`, program, tokenName, flags.plus(s.PilotArgs...))
	seconds := divideUp(s.Pilot.Walltime, time.Second)
	spansNodes := t.system.spread.spansNodes(s)
	startsLate := s.Setup != "" || spansNodes
	if seconds > 0 && startsLate {
		// The batch system's clock has run meanwhile.
		command += fmt.Sprintf(` --walltime=$((%d + gaggle_began - $(date +%%s)))s`, seconds)
	} else if seconds > 0 {
		command += fmt.Sprintf(" --walltime=%ds", seconds)
	}
	if s.Setup != "" {
		command = afterLogin(s.Setup, command)
	}
	if spansNodes {
		return t.system.spread.script(spool, tag, command)
	}
	return fmt.Sprintf(scriptFrame, spool, prepare+command)
}
