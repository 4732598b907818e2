package main

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func init() { commands = append(commands, tokenCommand) }

func tokenCommand() *cobra.Command {
	list := listCommand("list", "List the tokens", (*api.Client).Tokens, "NAME ROLE USER SITE CREATED EXPIRES", func(g api.Grant) []string {
		expires := "never"
		if !g.Expires.IsZero() {
			expires = day(g.Expires)
		}
		return []string{g.Name, string(g.Role), g.User, g.Site, day(g.Created), expires}
	})
	revoke := &cobra.Command{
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
			return nil
		}),
	}
	return parent("token", "Give out and take back access to the pool", tokenCreate(), list, revoke)
}

// nameOtherTokens says which tokens still let in the holder of a revoked one.
func nameOtherTokens(grants []api.Grant, revokedName string) {
	i := slices.IndexFunc(grants, func(g api.Grant) bool { return g.Name == revokedName })
	if i < 0 {
		return
	}
	revoked := grants[i]
	var others []string
	for _, grant := range grants {
		expired := !grant.Expires.IsZero() && grant.Expires.Before(time.Now())
		if grant.Name == revoked.Name || expired {
			continue
		}
		if grant.User == revoked.User && grant.Site == revoked.Site {
			others = append(others, grant.Name)
		}
	}
	if len(others) == 0 {
		return
	}
	holder := revoked.User + " still has"
	if revoked.Role == api.RolePilot {
		holder = "such pilots still have"
	}
	warn("%s %s: %s", holder, plural(len(others), "other token"), strings.Join(others, ", "))
}

func tokenCreate() *cobra.Command {
	var grant api.Grant
	var pilot, admin bool
	var lasts time.Duration
	cmd := &cobra.Command{Use: "create --user NAME | --pilot [--site SITE]", Short: "Print a new token file", Args: argCount(0, 0)}
	cmd.Flags().StringVar(&grant.User, "user", "", "a token for the user of this `NAME`")
	cmd.Flags().BoolVar(&admin, "admin", false, "let that user administer the pool")
	cmd.Flags().BoolVar(&pilot, "pilot", false, "a token for pilots")
	cmd.Flags().StringVar(&grant.Site, "site", "", "the only `SITE` that those pilots may serve")
	weight := cmd.Flags().String("weight", "", "that user's `WEIGHT` in the fair share (default: as it is, at first 1)")
	durationFlag(cmd, &lasts, "expires", "end the token after this long")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		switch {
		case pilot == (grant.User != "") || (pilot && admin):
			return errors.New("give either --user NAME or --pilot")
		case pilot:
			grant.Role = api.RolePilot
		case admin:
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
		if info, err := os.Stdout.Stat(); err == nil && info.Mode().IsRegular() && os.Stdout.Chmod(0o600) != nil {
			warn("others may be able to read the token's file")
		}
		if _, err := os.Stdout.Write(token.File()); err != nil {
			return err
		}
		say("Made the token %q. `gaggle token revoke %[1]s` ends it.", made.Name)
		return nil
	})
	return cmd
}
