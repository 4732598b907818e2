// Command gaggle is the whole of the gaggle pilot-job scheduler: its queue, its
// pilots and the commands that use them.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/node/runner"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

// Exit statuses.
const (
	exitJobFailed   = 1
	exitBadInput    = 2
	exitQueue       = 3
	exitTimeout     = 4
	exitInterrupted = 130
)

// exitError ends the program with a status. Its message may be empty.
type exitError struct {
	status  int
	message string
}

func (e exitError) Error() string { return e.message }

func exitStatus(err error) int {
	if e, ok := errors.AsType[exitError](err); ok {
		return e.status
	}
	if errors.Is(err, context.Canceled) {
		return exitInterrupted
	}
	if refusal, ok := errors.AsType[*api.Error](err); ok {
		switch refusal.Status {
		case http.StatusBadRequest, http.StatusNotFound, http.StatusRequestEntityTooLarge:
			return exitBadInput
		}
		return exitQueue
	}
	if errors.Is(err, api.ErrUnreachable) {
		return exitQueue
	}
	return exitBadInput
}

func main() {
	runner.Init()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	if ignoredHangup {
		signal.Ignore(syscall.SIGHUP)
	}
	err := newRoot().ExecuteContext(ctx)
	stop()
	if err == nil {
		return
	}
	status := exitStatus(err)
	if message := err.Error(); status == exitInterrupted && errors.Is(err, context.Canceled) {
		fmt.Fprintln(os.Stderr, "gaggle: interrupted")
	} else if message != "" {
		fmt.Fprintln(os.Stderr, "gaggle: "+printableLines(message))
	}
	os.Exit(status)
}

// ignoredHangup is true under nohup, which must be noted before any handler is set.
var ignoredHangup = signal.Ignored(syscall.SIGHUP)

// The groups of commands in the help.
const (
	groupJobs = "jobs"
	groupPool = "pool"
)

// commands holds a constructor for each command. Each file adds its own.
var commands []func() *cobra.Command

// tokenPath is the value of --token.
var tokenPath string

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "gaggle",
		Short:         "gaggle runs many tasks on pilots that batch systems start",
		Example:       "  gaggle run --for n=1..10 -- sh -c 'echo $((n*n)) > square.txt'",
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.PersistentFlags().StringVar(&tokenPath, "token", "", "token `FILE` (default: $GAGGLE_TOKEN_FILE, else gaggle/token in your config folder)")
	root.SetArgs(protectNumbers(os.Args[1:]))
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		return fmt.Errorf("%w; see `%s --help`", err, cmd.CommandPath())
	})
	root.AddGroup(&cobra.Group{ID: groupJobs, Title: "Jobs:"}, &cobra.Group{ID: groupPool, Title: "The pool:"})
	for _, command := range commands {
		root.AddCommand(command())
	}
	addCompletions(root)
	return root
}

// withQueue makes a command's body out of a function that needs the queue.
func withQueue(body func(ctx context.Context, queue *api.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		token, err := api.LoadToken(tokenPath)
		if err != nil {
			return err
		}
		queue := api.NewClient(withRememberedReplicas(token))
		defer queue.Close()
		defer rememberReplicas(token, queue)
		return body(cmd.Context(), queue, args)
	}
}

// parent makes a command that only holds others.
func parent(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: use, Short: short, GroupID: groupPool,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 {
				return fmt.Errorf("%s has no command %q; see `%[1]s --help`", cmd.CommandPath(), args[0])
			}
			return cmd.Help()
		},
	}
	cmd.AddCommand(children...)
	return cmd
}

// argCount demands between least and most arguments, and shows the usage line otherwise.
func argCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// newLog logs to stderr from the level in $GAGGLE_LOG, or else from the given one.
func newLog(level slog.Level) *slog.Logger {
	if text := os.Getenv("GAGGLE_LOG"); text != "" {
		_ = level.UnmarshalText([]byte(text)) // an unknown name leaves the level as it is
	}
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}
