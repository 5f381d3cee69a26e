package config

import (
	"errors"
	"slices"
	"strings"
)

// HelperRuntimes are those that have a helper, by their names in status.
var HelperRuntimes = []string{"node", "jvm"}

func setAttachHelpers(c *Config, value string) error {
	runtimes := splitList(strings.ToLower(value))
	if on, err := parseBool(value); err == nil && on {
		runtimes = HelperRuntimes
	} else if err == nil {
		runtimes = nil
	}
	if slices.ContainsFunc(runtimes, func(name string) bool { return !slices.Contains(HelperRuntimes, name) }) {
		return errors.New("is not valid; use true or false, or the one runtime that is to get helpers: node or jvm")
	}
	c.AttachHelpers = runtimes
	return nil
}
