// Package reload applies the configuration file again while the agent runs: all of its live settings, or none.
package reload

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/underspan/underspan/agent/internal/admin"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/discovery"
)

// Stages is the running agent.
type Stages interface {
	// Check finds the mistakes that config.Load cannot, and changes nothing.
	Check(*config.Config) error
	// TellKernel puts the switches and the sampling in force. If it fails, a part of them may be.
	TellKernel(*config.Config) error
	// Reselect replaces the selection, or fails and keeps the old one.
	Reselect(context.Context, discovery.Selection) error
	// Configure puts the other live settings in force.
	Configure(*config.Config)
}

// Options are what the command decides.
type Options struct {
	// Hangups is nil, and Selects is not set, under exec: SIGHUP is the command's, which alone is selected.
	Hangups <-chan os.Signal
	Selects bool
	// SetLevel changes that of every logger.
	SetLevel func(slog.Level)
}

// Reloader knows the settings in force. Status may be called from any goroutine.
type Reloader struct {
	stages  Stages
	options Options
	log     *slog.Logger

	// started is what the agent began with, current what it last applied, and selected what its selection
	// comes from.
	started, current, selected *config.Config

	mu    sync.Mutex
	state admin.Config
}

// New returns a Reloader for stages that were started with cfg.
func New(stages Stages, cfg *config.Config, o Options, log *slog.Logger) *Reloader {
	return &Reloader{
		stages: stages, options: o, log: log, started: cfg, current: cfg, selected: cfg,
		state: admin.Config{File: cfg.Path(), Tracing: !cfg.Switches.NoTracing, Injection: !cfg.Switches.NoInjection},
	}
}

// Status says what is in force, and what became of the reloads.
func (r *Reloader) Status() admin.Config {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.state
}

// Run reloads on SIGHUP and whenever the file has changed, until ctx ends.
func (r *Reloader) Run(ctx context.Context) {
	var ticks <-chan time.Time
	watcher := r.started.Watch()
	if watcher != nil {
		ticks = time.Tick(config.WatchEvery)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			if watcher.Look() {
				r.Reload(ctx, watcher)
			}
		case <-r.options.Hangups:
			if watcher == nil {
				r.log.Warn("ignoring SIGHUP, as there is no file to read again; start with --config FILE")
				continue
			}
			watcher.Refresh()
			r.Reload(ctx, watcher)
		}
	}
}

// Reload applies the file as watcher last read it, and logs the outcome. It must not be called beside Run.
func (r *Reloader) Reload(ctx context.Context, watcher *config.Watcher) {
	next, err := watcher.Load()
	if err == nil {
		err = r.apply(ctx, next)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.state.Refused++
		r.state.Error = err.Error()
		r.log.Error("the configuration is refused, and the old settings stay in force", "error", err)
		return
	}
	changed, _ := r.current.Changes(next)
	_, waiting := r.started.Changes(next)
	if r.selected != next {
		changed = slices.DeleteFunc(changed, isSelector)
	}
	if r.selected != next && r.options.Selects {
		unapplied, _ := r.selected.Changes(next)
		waiting = append(waiting, slices.DeleteFunc(unapplied, func(key string) bool { return !isSelector(key) })...)
	}
	if slices.Contains(changed, "log_level") {
		r.options.SetLevel(next.LogLevel)
	}

	config.Warn(r.log, slices.Concat(next.Warnings, r.current.Overridden(next)))
	r.log.Info("reloaded", "file", next.Path(), "changed", strings.Join(changed, ","))
	if len(waiting) > 0 {
		r.log.Warn("some changes take effect only after a restart", "keys", strings.Join(waiting, ","))
	}
	r.current = next
	r.state.Reloads++
	r.state.Error, r.state.RestartNeeded = "", waiting
	r.state.Tracing, r.state.Injection = !next.Switches.NoTracing, !next.Switches.NoInjection
}

func isSelector(key string) bool { return slices.Contains(config.Selectors, key) }

// apply puts all of next's live settings in force, or none.
func (r *Reloader) apply(ctx context.Context, next *config.Config) error {
	// Selectors that were written for another fence could reach far past it.
	reselect := r.options.Selects && next.Cgroup == r.started.Cgroup && next.KubeNode == r.started.KubeNode
	if reselect && !next.Selects() {
		return fmt.Errorf("%s: nothing is selected; to trace nothing for a while, keep the selectors and write tracing: off", next.Path())
	}
	if err := r.stages.Check(next); err != nil {
		return err
	}
	err := r.stages.TellKernel(next)
	if err == nil && reselect && !reflect.DeepEqual(next.Selection(), r.selected.Selection()) {
		err = r.stages.Reselect(ctx, next.Selection())
	}
	if err != nil {
		return errors.Join(err, r.stages.TellKernel(r.current))
	}
	if reselect {
		r.selected = next
	}
	r.stages.Configure(next)
	return nil
}
