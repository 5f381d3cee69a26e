// Package agent wires probes, correlate and export together, and carries out the commands of underspan.
package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes"
)

// Main carries out one command line, given without the program's name, and returns the exit status. It
// uses the process's standard streams, environment and signals.
func Main(version string, args []string) int {
	a := &app{version: version, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv, kernel: linux{}}
	return a.main(context.Background(), args)
}

// app is what the commands take from their surroundings.
type app struct {
	version        string
	stdout, stderr io.Writer
	getenv         func(string) string
	kernel         kernel

	// levels are those of the loggers that have been made.
	levels []*slog.LevelVar
}

// kernel is package probes.
type kernel interface {
	Open(probes.Options) (tracer, error)
	Check(probes.Options) []report.Feature
	CgroupRoot() (string, error)
}

// tracer is probes.Tracer.
type tracer interface {
	discovery.Kernel
	sampling.Kernel
	Read(func(*event.Event)) error
	Stop()
	SetSwitches(policy.Switches) error
	LeaveToSDK(pid uint32) error
	Pending(event.Conn, uint32) bool
	Quiet(event.Conn) bool
	Features() []report.Feature
	Hooks() string
	Losses() report.Losses
	Close() error
}

type linux struct{}

func (linux) Check(o probes.Options) []report.Feature { return probes.Check(o) }
func (linux) CgroupRoot() (string, error)             { return probes.CgroupRoot() }

func (linux) Open(o probes.Options) (tracer, error) {
	t, err := probes.Open(o)
	if err != nil {
		return nil, err // and not a nil pointer inside an interface
	}
	return t, nil
}

// exitError is an error that calls for an exit status other than 1.
type exitError struct {
	status int
	// err is nil if there is nothing to say, as for a traced command's own status.
	err error
}

func (e *exitError) Error() string { return fmt.Sprint("exit status ", e.status, ": ", e.err) }

func usageError(err error) error { return &exitError{status: 2, err: err} }

func (a *app) main(ctx context.Context, args []string) int {
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // nil would stand for os.Args
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	status := 1
	if exit, ok := errors.AsType[*exitError](err); ok {
		status, err = exit.status, exit.err
	}
	if err != nil {
		fmt.Fprintln(a.stderr, "underspan:", printable.Escape(strings.ReplaceAll(err.Error(), "\n", "; ")))
	}
	return status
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
		return usageError(errors.New("nothing is selected, so nothing would be traced; select with --port P, " +
			"--exe GLOB, --pid N, --cgroup DIR, --kube-node NAME or --all, or use underspan exec -- COMMAND"))
	}
	if os.Getpid() == 1 {
		return errors.New("the agent has a PID namespace to itself, so it sees nothing to trace; " +
			"start its container with --pid=host, or its pod with hostPID: true")
	}
	s, err := a.open(cfg, a.stdout, a.logger(cfg.LogLevel))
	if err != nil {
		return err
	}
	defer s.close()
	if err := s.processes.CheckPIDs(); err != nil {
		return usageError(err)
	}
	s.reloader.hangups, s.reloader.selects = hangups, true
	return s.trace(ctx, func() { s.announce(s.log) })
}

func (a *app) load(flags *pflag.FlagSet) (*config.Config, error) {
	cfg, err := config.Load(flags, a.getenv)
	if err != nil {
		return nil, usageError(err)
	}
	warn(a.logger(cfg.LogLevel), cfg.Warnings)
	return cfg, nil
}

func warn(log *slog.Logger, sentences []string) {
	for _, sentence := range sentences {
		log.Warn("ignoring a setting", "why", sentence)
	}
}

func (a *app) logger(level slog.Level) *slog.Logger {
	variable := new(slog.LevelVar)
	variable.Set(level)
	a.levels = append(a.levels, variable)
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: variable}))
}

func probeOptions(cfg *config.Config, log *slog.Logger) probes.Options {
	options := probes.Options{
		Fence:       cfg.Cgroup,
		Propagation: cfg.Propagation, Hooks: cfg.Hooks, BTF: cfg.BTF, RingSize: cfg.RingSize, Log: log,
		MaxConnections: cfg.MaxConnections, ExtraBaggage: cfg.ExtraBaggage,
		Propagators: cfg.Propagators, AttachHelpers: cfg.AttachHelpers, ByCgroup: cfg.KubeNode != "",
	}
	options.Everything, options.Ports, options.WatchExecs = selection(cfg).ForKernel()
	return options
}

func selection(cfg *config.Config) discovery.Selection {
	return discovery.Selection{
		Fence: cfg.Cgroup, Everything: cfg.Everything(), PIDs: cfg.PIDs, Ports: cfg.Ports, Exes: cfg.Exes,
		Pods: cfg.KubeNode != "", PodsOnly: cfg.PodsOnly(),
	}
}

func (a *app) exportOptions(cfg *config.Config, log *slog.Logger) export.Options {
	return export.Options{Config: cfg.Export, Metrics: cfg.Metrics, Getenv: a.getenv, Version: a.version, Log: log}
}
