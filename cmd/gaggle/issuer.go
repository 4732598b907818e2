package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func queueIssuer() *cobra.Command {
	return parent("issuer", "Accept the access tokens of OpenID Connect and WLCG issuers", issuerAdd(), issuerList(), issuerRemove(), issuerUsers())
}

func issuerAdd() *cobra.Command {
	var issuer api.Issuer
	cmd := &cobra.Command{Use: "add URL --audience A", Short: "Accept an issuer's tokens, or replace its settings", Args: argCount(1, 1)}
	textFlag(cmd, &issuer.Audience, "audience", "the `AUDIENCE` that its tokens have for this pool, such as the pool's URL")
	cmd.Flags().StringArrayVar(&issuer.Groups, "group", nil, "admit only the members of this `GROUP`; give it once for each (default: anyone with a compute scope)")
	cmd.Flags().StringArrayVar(&issuer.AdminGroups, "admin-group", nil, "make the members of this `GROUP` admins; give it once for each")
	textFlag(cmd, &issuer.Name, "name", "the `NAME` after the @ in its users' names (default: its host)")
	textFlag(cmd, &issuer.ClientID, "client-id", "the `ID` of the public client that users log in with (default: gaggle)")
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
		issuer.URL = args[0]
		if issuer.Audience == "" {
			return errors.New("give --audience: the `aud` that the issuer's tokens have for this pool")
		}
		before, err := queue.Issuers(ctx)
		if err != nil {
			return err
		}
		added, err := queue.AddIssuer(ctx, issuer)
		if err != nil {
			return err
		}
		if slices.ContainsFunc(before, func(i api.IssuerStatus) bool { return i.URL == added.URL }) {
			say("These settings replace the issuer's earlier ones.")
		}
		who := "anyone with a compute scope"
		if len(added.Groups) > 0 {
			who = "members of " + words(slices.Concat(added.Groups, added.AdminGroups))
		}
		fmt.Println(printable(fmt.Sprintf("The pool takes tokens of %s from %s. They get names like ann@%s.", added.URL, who, added.Name)))
		fmt.Println(loginLine(cmd))
		return nil
	})
	return cmd
}

// loginLine is what an admin hands out.
func loginLine(cmd *cobra.Command) string {
	token, _, err := loadCredentials(cmd)
	if err != nil {
		return ""
	}
	line := "For each user:  gaggle login " + token.Replicas[0]
	if token.CA != "" {
		line += " --ca " + token.CA
	}
	return printable(line)
}

func issuerList() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List the issuers, and say how users log in", Args: argCount(0, 0)}
	asJSON := jsonFlag(cmd)
	cmd.RunE = withQueue(func(ctx context.Context, queue *api.Client, _ []string) error {
		issuers, err := queue.Issuers(ctx)
		if err != nil {
			return err
		}
		header := strings.Fields("NAME URL AUDIENCE CLIENT_ID GROUPS ADMIN_GROUPS KEYS_FETCHED")
		err = printList(*asJSON, issuers, header, func(i api.IssuerStatus) []string {
			return []string{i.Name, i.URL, i.Audience, i.ClientID, strings.Join(i.Groups, ","), strings.Join(i.AdminGroups, ","), day(i.KeysFetched)}
		})
		if err != nil || *asJSON || len(issuers) == 0 {
			return err
		}
		for _, issuer := range issuers {
			if issuer.Problem != "" {
				warn("%s", issuer.Problem)
			}
		}
		say("%s", loginLine(cmd))
		return nil
	})
	return cmd
}

func issuerRemove() *cobra.Command {
	return &cobra.Command{
		Use: "remove URL|NAME", Short: "Refuse an issuer's tokens from now on; its users' jobs go on", Args: argCount(1, 1),
		RunE: withQueue(func(ctx context.Context, queue *api.Client, args []string) error {
			return queue.RemoveIssuer(ctx, args[0])
		}),
	}
}

func issuerUsers() *cobra.Command {
	return listCommand("users", "List the issuer and subject behind each user who has logged in", (*api.Client).Identities, "USER ISSUER SUBJECT",
		func(identity api.Identity) []string {
			return []string{identity.User, identity.Issuer, identity.Subject}
		})
}
