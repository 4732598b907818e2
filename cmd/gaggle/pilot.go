package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/node"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, pilotCommand, pilotsCommand, sitesCommand) }

func pilotCommand() *cobra.Command {
	var config node.Config
	cmd := &cobra.Command{
		Use: "pilot --site SITE", GroupID: groupPool, Args: argCount(0, 0),
		Short: "Join a site and run tasks",
		Long:  "A pilot joins a site and runs tasks until it gets SIGTERM, runs out of wall time or has been idle for --idle-exit.\nIt finds its share of the node from the batch system; the flags override that.",
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Site, "site", "", "the `SITE` to join: pilots that can reach one another")
	countFlag(cmd, &config.Cpus, 1<<16, "cpus", "cores to offer, which may be more than the node has")
	sizeFlag(cmd, &config.MemoryBytes, "memory", "memory to offer")
	gpus := flags.Uint8("gpus", 0, "offer `N` GPUs")
	durationFlag(cmd, &config.Walltime, "walltime", "leave shortly before this much time has passed")
	durationFlag(cmd, &config.IdleExit, "idle-exit", "leave after this long without a task")
	flags.StringVar(&config.Dir, "dir", "", "`DIR` for sandboxes and cache (default: the node's scratch space)")
	sizeFlag(cmd, &config.CacheBytes, "cache-size", "bound on the file cache (default: a quarter of the free space, up to 20G)")
	flags.StringArrayVar(&config.Attributes, "attr", nil, "an attribute for requirements and ranks, as `NAME=VALUE`")
	flags.StringVar(&config.Check, "check", "", "a `SCRIPT` that must succeed before the pilot takes work")
	flags.StringVar(&config.Owner.Probe, "probe", "", "a `SCRIPT` whose NAME = VALUE lines become attributes")
	durationFlag(cmd, &config.Owner.Every, "probe-every", "how often to run it, and to read the node's load (default 5s)")
	flags.StringVar(&config.Owner.Accept, "accept", "", "start only tasks for which this `EXPRESSION` holds")
	flags.StringVar(&config.Owner.Suspend, "suspend", "", "suspend tasks when this `EXPRESSION` holds")
	flags.StringVar(&config.Owner.Resume, "resume", "", "resume them when this `EXPRESSION` holds (default: when --suspend does not)")
	flags.StringVar(&config.Owner.Evict, "evict", "", "send tasks elsewhere when this `EXPRESSION` holds")
	durationFlag(cmd, &config.Owner.MaxSuspension, "max-suspend", "send tasks elsewhere once suspended for this long (default 10m)")
	flags.StringArrayVar(&config.Listen, "listen", nil, "`MULTIADDR` to listen on (default: the address by which it reaches the queue)")
	flags.StringArrayVar(&config.Advertise, "advertise", nil, "`MULTIADDR` that other pilots are told instead")
	flags.StringVar(&config.Tag, "tag", "", "`TEXT` by which to know this pilot in gaggle pilots --json")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.Site == "" {
			return errors.New("--site is needed: pilots that can reach one another should give the same name")
		}
		if flags.Changed("gpus") {
			config.GPUs = new(int(*gpus))
		}
		if config.Token, err = api.LoadToken(tokenPath); err != nil {
			return err
		}
		config.Token = withRememberedReplicas(config.Token)
		config.Log = newLog(slog.LevelInfo)
		// Grid Engine and LSF announce a job's end with SIGUSR2, and a CPU limit with SIGXCPU.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGUSR2, syscall.SIGXCPU)
		defer stop()
		return node.Run(ctx, config)
	}
	return cmd
}

// listCommand makes a command that prints a list from the queue.
func listCommand[T any](use, short string, fetch func(*api.Client, context.Context) ([]T, error), header string, row func(T) []string) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: argCount(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		list, err := fetch(queue, ctx)
		if err != nil {
			return err
		}
		return printList(*asJSON, list, strings.Fields(header), row)
	})
	return cmd
}

func pilotsCommand() *cobra.Command {
	cmd := listCommand("pilots", "List the live pilots", (*api.Client).Pilots, "PILOT SITE ROLE HOST PID CPUS MEMORY GPUS RUNNING LEVEL VERSION", func(p api.PilotStatus) []string {
		role := map[bool]string{true: "master", false: "worker"}[p.Master]
		if p.Draining {
			role += ", draining"
		}
		role += barText(p.Banned, p.AsideUntil)
		return []string{
			string(p.ID), p.Site, role, p.Host, count(p.PID), count(p.Cpus), size(p.MemoryBytes), count(p.GPUs), count(p.Running),
			levelText(p.Level), cmp.Or(p.Version, "-"),
		}
	})
	cmd.GroupID = groupPool
	return cmd
}

// levelText shows a level, which is zero if it is not known.
func levelText(level int) string {
	if level == 0 {
		return "-"
	}
	return count(level)
}

func barText(banned bool, asideUntil time.Time) string {
	switch {
	case banned:
		return " (banned)"
	case asideUntil.After(time.Now()):
		return " (set aside for " + brief(time.Until(asideUntil)) + ")"
	}
	return ""
}

func sitesCommand() *cobra.Command {
	cmd := listCommand("sites", "List the sites that have pilots", (*api.Client).Sites, "SITE PILOTS CPUS RUNNING LEASED MASTER", func(s api.SiteStatus) []string {
		master := shortID(s.Master)
		if len(s.Masters) > 1 {
			master += " (split among " + plural(len(s.Masters), "master") + ")"
		}
		return []string{s.Name + barText(s.Banned, s.AsideUntil), count(s.Pilots), count(s.Cpus), count(s.Running), count(s.Leased), master}
	})
	cmd.GroupID = groupPool
	return cmd
}
