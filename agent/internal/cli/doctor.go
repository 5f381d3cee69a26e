package cli

import (
	"cmp"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/display"
	"github.com/underspan/underspan/internal/report"
)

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

// doctor prints the settings and what this kernel allows. It fails if nothing could be traced.
func (a *app) doctor(flags *pflag.FlagSet, asJSON bool) error {
	cfg, err := a.load(flags)
	if err != nil {
		return err
	}
	settings, err := a.checkedSettings(cfg)
	if err != nil {
		return err
	}
	log := slog.New(slog.DiscardHandler) // the report says it all
	if cfg.LogLevel < slog.LevelInfo {
		log = a.logger(cfg.LogLevel)
	}
	features := a.agent.Features(cfg, log)

	if asJSON {
		err = printJSON(a.Stdout, struct {
			Version  string           `json:"version"`
			Settings []config.Setting `json:"settings"`
			Features []report.Feature `json:"features"`
		}{a.Version, settings, features})
	} else {
		var page display.Page
		addSettings(&page, settings)
		page.Features(features)
		err = page.Print(a.Stdout)
	}
	if err != nil {
		return err
	}
	for _, f := range features {
		if f.Required && !f.Available {
			return fmt.Errorf("nothing can be traced without %s; %s", f.Name, cmp.Or(f.Remedy, f.Detail))
		}
	}
	return nil
}
