package main

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/internal/units"
)

// parsedFlag is a flag that a function parses.
type parsedFlag[T comparable] struct {
	value *T
	kind  string
	parse func(string) (T, error)
}

func (f parsedFlag[T]) Type() string { return f.kind }

func (f parsedFlag[T]) Set(text string) (err error) {
	*f.value, err = f.parse(text)
	return err
}

func (f parsedFlag[T]) String() string {
	var zero T
	if *f.value == zero {
		return ""
	}
	return fmt.Sprint(*f.value)
}

func sizeFlag(cmd *cobra.Command, value *int64, name, usage string) {
	parseSize := func(text string) (int64, error) { return units.Size(text, 0) } // a number needs a unit
	cmd.Flags().Var(parsedFlag[int64]{value, "SIZE", parseSize}, name, usage)
}

func durationFlag(cmd *cobra.Command, value *time.Duration, name, usage string) {
	cmd.Flags().Var(parsedFlag[time.Duration]{value, "DURATION", units.Duration}, name, usage)
}

// countFlag takes a whole number from 1 to most.
func countFlag(cmd *cobra.Command, value *int, most int, name, usage string) {
	numberFlag(cmd, value, 1, most, name, usage)
}

func numberFlag(cmd *cobra.Command, value *int, least, most int, name, usage string) {
	cmd.Flags().Var(parsedFlag[int]{value, "N", func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("it must be a whole number from %d to %d", least, most)
		}
		return n, nil
	}}, name, usage)
}

func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print one JSON document")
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

// protectNumbers lets `priority ID -5` and `eval -7/2` through: a space in front
// keeps such an argument from being read as flags.
func protectNumbers(args []string) []string {
	// No flag starts like this.
	negative := regexp.MustCompile(`^-[0-9.( ]`)
	for i, arg := range args {
		takesThem := slices.Contains(args[:i], "priority") || slices.Contains(args[:i], "eval")
		if takesThem && negative.MatchString(arg) && !slices.Contains(args[:i], "--") {
			args[i] = " " + arg
		}
	}
	return args
}

// textFlag refuses an empty value, which is what a shell makes of a variable that is not set.
func textFlag(cmd *cobra.Command, value *string, name, usage string) {
	cmd.Flags().Var(parsedFlag[string]{value, "TEXT", func(text string) (string, error) {
		if text == "" {
			return "", errors.New("it is empty")
		}
		return text, nil
	}}, name, usage)
}
