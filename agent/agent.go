// Package agent wires probes, correlate and export together, for the commands of underspan.
package agent

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/underspan/underspan/agent/internal/cli"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes"
)

// Main carries out one command line, given without the program's name, and returns the exit status. It
// uses the process's standard streams, environment and signals.
func Main(version string, args []string) int {
	a := &app{version: version, stdout: os.Stdout, stderr: os.Stderr, getenv: os.Getenv, kernel: linux{}}
	return a.main(context.Background(), args)
}

// app is what the agent takes from its surroundings. It implements cli.Agent.
type app struct {
	version        string
	stdout, stderr io.Writer
	getenv         func(string) string
	kernel         kernel
}

func (a *app) main(ctx context.Context, args []string) int {
	return cli.Main(ctx, cli.Env{Version: a.version, Stdout: a.stdout, Stderr: a.stderr, Getenv: a.getenv}, a, args)
}

func (a *app) Open(cfg *config.Config, o cli.OpenOptions) (cli.Stages, error) {
	s, err := a.open(cfg, o)
	if err != nil {
		return nil, err // and not a nil pointer inside an interface
	}
	return s, nil
}

func (a *app) CheckExport(cfg *config.Config, log *slog.Logger) ([]config.Setting, error) {
	options, read := a.exportOptions(cfg, log), map[string]config.Setting{}
	options.Getenv = func(name string) string {
		value := a.getenv(name)
		if trimmed := strings.TrimSpace(value); trimmed != "" && (strings.HasPrefix(name, "OTEL_") || strings.HasPrefix(name, "UNDERSPAN_")) {
			read[name] = config.ExportVariable(name, trimmed)
		}
		return value
	}
	if err := export.Check(options); err != nil {
		return nil, err
	}
	return slices.SortedFunc(maps.Values(read), func(a, b config.Setting) int { return strings.Compare(a.Name, b.Name) }), nil
}

func (a *app) Features(cfg *config.Config, log *slog.Logger) []report.Feature {
	return a.kernel.Check(probeOptions(cfg, log))
}

func (a *app) CgroupRoot() (string, error) { return a.kernel.CgroupRoot() }

func probeOptions(cfg *config.Config, log *slog.Logger) probes.Options {
	options := probes.Options{
		Fence:       cfg.Cgroup,
		Propagation: cfg.Propagation, Hooks: cfg.Hooks, BTF: cfg.BTF, RingSize: cfg.RingSize, Log: log,
		MaxConnections: cfg.MaxConnections, ExtraBaggage: cfg.ExtraBaggage,
		Propagators: cfg.Propagators, AttachHelpers: len(cfg.AttachHelpers) > 0, ByCgroup: cfg.KubeNode != "",
	}
	options.Everything, options.Ports, options.WatchExecs = cfg.Selection().ForKernel()
	return options
}

func (a *app) exportOptions(cfg *config.Config, log *slog.Logger) export.Options {
	return export.Options{Config: cfg.Export, Metrics: cfg.Metrics, Getenv: a.getenv, Version: a.version, Log: log}
}
