package config

import (
	"errors"
	"slices"
	"strings"
)

// HelperRuntimes are those that have a helper, by their names in status.
var HelperRuntimes = []string{"node", "jvm", "dotnet"}

func setAttachHelpers(c *Config, value string) error {
	runtimes := splitList(strings.ToLower(value))
	if on, err := parseBool(value); err == nil && on {
		runtimes = HelperRuntimes
	} else if err == nil {
		runtimes = nil
	}
	if slices.ContainsFunc(runtimes, func(name string) bool { return !slices.Contains(HelperRuntimes, name) }) {
		return errors.New("is not valid; use true or false, or the runtimes that are to get helpers, of node, jvm and dotnet")
	}
	c.AttachHelpers = runtimes
	return nil
}
