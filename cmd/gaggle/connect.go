package main

import (
	"context"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/login"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/members"
	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/personal"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func addTokenFlag(root *cobra.Command) {
	root.PersistentFlags().String("token", "", "token `FILE` (default: $GAGGLE_TOKEN_FILE, else gaggle/token in your config folder, else your login)")
}

// loadToken reads the file that --token names, or else the usual one.
func loadToken(cmd *cobra.Command) (api.Token, error) {
	return api.LoadToken(cmd.Flag("token").Value.String())
}

// tokenFiles lists, by absolute paths, those of the places where a command looks for credentials that have some.
func tokenFiles(cmd *cobra.Command) (paths []string) {
	places := []string{cmd.Flag("token").Value.String(), os.Getenv("GAGGLE_TOKEN_FILE")}
	if config, err := os.UserConfigDir(); err == nil {
		places = append(places, filepath.Join(config, "gaggle"))
	}
	for _, place := range places {
		// A token may also come through a pipe.
		if info, err := os.Stat(place); err != nil || (!info.IsDir() && !info.Mode().IsRegular()) {
			continue
		}
		if path, err := filepath.Abs(place); err == nil {
			paths = append(paths, path)
		}
	}
	return paths
}

// loadCredentials is loadToken for the commands that a login serves too.
func loadCredentials(cmd *cobra.Command) (api.Token, api.AccessTokenSource, error) {
	return login.Credentials(cmd.Flag("token").Value.String())
}

// connect returns a client of the user's pool, and the function that closes it.
func connect(cmd *cobra.Command) (*api.Client, func(), error) {
	token, accessToken, err := loadCredentials(cmd)
	if err != nil {
		return nil, nil, err
	}
	if token, err = personal.Locate(cmd.Context(), token); err != nil {
		return nil, nil, exitError{exitQueue, err.Error()}
	}
	queue := api.NewClient(members.AddRemembered(token))
	queue.AccessToken = accessToken
	return queue, func() {
		members.Remember(token, queue)
		queue.Close()
	}, nil
}

// withQueue makes a command's body out of a function that needs the queue.
func withQueue(body func(ctx context.Context, queue *api.Client, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		queue, closeQueue, err := connect(cmd)
		if err != nil {
			return err
		}
		defer closeQueue()
		return body(cmd.Context(), queue, args)
	}
}
