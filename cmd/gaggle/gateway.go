package main

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/members"
	"github.com/gaggle-sched/gaggle/internal/gateway"
	"github.com/gaggle-sched/gaggle/internal/hostaddr"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func gatewayCommand() *cobra.Command {
	var config gateway.Config
	cmd := &cobra.Command{
		Use: "gateway --listen HOST:PORT", Args: argCount(0, 0),
		Short: "Let nodes with no route reach the queue through this machine",
		Long: `A gateway runs on a machine that reaches both the nodes and the queue, such as a login node. It passes connections
on to the pool's replicas, and to nothing else. It takes any token file of the pool, and runs until SIGTERM.
Once it listens, it prints the value for its pilots' --via.`,
	}
	listen := cmd.Flags().String("listen", "", "the `HOST:PORT` to listen on; :PORT means every interface")
	durationFlag(cmd, &config.IdleExit, "idle-exit", "stop after this long without a connection")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if *listen == "" {
			return errors.New("--listen is needed: give an address of this machine that the nodes can reach, as HOST:PORT")
		}
		if _, _, err := hostaddr.Split(*listen); err != nil {
			return fmt.Errorf("--listen: %w", err)
		}
		config.Reload = func() (api.Token, error) {
			token, err := loadToken(cmd)
			return members.AddRemembered(token), err
		}
		if config.Token, err = config.Reload(); err != nil {
			return err
		}
		listener, addresses, err := gateway.Listen(*listen)
		if err != nil {
			return err
		}
		fmt.Println(strings.Join(addresses, ","))
		config.Log = newLog(slog.LevelInfo)
		config.Log.Info("the gateway is running", "listen", listener.Addr().String())
		gateway.Serve(cmd.Context(), listener, config)
		return nil
	}
	return cmd
}
