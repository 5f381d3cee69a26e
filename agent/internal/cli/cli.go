// Package cli is the command line: flags, help, signals, what is printed and the exit status. It reaches the kernel
// and the stages only through an Agent.
package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/display"
	"github.com/underspan/underspan/agent/internal/reload"
	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/report"
)

// Env is what the commands take from their surroundings.
type Env struct {
	Version        string
	Stdout, Stderr io.Writer
	Getenv         func(string) string
}

// Agent is what package agent offers the commands.
type Agent interface {
	// Open starts the stages. An error that is the settings' fault is a UsageError.
	Open(*config.Config, OpenOptions) (Stages, error)
	// CheckExport finds the mistakes that Open would in where spans and metrics go, and returns the variables
	// that are set for that.
	CheckExport(*config.Config, *slog.Logger) ([]config.Setting, error)
	// Features tries what the kernel allows.
	Features(*config.Config, *slog.Logger) []report.Feature
	// CgroupRoot returns where cgroup v2 is mounted.
	CgroupRoot() (string, error)
}

// OpenOptions are what run and exec decide besides the settings.
type OpenOptions struct {
	// Console takes the traces if they have no other destination.
	Console io.Writer
	Log     *slog.Logger
	Reload  reload.Options
}

// Stages is an agent that has been opened. Add and Announce may be called while Trace runs.
type Stages interface {
	// Trace selects what runs, calls ready once that has its helpers, and turns events into spans until ctx ends.
	Trace(ctx context.Context, ready func()) error
	// Add selects one more process, and reports whether it is traced.
	Add(pid uint32) bool
	// Announce turns /readyz to 200 and logs the line that scripts wait for.
	Announce(*slog.Logger)
	// Close flushes, and releases everything.
	Close()
}

// app is the state of one command line.
type app struct {
	Env
	agent Agent
	// levels are those of the loggers that have been made.
	levels []*slog.LevelVar
}

// Main carries out one command line, given without the program's name, and returns the exit status.
func Main(ctx context.Context, env Env, agent Agent, args []string) int {
	a := &app{Env: env, agent: agent}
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
		fmt.Fprintln(a.Stderr, "underspan:", printable.Escape(strings.ReplaceAll(err.Error(), "\n", "; ")))
	}
	return status
}

func (a *app) load(flags *pflag.FlagSet) (*config.Config, error) {
	cfg, err := config.Load(flags, a.Getenv)
	if err != nil {
		return nil, UsageError(err)
	}
	config.Warn(a.logger(cfg.LogLevel), cfg.Warnings)
	return cfg, nil
}

func (a *app) logger(level slog.Level) *slog.Logger {
	variable := new(slog.LevelVar)
	variable.Set(level)
	a.levels = append(a.levels, variable)
	return slog.New(slog.NewTextHandler(a.Stderr, &slog.HandlerOptions{Level: variable}))
}

func (a *app) setLevel(level slog.Level) {
	for _, variable := range a.levels {
		variable.Set(level)
	}
}

// untilInterrupted takes Ctrl-C for a command's normal end.
func untilInterrupted(cmd *cobra.Command, run func(context.Context) error) error {
	ctx, stop := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if err := run(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}

func printJSON(w io.Writer, value any) error {
	text, err := json.MarshalIndent(value, "", "  ")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(w, display.EscapeJSON(string(text)))
	return err
}
