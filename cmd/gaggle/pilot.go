package main

import (
	"errors"
	"log/slog"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/members"
	"github.com/gaggle-sched/gaggle/internal/environ"
	"github.com/gaggle-sched/gaggle/node"
)

func pilotCommand() *cobra.Command {
	var config node.Config
	cmd := &cobra.Command{
		Use: "pilot --site SITE", Args: argCount(0, 0),
		Short: "Join a site and run tasks",
		Long:  "A pilot joins a site and runs tasks until it gets SIGTERM, runs out of wall time or has been idle for --idle-exit.\nIt finds its share of the node from the batch system; the flags override that.",
	}
	flags := cmd.Flags()
	flags.StringVar(&config.Site, "site", "", "the `SITE` to join: pilots that can reach one another")
	countFlag(cmd, &config.Cpus, 1<<16, "cpus", "cores to offer, which may be more than the node has")
	sizeFlag(cmd, &config.MemoryBytes, "memory", "memory to offer")
	gpus := flags.Uint8("gpus", 0, "offer at most `N` of the GPUs that it finds")
	flags.BoolVar(&config.NoPin, "no-pin", false, "do not pin each task to cores of its own")
	durationFlag(cmd, &config.Walltime, "walltime", "leave shortly before this much time has passed")
	durationFlag(cmd, &config.IdleExit, "idle-exit", "leave after this long without a task")
	flags.StringVar(&config.Dir, "dir", "", "`DIR` for sandboxes and cache (default: the node's scratch space)")
	sizeFlag(cmd, &config.CacheBytes, "cache-size", "bound on the file cache (default: a quarter of the free space, up to 20G)")
	flags.StringArrayVar(&config.Attributes, "attr", nil, "an attribute for requirements and ranks, as `NAME=VALUE`")
	flags.StringArrayVar(&config.Resources, "resource", nil, "a counted thing to offer to steps with uses, as `NAME=N`")
	flags.StringVar(&config.Check, "check", "", "a `SCRIPT` that must succeed before the pilot takes work")
	flags.BoolVar(&config.Isolate, "isolate", false, "keep tasks from the pilot's token, cache and processes, and from one another")
	flags.StringArrayVar(&config.Hide, "hide", nil, "with --isolate, a further file or folder, by its `PATH`, that no task may reach")
	flags.StringVar(&config.Owner.Probe, "probe", "", "a `SCRIPT` whose NAME = VALUE lines become attributes")
	durationFlag(cmd, &config.Owner.Every, "probe-every", "how often to run it, and to read the node's load (default 5s)")
	flags.StringVar(&config.Owner.Accept, "accept", "", "start only tasks for which this `EXPRESSION` holds")
	flags.StringVar(&config.Owner.Suspend, "suspend", "", "suspend tasks when this `EXPRESSION` holds")
	flags.StringVar(&config.Owner.Resume, "resume", "", "resume them when this `EXPRESSION` holds (default: when --suspend does not)")
	flags.StringVar(&config.Owner.Evict, "evict", "", "send tasks elsewhere when this `EXPRESSION` holds")
	durationFlag(cmd, &config.Owner.MaxSuspension, "max-suspend", "send tasks elsewhere once suspended for this long (default 10m)")
	flags.StringSliceVar(&config.Via, "via", nil, "reach the queue through the gateway at `HOST:PORT`; of several, the first that works")
	flags.StringArrayVar(&config.Listen, "listen", nil, "`MULTIADDR` to listen on (default: the address by which it reaches the queue)")
	flags.StringArrayVar(&config.Advertise, "advertise", nil, "`MULTIADDR` that other pilots are told instead")
	flags.StringVar(&config.Tag, "tag", "", "`TEXT` by which to know this pilot in gaggle pilots --json")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if config.Site == "" {
			return errors.New("--site is needed: pilots that can reach one another should give the same name")
		}
		if len(config.Hide) > 0 && !config.Isolate {
			return errors.New("--hide needs --isolate")
		}
		if flags.Changed("gpus") {
			config.GPUs = new(int(*gpus))
		}
		if config.Token, err = loadToken(cmd); err != nil {
			return err
		}
		config.Hide = append(config.Hide, tokenFiles(cmd)...)
		environ.EnsurePath()
		config.Token = members.AddRemembered(config.Token)
		config.Log = newLog(slog.LevelInfo)
		// Grid Engine and LSF announce a job's end with SIGUSR2, and a CPU limit with SIGXCPU.
		ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGUSR2, syscall.SIGXCPU)
		defer stop()
		return node.Run(ctx, config)
	}
	return cmd
}
