package config

import "log/slog"

// Warn logs sentences about values that were passed over.
func Warn(log *slog.Logger, sentences []string) {
	for _, sentence := range sentences {
		log.Warn("ignoring a setting", "why", sentence)
	}
}
