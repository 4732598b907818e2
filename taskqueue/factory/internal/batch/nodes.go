package batch

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// unknownNodes is the count for arguments that may ask for several nodes, and do not say how many.
const unknownNodes = -1

// spread is how a batch system gives a job several nodes.
type spread struct {
	// nodesIn returns the least number of nodes that a site's Args ask for, or unknownNodes. It is zero if they ask for none.
	nodesIn func(args []string) int
	// launch runs `/bin/sh "$gaggle_script" "$gaggle_began"` on each node, in the background, and lists the processes in $children.
	launch string
	// stop makes those scripts get SIGTERM.
	stop string
}

// nodesFrame is scriptFrame for a job of several nodes. It runs itself on each, with the job's
// start as its argument. There it replaces a pilot that is killed, since the job keeps the node.
const nodesFrame = `#!/bin/sh
exec 2>&1 </dev/null
gaggle_began=${1:-$(date +%%s)} gaggle_spool=%s
gaggle_script=$gaggle_spool/%s.sh
export gaggle_began gaggle_spool gaggle_script
gaggle_wait() { while signalled=; wait "$1"; status=$?; [ "$signalled" ] && [ $status -gt 128 ]; do :; done; }
ending= children= worst=0
trap 'signalled=1' USR1
if [ "$1" ]; then
trap 'signalled=1 ending=1; kill -TERM $! 2>/dev/null' HUP INT TERM USR2 XCPU
for try in 1 2 3 4; do
%s &
gaggle_wait $!
[ $status -gt 128 ] && [ -z "$ending" ] || break
echo "the pilot on $(uname -n) was killed by signal $((status - 128))"
done
exit $status
fi
trap 'signalled=1; %s 2>/dev/null' HUP INT TERM USR2 XCPU
%s
for child in $children; do gaggle_wait $child; [ $status -le $worst ] || worst=$status; done
echo "` + exitMark + `$worst"
exit $worst
`

func (s *spread) script(spool, tag, pilot string) string {
	return fmt.Sprintf(nodesFrame, spool, tag, pilot, s.stop, s.launch)
}

// slurmSpread uses one job step. The step shares its cores with those that tasks start, and one pilot's end leaves the others
// running. Slurm before 20.11 has neither --overlap nor --whole, and needs neither, so these are variables, which it ignores.
// SIGTERM would make srun kill the step.
var slurmSpread = spread{
	nodesIn: func(args []string) int {
		text := slurmOption(args, "-N", "--nodes")
		least, most, isRange := strings.Cut(text, "-")
		nodes, err := strconv.Atoi(least)
		mayBeMore := nodes == 1 && isRange && most != "1"
		if text != "" && (err != nil || mayBeMore) {
			return unknownNodes
		}
		return nodes
	},
	launch: `SLURM_OVERLAP=1 SLURM_WHOLE=1 srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 \
	--mpi=none --cpu-bind=none --export=ALL --kill-on-bad-exit=0 --no-kill --wait=0 /bin/sh "$gaggle_script" "$gaggle_began" &
children=$!`,
	stop: `scancel --signal=TERM "$SLURM_JOB_ID"`,
}

// launchOnHosts starts the script here, and with a command on each other host. hosts prints the job's list of hosts, which
// starts with this one and may repeat them. The command gets $host, and as $index its first place in that list.
func launchOnHosts(hosts, command string) string {
	return `/bin/sh "$gaggle_script" "$gaggle_began" &
children=$!
for place in $(` + hosts + ` | awk '!seen[$1]++ && NR > 1 { print NR - 1 ":" $1 }'); do
index=${place%%:*} host=${place#*:}
` + command + ` &
children="$children $!"
done`
}

const stopChildren = `kill -TERM $children`

var (
	pbsRequest = regexp.MustCompile(`(?:^|^-l|,)(select|nodes)=([^,]+)`)
	lsfTile    = regexp.MustCompile(`span\[(?:ptile=(\d+)\]|(hosts=1\]))?`)
)

