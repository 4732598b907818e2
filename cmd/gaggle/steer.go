package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cache/storage"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func steerCommand(action api.SteerAction, past, short string) *cobra.Command {
	cmd := &cobra.Command{Use: string(action) + " --site SITE | --pilot ID", Short: short, Args: argCount(0, 0)}
	site := cmd.Flags().String("site", "", "every pilot of this `SITE`")
	pilot := cmd.Flags().String("pilot", "", "the pilot whose `ID` ends so")
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		changed, err := queue.Steer(ctx, api.Steer{Action: action, Site: *site, Pilot: api.PilotID(*pilot)})
		if err != nil {
			return err
		}
		return printChanged(changed, *asJSON, "pilot", past)
	})
	return cmd
}

func queuePause(action api.SteerAction, short string) *cobra.Command {
	steer := api.Steer{Action: action}
	cmd := replicasCommand(&cobra.Command{Use: string(action), Short: short, Args: argCount(0, 0)},
		func(ctx context.Context, queue *api.Client, _ []string) (api.QueueStatus, error) {
			if !steer.Dispatch && !steer.Intake {
				steer.Dispatch = true
				steer.Intake = action == api.Resume
			}
			if _, err := queue.Steer(ctx, steer); err != nil {
				return api.QueueStatus{}, err
			}
			return queue.Queue(ctx)
		})
	cmd.Flags().BoolVar(&steer.Dispatch, "dispatch", false, "the starting of tasks")
	cmd.Flags().BoolVar(&steer.Intake, "intake", false, "the taking of new jobs")
	return cmd
}

func shareCommand() *cobra.Command {
	cmd := listCommand("share [USER WEIGHT]", "Show the users' shares of the pool, or set one's weight", (*api.Client).Shares, "USER WEIGHT RECENT_CORE_HOURS",
		func(s api.Share) []string {
			return []string{s.User, fmt.Sprint(s.Weight), fmt.Sprintf("%.3f", s.CoreHours)}
		})
	return changeFirst(cmd, 2, setWeight)
}

func setWeight(ctx context.Context, queue *api.Client, args []string) error {
	weight, err := strconv.ParseFloat(args[len(args)-1], 64)
	validWeight := err == nil && weight > 0 && weight <= 1e6
	if len(args) != 2 || !validWeight {
		return errors.New("give a user and a weight above 0, as in: gaggle share ada 2")
	}
	_, err = queue.Steer(ctx, api.Steer{Action: api.Weigh, User: args[0], Weight: weight})
	return err
}

func queueStorage() *cobra.Command {
	cmd := listCommand("storage [FILE]", "Show the pool's storage, or replace it with that of a file",
		func(queue *api.Client, ctx context.Context) ([]api.Storage, error) { return queue.Storage(ctx) }, "NAME URL SITES OUTPUTS",
		func(s api.Storage) []string {
			return []string{s.Name, s.URL, strings.Join(s.Sites, ","), yes(s.Outputs)}
		})
	return changeFirst(cmd, 1, func(ctx context.Context, queue *api.Client, args []string) error {
		return setStorage(ctx, queue, args[0])
	})
}

func setStorage(ctx context.Context, queue *api.Client, path string) error {
	list, err := storage.Load(path)
	if err != nil {
		return err
	}
	return queue.SetStorage(ctx, list)
}
