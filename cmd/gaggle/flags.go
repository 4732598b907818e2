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
	"github.com/gaggle-sched/gaggle/taskqueue/api"
	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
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
	cmd.Flags().Var(parsedFlag[int]{value, "N", func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < 1 || n > most {
			return 0, fmt.Errorf("it must be a whole number from 1 to %d", most)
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

func parseJob(text string) (int64, error) {
	selection, err := api.ParseSelection(text)
	if err != nil || selection.Step != "" {
		return 0, fmt.Errorf("%q is not a job: a job's id is the number that `gaggle submit` printed", text)
	}
	return selection.Job, nil
}

const jobUsage = "FILE | [--for VAR=1..100]... -- COMMAND..."

// jobSource reads a job from a command line: a file, or a command after --.
type jobSource struct{ fors []string }

func (s *jobSource) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringArrayVar(&s.fors, "for", nil, "one task for each value: `VAR=1..100`, VAR=a,b,c or a table's file")
	cmd.DisableFlagsInUseLine = true
}

func (s *jobSource) load(cmd *cobra.Command, args []string, options jobfile.Options) (loaded *jobfile.Loaded, err error) {
	switch dash := cmd.ArgsLenAtDash(); {
	case dash == 0 && len(args) > 0:
		loaded, err = jobfile.FromCommand(args, s.fors, options)
	case dash < 0 && len(args) == 1 && len(s.fors) == 0:
		loaded, err = jobfile.Load(args[0], options)
	case dash < 0 && len(args) == 1:
		err = errors.New("--for goes with a command after --; in a job file, use the key `for`")
	default:
		err = fmt.Errorf("usage: %s", cmd.UseLine())
	}
	if err != nil {
		return nil, err
	}
	for _, warning := range loaded.Warnings {
		warn("%s", warning)
	}
	return loaded, nil
}
