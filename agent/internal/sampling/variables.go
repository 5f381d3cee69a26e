package sampling

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/underspan/underspan/agent/internal/sampling/jaeger"
)

const (
	samplerVariable  = "OTEL_TRACES_SAMPLER"
	argumentVariable = samplerVariable + "_ARG"
)

// ReadVariables lets OTEL_TRACES_SAMPLER and its argument replace what the file says. As the specification
// asks, a bad value is passed over, with a warning.
func (s *Settings) ReadVariables(getenv func(string) string) (warnings []string) {
	name, argument := strings.TrimSpace(getenv(samplerVariable)), strings.TrimSpace(getenv(argumentVariable))
	if name == "" {
		if argument != "" {
			return []string{argumentVariable + " has no effect without " + samplerVariable}
		}
		return nil
	}
	before := s.Sampler
	if err := s.Sampler.UnmarshalText([]byte(name)); err != nil {
		return []string{fmt.Sprintf("%s: %q %s", samplerVariable, name, err)}
	}
	for _, err := range s.readArgument(argument) {
		if err != nil {
			warnings = append(warnings, fmt.Sprintf("%s: %s", argumentVariable, err))
		}
	}
	if s.Sampler.kind() == rateLimiting && s.RateLimit == 0 {
		s.Sampler = before
		warnings = append(warnings, fmt.Sprintf("%s: %s needs traces a second in %s", samplerVariable, name, argumentVariable))
	}
	return warnings
}

// readArgument returns a result for each part of the argument.
func (s *Settings) readArgument(argument string) (errs []error) {
	if argument == "" {
		return nil
	}
	switch s.Sampler.kind() {
	case traceIDRatio:
		return []error{readRatio(&s.Ratio, argument)}
	case adaptive:
		return []error{quoted(argument, s.TargetRate.UnmarshalText([]byte(argument)))}
	case rateLimiting:
		return []error{quoted(argument, s.RateLimit.UnmarshalText([]byte(argument)))}
	case jaegerRemote:
		for pair := range strings.SplitSeq(strings.TrimSuffix(argument, ","), ",") {
			key, value, _ := strings.Cut(pair, "=")
			errs = append(errs, s.JaegerRemote.read(strings.TrimSpace(key), strings.TrimSpace(value)))
		}
	}
	return errs
}

func (r *Remote) read(key, value string) error {
	switch strings.ToLower(key) {
	case "endpoint":
		endpoint := new(jaeger.Endpoint)
		if err := endpoint.UnmarshalText([]byte(value)); err != nil {
			return fmt.Errorf("the endpoint %w", err)
		}
		r.Endpoint = endpoint
	case "pollingintervalms":
		ms, err := strconv.ParseUint(value, 10, 31)
		if err != nil || ms == 0 {
			return quoted(value, errors.New("is not a number of milliseconds above 0"))
		}
		r.PollingInterval = max(time.Duration(ms)*time.Millisecond, minInterval)
	case "initialsamplingrate":
		return readRatio(&r.InitialRatio, value)
	default:
		return errors.New("a part is not known; write endpoint=URL,pollingIntervalMs=N,initialSamplingRate=RATIO")
	}
	return nil
}

func readRatio(ratio **Ratio, text string) error {
	read := new(Ratio)
	if err := read.UnmarshalText([]byte(text)); err != nil {
		return quoted(text, err)
	}
	*ratio = read
	return nil
}

func quoted(value string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%q %w", value, err)
}
