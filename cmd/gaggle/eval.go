package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/matcher/classad"
)

func evalCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "eval EXPRESSION", Short: "Evaluate a ClassAd expression", Args: argCount(1, 1),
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
		var task, pilot classad.Ad
		pilot.Set("CurrentTime", classad.Int(time.Now().Unix()))
		if err := setAttributes(&task, *my); err != nil {
			return err
		}
		if err := setAttributes(&pilot, *target); err != nil {
			return err
		}
		value := expr.Eval(&task, &pilot)
		if *asJSON {
			return printJSON(map[string]string{"type": value.Kind().String(), "value": value.String()})
		}
		fmt.Println(value)
		return nil
	}
	return cmd
}

// setAttributes reads flags of the form NAME=EXPRESSION into an ad.
func setAttributes(ad *classad.Ad, pairs []string) error {
	for _, pair := range pairs {
		name, source, _ := strings.Cut(pair, "=")
		name = strings.TrimSpace(name)
		if !classad.ValidName(name) {
			return fmt.Errorf("%q: write NAME=EXPRESSION", pair)
		}
		value, err := classad.Parse(source)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		ad.SetExpr(name, value)
	}
	return nil
}
