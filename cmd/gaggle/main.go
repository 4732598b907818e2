// Command gaggle is the whole of the gaggle pilot-job scheduler: its queue, its
// pilots and the commands that use them.
//
// This package only reads flags and prints. root.go lists every command. The work
// is done by the packages under internal, and by taskqueue, node and sim.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/gaggle-sched/gaggle/node/runner"
)

func main() {
	// Under nohup SIGHUP is ignored, which must be noted before any handler is set.
	ignoredHangup := signal.Ignored(syscall.SIGHUP)
	runner.Init()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	if ignoredHangup {
		signal.Ignore(syscall.SIGHUP)
	}
	root := newRoot()
	root.SetArgs(protectNumbers(os.Args[1:]))
	err := root.ExecuteContext(ctx)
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
