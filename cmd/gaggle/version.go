package main

import (
	"fmt"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print this program's build, and the pool levels that it speaks", Args: argCount(0, 0),
		Run: func(*cobra.Command, []string) {
			fmt.Printf("gaggle %s, pilot protocol %d, levels %d to %d, built with %s\n", version.Build(), api.Protocol, version.OldestLevel, version.Level, runtime.Version())
		},
	}
}
