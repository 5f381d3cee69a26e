package agent

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/cli"
	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/agent/internal/reload"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/agent/internal/statements"
	"github.com/underspan/underspan/correlate"
	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

const flushTimeout = 5 * time.Second

// stages is a running agent. It implements cli.Stages.
type stages struct {
	version string
	log     *slog.Logger
	fence   string

	tracer     tracer
	processes  *discovery.Tracker
	samplers   *sampling.Samplers
	correlator *correlate.Correlator
	statements *statements.Keeper
	pipeline   *export.Pipeline
	reloader   *reload.Reloader
	// cluster is nil without Kubernetes, and metadataQueue is then empty.
	cluster       *kube.Cluster
	metadataQueue kube.MetadataQueue
	// server is nil if nothing is served.
	server *admin.Server
}

// open starts the stages, the kernel's last, so that a bad setting is found before anything is hooked.
func (a *app) open(cfg *config.Config, o cli.OpenOptions) (_ *stages, err error) {
	log := o.Log
	s := &stages{version: a.version, log: log, fence: cfg.Cgroup}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()

	locator := container.NewLocator()
	if s.cluster, err = a.newCluster(cfg, locator, log); err != nil {
		return nil, cli.UsageError(err)
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	options := a.exportOptions(cfg, log)
	options.Console, options.Registry = o.Console, registry
	if cfg.Listen != config.Off {
		options.StoreSize = cfg.StoreSize
	}
	if s.pipeline, err = export.New(options); err != nil {
		return nil, cli.UsageError(err)
	}
	if cfg.Listen != config.Off {
		serve := admin.Options{Addr: cfg.Listen, Token: cfg.Token, Metrics: registry, Requests: s.pipeline.Scrape, Traces: s.pipeline.Recent(), Log: log}
		if s.server, err = admin.Listen(serve); err != nil {
			return nil, err
		}
	}
	if s.tracer, err = a.kernel.Open(probeOptions(cfg, log)); err != nil {
		return nil, err
	}
	if err = s.tracer.SetSwitches(cfg.Switches); err != nil {
		return nil, err
	}
	if s.samplers, err = sampling.New(s.tracer, cfg.Sampling, log); err != nil {
		return nil, err
	}
	s.processes = discovery.New(s.tracer, cfg.Selection(), s.samplers, a.describeNode(log), log)
	s.processes.Locate(locator.Locate, s.cluster)
	s.guardHelpers(cfg.AttachHelpers)
	s.pipeline.KeepWhileRunning(s.processes.Running)
	s.correlator = correlate.New(s.processes.Resource, s.placed(s.emit))
	s.correlator.SetHooks(correlate.Hooks{
		Trace: s.placed(s.pipeline.Trace), LeaveToSDK: s.tracer.LeaveToSDK, Now: clock.Boot, Quiet: s.tracer.Quiet,
	})
	s.correlator.Configure(cfg.Spans)
	s.statements = keepStatements(cfg, o)
	s.correlator.KeepStatements(s.statements)
	s.reloader = reload.New(live{a, s}, cfg, o.Reload, log)
	if err = s.processes.CheckPIDs(); err != nil {
		return nil, cli.UsageError(err)
	}

	registry.MustRegister(admin.SelfMetrics{
		Losses: s.losses, Exported: s.pipeline.Exported, Processes: s.processes.Len, Config: s.reloader.Status,
	})
	if s.server != nil {
		s.server.SetStatus(s.status)
	}
	return s, nil
}

func (s *stages) emit(sp *span.Span) {
	s.samplers.Observe(sp)
	s.pipeline.Export(sp)
}

func (a *app) describeNode(log *slog.Logger) *identity.Node {
	host, _ := os.Hostname() // without one, host.name is left out
	node, skipped := identity.NewNode(host, a.version, a.getenv("OTEL_RESOURCE_ATTRIBUTES"))
	if skipped > 0 {
		log.Warn("ignoring part of OTEL_RESOURCE_ATTRIBUTES; write at most 32 key=value pairs, with commas between",
			"ignored", skipped)
	}
	return node
}

func (s *stages) Add(pid uint32) bool { return s.processes.Add(pid) }

func (s *stages) Announce(log *slog.Logger) {
	s.setReady(true)
	listen := config.Off
	if s.server != nil {
		listen = s.server.Addr()
	}
	log.Info("ready", "listen", listen, "processes", s.processes.Len(), "hooks", s.tracer.Hooks(),
		"destination", s.pipeline.Destination(), "version", s.version)
}

func (s *stages) setReady(ready bool) {
	if s.server != nil {
		s.server.SetReady(ready)
	}
}

// Close flushes, logs what was lost, and releases whatever open got as far as starting.
func (s *stages) Close() {
	if s.correlator != nil {
		s.correlator.Expire(clock.Boot(), s.tracer.Pending)
		s.correlator.Close()
		s.statements.Close()
		s.metadataQueue.Flush()
	}
	if s.pipeline != nil {
		ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
		defer cancel()
		if err := s.pipeline.Shutdown(ctx); err != nil {
			s.log.Warn("not every span could be flushed", "error", err)
		}
	}
	var err error
	if s.server != nil {
		err = s.server.Close()
	}
	if s.correlator != nil {
		losses := s.losses()
		requests, faults := admin.Summary(losses.Requests), admin.Summary(losses.Faults)
		if requests != admin.None || faults != admin.None {
			s.log.Warn("losses", "requests", requests, "faults", faults, "spans_exported", s.pipeline.Exported())
		}
	}
	if s.tracer != nil {
		err = errors.Join(err, s.tracer.Close())
	}
	if err != nil {
		s.log.Warn("cannot shut down cleanly", "error", err)
	}
}

func (s *stages) losses() report.Losses {
	return admin.Sum(s.tracer.Losses(), s.processes.Losses(), s.samplers.Losses(), s.correlator.Losses(), s.pipeline.Losses(),
		s.cluster.Losses(), s.metadataQueue.Losses())
}

func (s *stages) status() admin.Status {
	processes, parents := s.describeProcesses()
	return admin.Status{
		Version: s.version, Hooks: s.tracer.Hooks(), Destination: s.pipeline.Destination(), ExportProblems: s.pipeline.Problems(),
		Features: s.tracer.Features(), Processes: processes, Parents: parents,
		Samplers: s.samplers.Status(), Config: s.reloader.Status(), Kubernetes: s.cluster.Status(),
		SpansExported: s.pipeline.Exported(), Losses: s.losses(),
	}
}
