package agent

import (
	"context"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/discovery"
)

// live hands the settings that can change to the stages that they concern. It implements reload.Stages.
type live struct {
	app *app
	*stages
}

func (l live) Check(cfg *config.Config) error {
	_, err := l.app.CheckExport(cfg, nil)
	return err
}

func (l live) TellKernel(cfg *config.Config) error {
	if err := l.tracer.SetSwitches(cfg.Switches); err != nil {
		return err
	}
	return l.samplers.Configure(cfg.Sampling)
}

func (l live) Reselect(ctx context.Context, selection discovery.Selection) error {
	return l.processes.Reselect(ctx, selection)
}

func (l live) Configure(cfg *config.Config) {
	l.correlator.Configure(cfg.Spans)
	if l.cluster != nil && cfg.KubeNode != "" {
		l.cluster.Configure(cfg.Kubernetes)
	}
}
