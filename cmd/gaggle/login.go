package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/gaggle-sched/gaggle/cmd/gaggle/internal/login"
	"github.com/gaggle-sched/gaggle/taskqueue/api"
)

func loginCommand() *cobra.Command {
	options := login.Options{Say: sayText, Warn: warnText}
	cmd := &cobra.Command{Use: "login HOST:PORT", Short: "Use a pool with your collaboration's identity", Args: argCount(1, 1)}
	cmd.Long = cmd.Short + ".\nYou confirm the login in a browser, on any machine. Commands then need no token file, and renew the login by themselves."
	textFlag(cmd, &options.CA, "ca", "the `FINGERPRINT` of the pool's certificate authority, from its admin")
	textFlag(cmd, &options.Issuer, "issuer", "the `NAME` or URL of the issuer, if the pool has several")
	textFlag(cmd, &options.ClientID, "client-id", "the `ID` of a public client at the issuer (default: the pool's)")
	cmd.Flags().StringArrayVar(&options.Scopes, "scope", nil, "a `SCOPE` to ask for; give it once for each (default: the compute scopes and your groups)")
	cmd.Flags().BoolVar(&options.Bearer, "bearer", false, "need no browser, and send this pool the token in $BEARER_TOKEN, $BEARER_TOKEN_FILE or bt_u<uid>")
	cmd.MarkFlagsMutuallyExclusive("bearer", "scope")
	cmd.MarkFlagsMutuallyExclusive("bearer", "client-id")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		options.Address = args[0]
		options.TokenFile = cmd.Flag("token").Value.String()
		if isTerminal(os.Stdin) && isTerminal(os.Stderr) {
			options.Confirm = func(question string) (bool, error) { return confirm(cmd.Context(), question) }
		}
		grant, err := login.In(cmd.Context(), options)
		if err != nil {
			return err
		}
		role := ""
		if grant.Role == api.RoleAdmin {
			role = ", an admin"
		}
		fmt.Printf("You are logged in as %s%s.\n", printable(grant.User), role)
		return nil
	}
	return cmd
}

// confirm asks a question at the terminal.
func confirm(ctx context.Context, question string) (bool, error) {
	fmt.Fprint(os.Stderr, printableLines(question), " [yes/no] ")
	answers := make(chan string, 1)
	// After an interrupt, this reader ends with the program.
	go func() {
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // the end of the input is a no
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		return answer == "yes" || answer == "y", nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

func logoutCommand() *cobra.Command {
	return &cobra.Command{
		Use: "logout", Short: "End your login; your jobs go on", Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			wasIn, err := login.Out(cmd.Context(), warnText)
			if err != nil {
				return err
			}
			if wasIn {
				fmt.Println("You are logged out.")
			} else {
				fmt.Println("You were not logged in.")
			}
			return nil
		},
	}
}
