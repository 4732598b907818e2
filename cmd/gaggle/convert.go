package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/jobfile"
)

func convertCommand() *cobra.Command {
	return &cobra.Command{
		Use: "convert FILE", Args: argCount(1, 1),
		Short: "Print a submit file, DAG or JDL file as a gaggle job file",
		RunE: func(cmd *cobra.Command, args []string) error {
			loaded, err := new(jobSource).load(cmd, args, jobfile.Options{DryRun: true})
			if err != nil {
				return err
			}
			text, err := loaded.YAML()
			if err == nil {
				_, err = os.Stdout.Write(text)
			}
			return err
		},
	}
}
