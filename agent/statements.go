package agent

import (
	"github.com/underspan/underspan/agent/internal/cli"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/statements"
	"github.com/underspan/underspan/internal/helpers"
)

// keepStatements stores nothing under exec, whose command no later agent takes over.
func keepStatements(cfg *config.Config, o cli.OpenOptions) *statements.Keeper {
	if !o.Reload.Selects {
		return statements.Open("", cfg.Cgroup, o.Log)
	}
	home, err := helpers.Home()
	if err != nil {
		o.Log.Warn("prepared statements will have no text after a restart", "error", err)
	}
	return statements.Open(home, cfg.Cgroup, o.Log)
}
