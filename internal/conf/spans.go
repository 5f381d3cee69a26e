package conf

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"
)

// Spans says how spans are named, described and kept.
type Spans struct {
	Routes       Routes   `yaml:"routes" doc:"How http.route and span names are found."`
	Paths        Paths    `yaml:"paths" default:"redacted" doc:"What url.path and url.full show: redacted leaves out session IDs, e-mail addresses and tokens; route has the route in place of the path; full has the path as sent."`
	Headers      Headers  `yaml:"headers" doc:"HTTP headers and gRPC metadata that become attributes."`
	KnownMethods []string `yaml:"known_methods" env:"OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS" default:"those of RFC 9110, PATCH and QUERY" doc:"All the HTTP methods that are not reported as _OTHER."`
	Keep         Keep     `yaml:"keep" doc:"Requests that are exported although they were not sampled."`
	SDK          SDK      `yaml:"sdk" doc:"Services that export spans of their own."`
}

// WithEnv returns s as the variables override it.
func (s Spans) WithEnv(getenv func(string) string) (Spans, error) {
	const methods, wait = "OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS", "UNDERSPAN_SDK_WAIT"
	if list := strings.FieldsFunc(getenv(methods), func(r rune) bool { return r == ',' || r == ' ' }); len(list) > 0 {
		s.KnownMethods = list
		if err := s.Validate(); err != nil {
			return s, fmt.Errorf("%s: %w", methods, err)
		}
	}
	if value := getenv(wait); value != "" {
		var err error
		if s.SDK.Wait, err = time.ParseDuration(value); err != nil {
			return s, fmt.Errorf("%s: %q is not a duration; write one such as 7s", wait, value)
		}
		if err := s.SDK.Validate(); err != nil {
			return s, fmt.Errorf("%s: %w", wait, err)
		}
	}
	return s, nil
}

// Validate reports a method that cannot be one.
func (s Spans) Validate() error {
	const most = 64
	if len(s.KnownMethods) > most {
		return fmt.Errorf("%d methods are known; at most %d can be", len(s.KnownMethods), most)
	}
	for _, method := range s.KnownMethods {
		if !isToken(method) {
			return fmt.Errorf("%q is not an HTTP method; write one such as PROPFIND", method)
		}
	}
	return nil
}

func isToken(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool {
		return r <= ' ' || r > '~' || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, r)
	})
}

// Paths says what is exported of a request's path. The zero value means PathsRedacted.
type Paths string

// The choices.
const (
	PathsRedacted Paths = "redacted"
	PathsAsRoutes Paths = "route"
	PathsInFull   Paths = "full"
)

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *Paths) UnmarshalText(text []byte) error {
	choice := cmp.Or(Paths(strings.ToLower(strings.TrimSpace(string(text)))), PathsRedacted)
	if choice != PathsRedacted && choice != PathsAsRoutes && choice != PathsInFull {
		return errors.New("is not a way to export paths; write redacted, route or full")
	}
	*p = choice
	return nil
}

// Routes says how requests are grouped.
type Routes struct {
	Templates       []Template      `yaml:"templates" doc:"Routes of any service, as in /users/{id}, /reports/{id}.json or /files/{path...}."`
	ClientTemplates []Template      `yaml:"client_templates" doc:"Paths that name the calls of any service, and become their url.template."`
	Services        []ServiceRoutes `yaml:"services" doc:"Templates of single services, which are tried first."`
	NoGuessing      bool            `yaml:"no_guessing" doc:"Gives no route to a request that has neither a pattern nor a template."`
	MaxPerService   int             `yaml:"max_per_service" default:"200" doc:"Routes that are guessed for one service. Files get half as many again."`
	MaxTotal        int             `yaml:"max_total" default:"2000" doc:"Routes that are guessed for all services together."`
}

