package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/cli/command"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/reload"
	"github.com/underspan/underspan/internal/helpers"
)

// onlyForRun are the options that exec has no use for.
var onlyForRun = append([]string{"kube-node", "kubeconfig", "kube-peers"}, config.Selectors...)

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

// exec runs a command with this process's standard streams and environment, and traces it and its
// descendants until it ends. Meanwhile signals go to the command. A status other than 0 is returned as
// an *exitError.
func (a *app) exec(flags *pflag.FlagSet, args []string) error {
	if len(args) == 0 {
		return UsageError(errors.New("exec needs a command, as in: underspan exec -- python3 -m http.server"))
	}
	cfg, err := a.load(flags)
	if err != nil {
		return err
	}
	// In a variable or the file they are meant for run, and are passed over.
	for _, selector := range onlyForRun {
		if cfg.Origin(selector) == config.FromFlag {
			return UsageError(fmt.Errorf("exec traces its command alone; leave out --%s, or use underspan run", selector))
		}
	}
	status, err := a.execute(cfg, args)
	if failed, ok := errors.AsType[*command.StartError](err); ok {
		status = failed.Status
	}
	if status != 0 {
		return &exitError{status: status, err: err}
	}
	return err
}

func (a *app) execute(cfg *config.Config, args []string) (int, error) {
	// The terminal is the command's, so only warnings and what was asked for are written to it.
	log, readyLog := a.logger(cfg.LogLevel), a.logger(cfg.LogLevel)
	if cfg.Origin("log-level") == config.FromDefault {
		log = a.logger(slog.LevelWarn)
	}
	if cfg.Origin("listen") == config.FromDefault || cfg.Listen == config.Off {
		cfg.Listen, readyLog = config.Off, log
	}

	cmd, err := command.New(args)
	if err != nil {
		return 0, err
	}
	defer cmd.Close()
	fence, removeFence, err := a.makeFence(cfg.Cgroup, log)
	if err != nil {
		return 0, err
	}
	defer removeFence()
	defer preloadHelper(cmd, log)()
	// That is how all others get theirs, whatever the default of run is.
	if cfg.Origin("attach-helpers") == config.FromDefault {
		cfg.AttachHelpers = config.HelperRuntimes
	}

	cfg.PIDs, cfg.Ports, cfg.Exes, cfg.All, cfg.KubeNode = nil, nil, nil, false, ""
	cfg.Cgroup = string(fence)
	// Standard output may be a file or a pipe that takes the command's data, so traces stay out of it.
	s, err := a.agent.Open(cfg, OpenOptions{Console: a.Stderr, Log: log, Reload: reload.Options{SetLevel: a.setLevel}})
	if err != nil {
		return 0, err
	}
	defer s.Close()

	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := s.Trace(ctx, func() {}); err != nil {
			log.Error("tracing has stopped; the command goes on", "error", err)
		}
	}()
	defer func() {
		stop()
		<-stopped
	}()

	return cmd.Run(func(pid uint32) error {
		if fence != "" {
			if err := fence.Add(pid); err != nil {
				return fmt.Errorf("%w; name a cgroup that can take processes with --cgroup", err)
			}
		}
		if !s.Add(pid) {
			log.Warn("the command runs untraced", "pid", pid)
		}
		s.Announce(readyLog)
		return nil
	})
}

// preloadHelper has a command that is Node or a JVM load its helper as it starts, and returns what makes that inert.
func preloadHelper(cmd *command.Command, log *slog.Logger) (release func()) {
	preload, err := helpers.NewPreload(helpers.Homes())
	if err != nil {
		log.Warn("in Node and the JVM, the first calls may lack their parents", "error", err)
		return func() {}
	}
	cmd.Args, cmd.Env = preload.Command(cmd.Args, os.Environ())
	return func() {
		if err := preload.Close(); err != nil {
			log.Warn("cannot remove the helpers' lifeline", "error", err)
		}
	}
}

// makeFence makes a cgroup below parent or, if that is "", below the agent's own. Without a parent and
// without cgroup v2 there is no fence: the command alone is selected, and its children inherit that.
func (a *app) makeFence(parent string, log *slog.Logger) (fence command.Cgroup, remove func(), err error) {
	var own string
	if root, err := a.agent.CgroupRoot(); err == nil {
		own = command.OwnCgroup(root)
	}
	if parent = cmp.Or(parent, own); parent == "" {
		return "", func() {}, nil
	}
	fence, err = command.NewCgroup(parent)
	return fence, func() {
		if err := fence.Remove(parent, cmp.Or(own, parent)); err != nil {
			log.Warn("cannot remove the command's cgroup; use rmdir once it is empty", "cgroup", fence, "error", err)
		}
	}, err
}
