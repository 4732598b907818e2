package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/admin"
	"github.com/gaggle-sched/gaggle/taskqueue"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func replicaFlag(cmd *cobra.Command, usage string) *[]string {
	return cmd.Flags().StringArray("replica", nil, "`HOST:PORT` of a replica; give it once for each "+usage)
}

func queueInit() *cobra.Command {
	cmd := &cobra.Command{Use: "init DIR", Short: "Make a pool: a folder for each replica, and the first tokens", Args: argCount(1, 1)}
	addresses := replicaFlag(cmd, "(default: one on loopback)")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		if len(*addresses) == 0 {
			address, err := admin.LoopbackAddress()
			if err != nil {
				return err
			}
			*addresses = []string{address}
			say("Only this machine will reach the pool. For pilots on other nodes, make it with --replica HOST:PORT.")
		}
		if n := len(*addresses); n%2 == 0 {
			warn("%d replicas survive no more losses than %d would", n, n-1)
		}
		if err := taskqueue.Init(args[0], *addresses); err != nil {
			return err
		}
		return describePool(args[0])
	}
	return cmd
}

// describePool says what to do with a new pool's folder.
func describePool(dir string) error {
	adminToken := filepath.Join(dir, "admin.token")
	token, err := api.LoadToken(adminToken)
	if err != nil {
		return err
	}
	for i, address := range token.Replicas {
		fmt.Printf("For %s:  gaggle queue serve %s\n", address, filepath.Join(dir, fmt.Sprint("replica-", i)))
	}
	fmt.Printf("For each pilot:  gaggle pilot --token %s --site SITE\n", filepath.Join(dir, "pilot.token"))
	fmt.Printf("For yourself:  export GAGGLE_TOKEN_FILE=%s\n", adminToken)
	return nil
}

func queueServe() *cobra.Command {
	var options taskqueue.Options
	cmd := &cobra.Command{
		Use: "serve DIR/replica-0", Short: "Run one replica until SIGTERM", Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			options.Log = newLog(slog.LevelInfo)
			return taskqueue.Serve(cmd.Context(), args[0], options)
		},
	}
	cmd.Flags().StringVar(&options.Listen, "listen", "", "`HOST:PORT` to listen on, if not the replica's own address")
	cmd.Flags().StringVar(&options.CertFile, "cert", "", "your own certificate chain `FILE`, for clients that ask for a name in it")
	cmd.Flags().StringVar(&options.KeyFile, "key", "", "its key `FILE`")
	cmd.MarkFlagsRequiredTogether("cert", "key")
	return cmd
}

// replicasCommand makes a command that does something and then shows the replicas.
func replicasCommand(cmd *cobra.Command, act func(context.Context, *api.Client, []string) (api.QueueStatus, error)) *cobra.Command {
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		status, err := act(ctx, queue, args)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(status)
		}
		return printQueue(status)
	})
	return cmd
}

func printQueue(status api.QueueStatus) error {
	t := newTable("REPLICA", "LEADER", "VOTER", "REACHABLE", "LEVEL", "VERSION")
	for _, r := range status.Replicas {
		t.row(r.Address, yes(r.Leader), yes(r.Voter), yes(r.Reachable), levelText(r.Level), cmp.Or(r.Version, "-"))
	}
	if err := t.flush(); err != nil {
		return err
	}
	fmt.Printf("The pool has level %d.", status.Level)
	if slices.ContainsFunc(status.Replicas, func(r api.ReplicaStatus) bool { return r.Level > status.Level }) {
		fmt.Print(" It rises once every replica is upgraded and reachable.")
	}
	fmt.Println()
	fmt.Printf("The leader has served %s from pilots.\n", plural(int(status.Requests), "control request"))
	if status.Intake {
		fmt.Println("Intake is paused: no job is taken.")
	}
	if status.Dispatch {
		fmt.Println("Dispatch is paused: no task starts.")
	}
	return nil
}

func queueStatus() *cobra.Command {
	return replicasCommand(&cobra.Command{Use: "status", Short: "Show the replicas", Args: argCount(0, 0)},
		func(ctx context.Context, queue *api.Client, _ []string) (api.QueueStatus, error) {
			return queue.Queue(ctx)
		})
}

func queueAdd() *cobra.Command {
	var from, dir string
	cmd := replicasCommand(&cobra.Command{
		Use: "add HOST:PORT", Short: "Bring a new replica into the pool", Args: argCount(1, 1),
		Long: "With --from and --dir, add writes the new replica's folder. Serve that folder at HOST:PORT,\nand run add again without them to bring the replica in.",
	}, func(ctx context.Context, queue *api.Client, args []string) (api.QueueStatus, error) {
		return queue.AddReplica(ctx, args[0])
	})
	cmd.Flags().StringVar(&from, "from", "", "an existing replica's folder `DIR`, for the pool's keys")
	cmd.Flags().StringVar(&dir, "dir", "", "the new folder `DIR` to write")
	cmd.MarkFlagsRequiredTogether("from", "dir")
	bringIn := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if from == "" {
			return bringIn(cmd, args)
		}
		if err := taskqueue.NewReplica(from, dir, args[0]); err != nil {
			return err
		}
		describeJoining(dir, args[0])
		return nil
	}
	return cmd
}

func describeJoining(dir, address string) {
	fmt.Printf("Now run:  gaggle queue serve %s\nand then:  gaggle queue add %s\n", dir, address)
}

func queueRemove() *cobra.Command {
	cmd := &cobra.Command{Use: "remove HOST:PORT", Short: "Take a replica out of the pool", Args: argCount(1, 1)}
	return replicasCommand(cmd,
		func(ctx context.Context, queue *api.Client, args []string) (api.QueueStatus, error) {
			before, err := queue.Queue(ctx)
			if err != nil {
				return before, err
			}
			after, err := queue.RemoveReplica(ctx, args[0])
			if err == nil {
				warnOfLowerTolerance(before, after)
				warnOfOutdatedTokens(cmd, args[0], after)
			}
			return after, err
		})
}

func warnOfLowerTolerance(before, after api.QueueStatus) {
	voters, tolerated := admin.Tolerance(after)
	votersBefore, toleratedBefore := admin.Tolerance(before)
	switch {
	case voters == 1 && votersBefore > 1:
		warn("one replica is left, and its disk is the pool's only copy; `gaggle queue add` brings in more")
	case tolerated < toleratedBefore:
		warn("with %d voters the pool survives the loss of %d, where it survived the loss of %d; `gaggle queue add` brings in another",
			voters, tolerated, toleratedBefore)
	}
}

// warnOfOutdatedTokens can be sure only of the token in use: the queue does not know what other files list.
func warnOfOutdatedTokens(cmd *cobra.Command, removed string, after api.QueueStatus) {
	var members []string
	for _, replica := range after.Replicas {
		members = append(members, replica.Address)
	}
	token, err := loadToken(cmd)
	isMember := func(address string) bool { return slices.Contains(members, address) }
	if err == nil && !slices.ContainsFunc(token.Replicas, isMember) {
		warn("your token file lists none of the replicas that are left, and nor do others of its age")
	}
	list, _ := json.Marshal(members) // strings always encode
	say("A token file that lists no member besides %s cannot find the pool from a new host or account. Put this in it:\n  \"replicas\": %s", removed, list)
}