var pbsSpread = spread{
	nodesIn: func(args []string) (nodes int) {
		for _, arg := range args {
			found := pbsRequest.FindStringSubmatch(arg)
			if found == nil {
				continue
			}
			nodes = 0
			for chunk := range strings.SplitSeq(found[2], "+") {
				first, _, _ := strings.Cut(chunk, ":")
				count, _ := strconv.Atoi(first) // a chunk without a count is one
				nodes += max(count, 1)
			}
		}
		return nodes
	},
	launch: launchOnHosts(`cat "$PBS_NODEFILE"`, `pbsdsh -n "$index" -- /bin/sh "$gaggle_script" "$gaggle_began"`),
	stop:   stopChildren,
}

// hasPBSNodes says whether arguments have -l nodes=.
func hasPBSNodes(args []string) bool {
	return slices.ContainsFunc(args, func(arg string) bool {
		found := pbsRequest.FindStringSubmatch(arg)
		return found != nil && found[1] == "nodes"
	})
}

var lsfSpread = spread{
	nodesIn: lsfNodesIn,
	launch:  launchOnHosts(`printf '%s %s\n' $LSB_MCPU_HOSTS`, `blaunch "$host" /bin/sh "$gaggle_script" "$gaggle_began"`),
	stop:    stopChildren,
}

func lsfNodesIn(args []string) int {
	number := func(flag string) int {
		at := slices.Index(args, flag)
		if at < 0 || at+1 == len(args) {
			return 0
		}
		n, _ := strconv.Atoi(args[at+1]) // a range counts as not given
		return n
	}
	if nodes := number("-nnodes"); nodes > 0 {
		return nodes
	}
	span := lsfTile.FindStringSubmatch(strings.Join(args, " "))
	if span == nil || span[2] != "" {
		return 0
	}
	tile, _ := strconv.Atoi(span[1]) // zero for any other kind of span
	if slots := number("-n"); tile > 0 && slots > 0 {
		return (slots + tile - 1) / tile
	}
	return unknownNodes
}

// gridEngineSpread needs a parallel environment with control_slaves. qrsh gives its command to a shell, which expands the variables.
var gridEngineSpread = spread{
	nodesIn: func(args []string) int {
		if slices.Contains(args, "-pe") {
			return unknownNodes // the environment's allocation_rule decides
		}
		return 0
	},
	launch: launchOnHosts(`cat "$PE_HOSTFILE"`, `qrsh -inherit -nostdin -V "$host" exec /bin/sh '"$gaggle_script"' "$gaggle_began"`),
	stop:   stopChildren,
}

// spansNodes says whether a site's jobs may have several nodes.
func (s *spread) spansNodes(site *Site) bool {
	return s != nil && (site.Pilot.Nodes > 1 || s.nodesIn(site.Args) == unknownNodes)
}

// SettleNodes sets Pilot.Nodes to what Args ask for. It refuses several nodes where the back end cannot start a pilot on each.
func (s *Site) SettleNodes() error {
	spread := systems[s.Backend].spread
	if spread == nil {
		asksCondor := s.Backend == "condor" && strings.Contains(strings.ToLower(strings.Join(s.Args, " ")), "machine_count")
		if s.Pilot.Nodes > 1 || asksCondor {
			return fmt.Errorf("the back end %s cannot start a pilot on several nodes of one job: ask for one node, and for more pilots with max_pilots", s.Backend)
		}
		return nil
	}
	asked := spread.nodesIn(s.Args)
	if asked > 0 && s.Pilot.Nodes > 0 && asked != s.Pilot.Nodes {
		return fmt.Errorf("pilot.nodes is %d, and args ask for %d nodes: give the number in one place", s.Pilot.Nodes, asked)
	}
	if asked > 1 {
		s.Pilot.Nodes = asked
	}
	namesEnvironment := s.ParallelEnvironment != "" || asked != 0
	if s.Backend == "sge" && s.Pilot.Nodes > 1 && !namesEnvironment {
		return errors.New("a job of several nodes needs a parallel environment at Grid Engine: " +
			"name one that has control_slaves and a pilot's cores as its allocation_rule, with parallel_environment or -pe")
	}
	return nil
}
