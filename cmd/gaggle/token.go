package main

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/admin"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func tokenList() *cobra.Command {
	return listCommand("list", "List the tokens", (*api.Client).Tokens, "NAME ROLE USER SITE CREATED EXPIRES", func(g api.Grant) []string {
		expires := "never"
		if !g.Expires.IsZero() {
			expires = day(g.Expires)
		}
		return []string{g.Name, string(g.Role), g.User, g.Site, day(g.Created), expires}
	})
}

func tokenRevoke() *cobra.Command {
	return &cobra.Command{
		Use: "revoke NAME", Short: "End a token at once", Args: argCount(1, 1),
		RunE: withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
			// The list comes first, because the token may be the caller's own.
			grants, err := queue.Tokens(ctx)
			if err != nil {
				return err
			}
			if err := queue.RevokeToken(ctx, args[0]); err != nil {
				return err
			}
			nameOtherTokens(grants, args[0])
			warnOfOldKey(ctx, queue, grants, args[0])
			return nil
		}),
	}
}

// warnOfOldKey says so if revoking a pilot token has left the overlay keys as they were.
func warnOfOldKey(ctx context.Context, queue *api.Client, grants []api.Grant, revokedName string) {
	if revoked, _ := admin.OtherTokens(grants, revokedName); revoked.Role != api.RolePilot {
		return
	}
	if status, err := queue.Queue(ctx); err == nil && status.Level < 2 {
		warn("a pool of level 1 keeps its overlay keys: if the token was stolen, start the pilots under a new site name")
	}
}

// nameOtherTokens says which tokens still let in whoever had a revoked one.
func nameOtherTokens(grants []api.Grant, revokedName string) {
	revoked, others := admin.OtherTokens(grants, revokedName)
	if len(others) == 0 {
		return
	}
	who := revoked.User + " still has"
	if revoked.Role == api.RolePilot {
		who = "such pilots still have"
	}
	warn("%s %s: %s", who, plural(len(others), "other token"), strings.Join(others, ", "))
}

func tokenCreate() *cobra.Command {
	var grant api.Grant
	var pilot, isAdmin bool
	var lasts time.Duration
	cmd := &cobra.Command{Use: "create --user NAME | --pilot [--site SITE]", Short: "Print a new token file", Args: argCount(0, 0)}
	cmd.Flags().StringVar(&grant.User, "user", "", "a token for the user of this `NAME`")
	cmd.Flags().BoolVar(&isAdmin, "admin", false, "let that user administer the pool")
	cmd.Flags().BoolVar(&pilot, "pilot", false, "a token for pilots")
	cmd.Flags().StringVar(&grant.Site, "site", "", "the only `SITE` that those pilots may serve")
	weight := cmd.Flags().String("weight", "", "that user's `WEIGHT` in the fair share (default: as it is, at first 1)")
	durationFlag(cmd, &lasts, "expires", "end the token after this long")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		forPilots := pilot && grant.User == "" && !isAdmin
		forUser := !pilot && grant.User != ""
		switch {
		case !forPilots && !forUser:
			return errors.New("give either --user NAME or --pilot")
		case forPilots:
			grant.Role = api.RolePilot
		case isAdmin:
			grant.Role = api.RoleAdmin
		default:
			grant.Role = api.RoleUser
		}
		if lasts > 0 {
			grant.Expires = time.Now().Add(lasts).UTC()
		}
		if *weight != "" {
			if err := setWeight(ctx, queue, []string{grant.User, *weight}); err != nil {
				return err
			}
		}
		token, made, err := queue.CreateToken(ctx, grant)
		if err != nil {
			return err
		}
		// A shell's > makes a file that others may read.
		if info, err := os.Stdout.Stat(); err == nil && info.Mode().IsRegular() {
			if err := os.Stdout.Chmod(0o600); err != nil {
				warn("others may be able to read the token's file")
			}
		}
		if _, err := os.Stdout.Write(token.File()); err != nil {
			return err
		}
		say("Made the token %q. `gaggle token revoke %[1]s` ends it.", made.Name)
		return nil
	})
	return cmd
}
