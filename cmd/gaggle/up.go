package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/personal"
	"github.com/gaggle-sched/gaggle/internal/hostaddr"
)

func poolDirFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("dir", "", "the pool's folder `DIR`, which the nodes must see too (default: gaggle under $XDG_STATE_HOME)")
}

func personalPool(dir string) (pool personal.Pool, err error) {
	pool = personal.Pool{Say: sayText, Warn: warnText}
	if dir == "" {
		pool.Dir, err = personal.DefaultDir()
	} else {
		pool.Dir, err = filepath.Abs(dir)
	}
	return pool, err
}

func upCommand() *cobra.Command {
	var wanted personal.Settings
	cmd := &cobra.Command{
		Use:   "up [" + strings.Join(personal.Backends, "|") + "] [flags] [-- BATCH-ARGUMENT...]",
		Short: "Start a pool of your own, or change its settings",
		Long: `Up starts a queue and a factory in the background, and installs the token. Pilots are submitted while tasks wait.
With no back end it uses the batch system that it finds, or else this machine. The arguments after -- go to sbatch, qsub or the like.

Run again, it reports on the pool or restarts it. Flags then change only what they name, but a back end sets everything anew.`,
		Example:   "  gaggle up slurm --cpus 4 --walltime 2h -- --partition short",
		ValidArgs: personal.Backends,
	}
	flags := cmd.Flags()
	countFlag(cmd, &wanted.Cpus, 1<<16, "cpus", "cores of each pilot (default: 1, or all of this machine's for local)")
	sizeFlag(cmd, &wanted.MemoryBytes, "memory", "memory of each pilot")
	countFlag(cmd, &wanted.GPUs, 255, "gpus", "GPUs of each pilot")
	countFlag(cmd, &wanted.Nodes, 10_000, "nodes", "nodes of each batch job, with a pilot on each (default: 1)")
	durationFlag(cmd, &wanted.Walltime, "walltime", "wall time of each pilot (default: the batch system's)")
	countFlag(cmd, &wanted.MaxPilots, 100_000, "max-pilots", "the most pilots at once (default: 10, or 1 for local)")
	countFlag(cmd, &wanted.Port, 65535, "port", "the queue's TCP port (default: the last one, or any that is free)")
	flags.StringVar(&wanted.FactoryFile, "factory", "", "take the sites from a factory `FILE`")
	dir := poolDirFlag(cmd)
	foreground := flags.Bool("foreground", false, "run in this process until SIGTERM or gaggle down")
	detached := flags.Bool("detached", false, "be the background process")
	flags.Lookup("detached").Hidden = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		pool, err := personalPool(*dir)
		if err != nil {
			return err
		}
		if *detached {
			return pool.Serve(cmd.Context(), newLog(slog.LevelInfo), func(personal.Status) error { return nil })
		}
		if cmd.Flag("token").Changed {
			return errors.New("up makes the pool's token itself, and takes no --token")
		}
		if dash := cmd.ArgsLenAtDash(); dash >= 0 {
			wanted.Args = args[dash:]
			args = args[:dash]
		}
		if len(args) > 1 {
			return fmt.Errorf("up takes one back end, and %.40q is a second word: the batch system's arguments go after --", args[1])
		} else if len(args) == 1 {
			wanted.Backend = strings.ToLower(args[0])
		}
		return bringUp(cmd.Context(), pool, wanted, *foreground)
	}
	cmd.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if strings.HasPrefix(err.Error(), "unknown") {
			return fmt.Errorf("%w; the batch system's own arguments go after --; see `gaggle up --help`", err)
		}
		return fmt.Errorf("%w; see `gaggle up --help`", err)
	})
	return cmd
}

func bringUp(ctx context.Context, pool personal.Pool, wanted personal.Settings, foreground bool) error {
	status, err := pool.Configure(ctx, wanted)
	switch {
	case err != nil:
		return err
	case status != nil && foreground:
		return fmt.Errorf("the pool already runs, with these settings, as process %d on %s: `%s` stops it", status.PID, status.Host, pool.Command("down"))
	case status != nil:
		return reportPool(pool, *status, "is already up")
	case foreground:
		return pool.Serve(ctx, newLog(slog.LevelInfo), func(status personal.Status) error { return reportPool(pool, status, "is up") })
	}
	status, err = pool.Detach(ctx, "up", "--detached", "--dir", pool.Dir)
	if err != nil {
		return err
	}
	return reportPool(pool, *status, "is up")
}

func reportPool(pool personal.Pool, status personal.Status, state string) error {
	fmt.Printf("Your pool %s: process %d on %s, port %d.\n", state, status.PID, printable(status.Host), status.Port)
	fmt.Printf("Settings: %s\nFolder: %s\n", printable(status.Settings.String()), printable(pool.Dir))
	if !status.Settings.Networked {
		say("It listens on loopback, so only this machine can reach it.")
	} else if hostaddr.IsLoopback(status.Addresses[0]) {
		warn("%s has no address but loopback, so pilots on other nodes cannot reach the pool: run gaggle up on a login node that they can reach", status.Host)
	}
	return pool.InstallToken()
}

func downCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "down", Args: argCount(0, 0),
		Short: "Stop your own pool and cancel its pilots; its jobs wait for the next up",
	}
	dir := poolDirFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		pool, err := personalPool(*dir)
		if err != nil {
			return err
		}
		token, _ := loadToken(cmd) // down needs none
		usesOther := *dir == "" && token.Folder != "" && token.Folder != pool.Dir
		if usesOther && !pool.Exists() {
			pool.Dir = token.Folder
		} else if usesOther {
			warn("your token is for the pool in %s, which is left as it is; --dir stops that one", token.Folder)
		}
		if err := pool.Down(cmd.Context()); err != nil {
			return err
		}
		fmt.Printf("Your pool is down, and has no pilots. `%s` starts it again, with its jobs.\n", printable(pool.Command("up")))
		return nil
	}
	return cmd
}
