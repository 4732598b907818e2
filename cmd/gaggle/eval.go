package main

import (
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/internal/version"
	"github.com/gaggle-sched/gaggle/matcher/classad"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, evalCommand, versionCommand) }

func evalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "eval EXPRESSION", Short: "Evaluate a ClassAd expression", GroupID: groupJobs, Args: argCount(1, 1),
		Example: `  gaggle eval 'Memory >= RequestMemory' --my RequestMemory=2048 --target Memory=4096`,
	}
	my := cmd.Flags().StringArray("my", nil, "an attribute of the task, as `NAME=EXPRESSION`")
	target := cmd.Flags().StringArray("target", nil, "an attribute of the pilot, as `NAME=EXPRESSION`")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		expr, err := classad.Parse(args[0])
		if err != nil {
			return err
		}
		var ads [2]classad.Ad
		ads[1].Set("CurrentTime", classad.Int(time.Now().Unix()))
		for i, pairs := range [][]string{*my, *target} {
			for _, pair := range pairs {
				name, source, _ := strings.Cut(pair, "=")
				value, err := classad.Parse(source)
				name = strings.TrimSpace(name)
				if !classad.ValidName(name) {
					return fmt.Errorf("%q: write NAME=EXPRESSION", pair)
				} else if err != nil {
					return fmt.Errorf("%s: %w", name, err)
				}
				ads[i].SetExpr(name, value)
			}
		}
		value := expr.Eval(&ads[0], &ads[1])
		if *asJSON {
			return printJSON(map[string]string{"type": value.Kind().String(), "value": value.String()})
		}
		fmt.Println(value)
		return nil
	}
	return cmd
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print this program's build, and the pool levels that it speaks", Args: argCount(0, 0),
		Run: func(*cobra.Command, []string) {
			fmt.Printf("gaggle %s, pilot protocol %d, levels %d to %d, built with %s\n", version.Build(), api.Protocol, version.OldestLevel, version.Level, runtime.Version())
		},
	}
}
