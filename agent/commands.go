package agent

import (
	"cmp"
	"context"
	"fmt"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/config"
)

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "underspan",
		Short: "Traces and request metrics for unmodified Linux programs",
		Example: "  sudo underspan exec -- python3 -m http.server\n" +
			"  sudo underspan run --port 8080",
		Version:                    a.version,
		Args:                       noCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
		CompletionOptions:          cobra.CompletionOptions{HiddenDefaultCmd: true},
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetVersionTemplate(a.versionLine())
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error { return misuse(cmd, err.Error()) })
	root.AddCommand(a.runCommand(), a.execCommand(), a.doctorCommand(), a.configCommand(), a.statusCommand(),
		a.topCommand(), a.tracesCommand(), a.viewCommand(), a.versionCommand())
	return root
}

func (a *app) runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "run",
		Short: "Trace the selected processes until stopped",
		Long: "Trace the selected processes until stopped. Selectors add up, inside the --cgroup fence.\n" +
			"Traces go to OTEL_EXPORTER_OTLP_ENDPOINT or, without one, to standard output.\n" +
			"Each flag also has a variable (UNDERSPAN_*, or OTEL_PROPAGATORS) and a key in the --config file,\n" +
			"which is read again when it changes and on SIGHUP.",
		Args: noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
			defer stop()
			context.AfterFunc(ctx, stop) // a second signal does not wait for the flush
			return a.run(ctx, cmd.Flags())
		},
	}
	config.AddFlags(cmd.Flags())
	return cmd
}

func (a *app) execCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exec [flags] -- COMMAND [ARG...]",
		Short: "Run one command, traced from its first byte, children included",
		Long: "Run one command, traced from its first byte, children included, and exit with its status.\n" +
			"Traces go to OTEL_EXPORTER_OTLP_ENDPOINT or, without one, to standard error.",
		RunE: func(cmd *cobra.Command, args []string) error { return a.exec(cmd.Flags(), args) },
	}
	config.AddFlags(cmd.Flags())
	cmd.Flags().SetInterspersed(false) // flags after the command's name are the command's
	for _, selector := range onlyForRun {
		cmd.Flags().Lookup(selector).Hidden = true
	}
	cmd.Flags().Lookup("cgroup").Usage = "make the command's cgroup below `DIR`, not below the agent's own"
	cmd.Flags().Lookup("listen").DefValue = "off"
	cmd.Flags().Lookup("log-level").DefValue = "warn"
	return cmd
}

func (a *app) doctorCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check the settings, and show what this kernel allows, what is lost and how to get it back",
		Args:  noArguments,
		RunE:  func(cmd *cobra.Command, _ []string) error { return a.doctor(cmd.Flags(), asJSON) },
	}
	config.AddFlags(cmd.Flags())
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}

func (a *app) configCommand() *cobra.Command {
	var asJSON bool
	check := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a configuration file, with the flags and variables, and show the settings that result",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || cmd.Flags().Changed("config") {
				return noArguments(cmd, args)
			}
			return cmp.Or(noArguments(cmd, args[1:]), cmd.Flags().Set("config", args[0]))
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return a.checkConfig(cmd.Flags(), asJSON) },
	}
	config.AddFlags(check.Flags())
	check.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd := &cobra.Command{
		Use:                        "config",
		Short:                      "Work with the configuration file",
		Args:                       noCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SuggestionsMinimumDistance: 2,
	}
	cmd.AddCommand(check)
	return cmd
}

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

func (a *app) versionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  noArguments,
		RunE: func(*cobra.Command, []string) error {
			_, err := fmt.Fprint(a.stdout, a.versionLine())
			return err
		},
	}
}

func (a *app) versionLine() string {
	return fmt.Sprintf("underspan %s (%s, %s/%s)\n", a.version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}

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
	return usageError(fmt.Errorf("%s; see %s --help", problem, cmd.CommandPath()))
}
