package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/internal/helpers"
)

func (a *app) helpersCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "helpers DIR",
		Short: "Write the files with which Node and the JVM load their helpers as they start",
		Long: "Write the files with which Node and the JVM load their helpers as they start, and print the variables that\n" +
			"load them, which DIR/environment holds too. Any agent that traces such a process, now or later, puts its\n" +
			"helper to work without a signal. This needs no privileges.",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return misuse(cmd, "helpers needs a directory, as in: underspan helpers /opt/underspan")
			}
			return noArguments(cmd, args[1:])
		},
		RunE: func(_ *cobra.Command, args []string) error {
			environment, err := helpers.WriteStandbys(args[0])
			if err == nil {
				_, err = fmt.Fprint(a.Stdout, environment)
			}
			return err
		},
	}
}
