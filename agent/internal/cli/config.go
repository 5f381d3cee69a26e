package cli

import (
	"cmp"
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/agent/internal/display"
)

func (a *app) configCommand() *cobra.Command {
	var asJSON bool
	check := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Check a configuration file, with the flags and variables, and show the settings that result",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 || cmd.Flags().Changed("config") {
				return noArguments(cmd, args)
			}
			return cmp.Or(noArguments(cmd, args[1:]), cmd.Flags().Set("config", args[0]))
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return a.checkConfig(cmd.Flags(), asJSON) },
	}
	config.AddFlags(check.Flags())
	check.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd := &cobra.Command{
		Use:                        "config",
		Short:                      "Work with the configuration file",
		Args:                       noCommand,
		RunE:                       func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
		SuggestionsMinimumDistance: 2,
	}
	cmd.AddCommand(check)
	return cmd
}

// checkConfig prints the settings that are not defaults, if all are valid. It starts nothing.
func (a *app) checkConfig(flags *pflag.FlagSet, asJSON bool) error {
	cfg, err := a.load(flags)
	if err != nil {
		return err
	}
	if cfg.Path() == "" {
		return UsageError(errors.New("there is no file to check; name one, as in: underspan config check underspan.yaml"))
	}
	settings, err := a.checkedSettings(cfg)
	if err != nil {
		return err
	}
	settings = slices.DeleteFunc(settings, func(s config.Setting) bool { return s.Origin == config.FromDefault })
	if asJSON {
		return printJSON(a.Stdout, struct {
			Settings []config.Setting `json:"settings"`
		}{settings})
	}
	var page display.Page
	if len(settings) > 0 {
		addSettings(&page, settings)
	}
	if cfg.Selects() {
		page.Table("The settings are valid.")
	} else {
		page.Table("The settings are valid. They select nothing, so run needs a selector besides.")
	}
	return page.Print(a.Stdout)
}

// checkedSettings returns the settings, and after them the variables of export, if those are valid too.
func (a *app) checkedSettings(cfg *config.Config) ([]config.Setting, error) {
	variables, err := a.agent.CheckExport(cfg, a.logger(cfg.LogLevel))
	if err != nil {
		return nil, UsageError(err)
	}
	return slices.Concat(cfg.Settings, variables), nil
}

func addSettings(page *display.Page, settings []config.Setting) {
	page.Table("SETTING", "VALUE", "FROM")
	for _, s := range settings {
		page.Row(s.Name, cmp.Or(strings.Join(s.Values, ", "), "-"), string(s.Origin))
	}
}
