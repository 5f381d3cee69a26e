package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/agent/internal/admin"
)

func (a *app) statusCommand() *cobra.Command {
	var r remote
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Ask a running agent what it traces and what it has lost",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.ask(r, func(client admin.Client) error { return a.status(cmd.Context(), client, asJSON) })
		},
	}
	r.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

// status prints the state of a running agent.
func (a *app) status(ctx context.Context, client admin.Client, asJSON bool) error {
	status, err := client.Status(ctx)
	if err != nil {
		return err
	}
	if asJSON {
		return printJSON(a.Stdout, status)
	}
	return status.Print(a.Stdout)
}
