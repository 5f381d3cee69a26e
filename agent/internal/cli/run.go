package cli

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/reload"
)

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

// run traces the selected processes until ctx ends, and then flushes.
func (a *app) run(ctx context.Context, flags *pflag.FlagSet) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	cfg, err := a.load(flags)
	if err != nil {
		return err
	}
	if !cfg.Selects() {
		return UsageError(errors.New("nothing is selected, so nothing would be traced; select with --port P, " +
			"--exe GLOB, --pid N, --cgroup DIR, --kube-node NAME or --all, or use underspan exec -- COMMAND"))
	}
	if os.Getpid() == 1 {
		return errors.New("the agent has a PID namespace to itself, so it sees nothing to trace; " +
			"start its container with --pid=host, or its pod with hostPID: true")
	}
	log := a.logger(cfg.LogLevel)
	s, err := a.agent.Open(cfg, OpenOptions{
		Console: a.Stdout, Log: log, Reload: reload.Options{Hangups: hangups, Selects: true, SetLevel: a.setLevel},
	})
	if err != nil {
		return err
	}
	defer s.Close()
	return s.Trace(ctx, func() { s.Announce(log) })
}
