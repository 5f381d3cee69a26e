package cli

import (
	"fmt"

	"github.com/spf13/cobra"
)

// exitError is an error that calls for an exit status other than 1.
type exitError struct {
	status int
	// err is nil if there is nothing to say, as for a traced command's own status.
	err error
}

func (e *exitError) Error() string { return fmt.Sprint("exit status ", e.status, ": ", e.err) }

// UsageError marks a mistake in the command line or the settings, for which the exit status is 2.
func UsageError(err error) error { return &exitError{status: 2, err: err} }

func noCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	problem := fmt.Sprintf("unknown command %q", args[0])
	if similar := root.SuggestionsFor(args[0]); len(similar) > 0 {
		problem += fmt.Sprintf(" (did you mean %s?)", similar[0])
	}
	return misuse(root, problem)
}

func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	problem := fmt.Sprintf("unexpected argument %q", args[0])
	if cmd.Name() == "run" {
		problem += "; quote a pattern for --exe, and start a command with underspan exec -- COMMAND"
	}
	return misuse(cmd, problem)
}

func misuse(cmd *cobra.Command, problem string) error {
	return UsageError(fmt.Errorf("%s; see %s --help", problem, cmd.CommandPath()))
}