// Validate reports a value out of range.
func (r Routes) Validate() error {
	const most = 100_000
	if r.MaxPerService < 0 || r.MaxPerService > most {
		return fmt.Errorf("max_per_service is %d; it must be from 1 to %d", r.MaxPerService, most)
	}
	if r.MaxTotal < 0 || r.MaxTotal > most {
		return fmt.Errorf("max_total is %d; it must be from 1 to %d", r.MaxTotal, most)
	}
	return nil
}

// ServiceRoutes are the templates of one service.
type ServiceRoutes struct {
	Service         string     `yaml:"service" doc:"The service's name."`
	Templates       []Template `yaml:"templates" doc:"Its routes."`
	ClientTemplates []Template `yaml:"client_templates" doc:"Paths that name its calls."`
}

// Validate reports a missing name.
func (s ServiceRoutes) Validate() error {
	if s.Service == "" {
		return errors.New("service is missing; name the service that these templates are for")
	}
	return nil
}

// Headers chooses headers by name.
type Headers struct {
	Request  []HeaderName `yaml:"request" doc:"Names of request headers; a final * stands for any ending. Credentials are never recorded."`
	Response []HeaderName `yaml:"response" doc:"Names of response headers, and of trailers in HTTP/2, written likewise."`
}

// Keep holds the keep rules.
type Keep struct {
	Errors       bool          `yaml:"errors" doc:"Keeps a request whose span has the status Error."`
	SlowerThan   time.Duration `yaml:"slower_than" doc:"Keeps a request that takes longer than this."`
	SlowFactor   float64       `yaml:"slow_factor" doc:"Keeps a request that takes this many times the 95th percentile of its route."`
	MaxPerSecond float64       `yaml:"max_per_second" default:"10" doc:"Traces that are kept each second."`
	MaxMemory    Size          `yaml:"max_memory" default:"8MiB" doc:"Room for unsampled spans whose trace may yet be kept."`
}

// On reports whether there is any rule.
func (k Keep) On() bool { return k.Errors || k.SlowerThan > 0 || k.SlowFactor > 0 }

// Validate reports a value out of range.
func (k Keep) Validate() error {
	const (
		mostFactor = 1000
		mostRate   = 1e6
		leastRoom  = Size(64 << 10)
	)
	switch {
	case k.SlowerThan < 0:
		return fmt.Errorf("slower_than is %s; it cannot be negative", k.SlowerThan)
	case k.SlowFactor != 0 && !(k.SlowFactor >= 1 && k.SlowFactor <= mostFactor):
		return fmt.Errorf("slow_factor is %g; it must be from 1 to %d", k.SlowFactor, mostFactor)
	case !(k.MaxPerSecond >= 0 && k.MaxPerSecond <= mostRate):
		return fmt.Errorf("max_per_second is %g; it must be above 0 and at most %.0f", k.MaxPerSecond, mostRate)
	case k.MaxMemory != 0 && k.MaxMemory < leastRoom:
		return fmt.Errorf("max_memory is %s; it must be at least %s", k.MaxMemory, leastRoom)
	}
	return nil
}

// SDK says how services with a tracing library are treated.
type SDK struct {
	TraceAnyway []string      `yaml:"trace_anyway" doc:"Services that are traced although they have an SDK, as globs; \"*\" is all."`
	Assume      []string      `yaml:"assume" doc:"Services that have an SDK whose exports cannot be seen, as globs."`
	Wait        time.Duration `yaml:"wait" env:"UNDERSPAN_SDK_WAIT" default:"7s" doc:"How long the first spans of a process that may have an SDK wait for it to export."`
}

// Validate reports a malformed glob, or a value out of range.
func (s SDK) Validate() error {
	const longest = 5 * time.Minute
	for _, glob := range slices.Concat(s.TraceAnyway, s.Assume) {
		if _, err := path.Match(glob, ""); err != nil || glob == "" {
			return fmt.Errorf("%q is not a service's name, or a glob such as shop-*", glob)
		}
	}
	if s.Wait < 0 || s.Wait > longest {
		return fmt.Errorf("wait is %s; it must be above 0 and at most %s", s.Wait, longest)
	}
	return nil
}
