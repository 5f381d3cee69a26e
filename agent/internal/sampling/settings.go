package sampling

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"
	"golang.org/x/text/unicode/norm"

	"github.com/underspan/underspan/agent/internal/sampling/jaeger"
	"github.com/underspan/underspan/internal/policy"
)

const (
	parentBased         = "parentbased_"
	defaultTarget       = 10
	defaultEndpoint     = "http://localhost:5778/sampling"
	defaultInterval     = time.Minute
	minInterval         = 100 * time.Millisecond
	defaultInitialRatio = 0.001
	minRate, maxRate    = 0.001, 1e6
)

// The kinds of sampler, each of which also has a parent-based form.
const (
	alwaysOn     = "always_on"
	alwaysOff    = "always_off"
	traceIDRatio = "traceidratio"
	rateLimiting = "rate_limiting"
	adaptive     = "adaptive"
	jaegerRemote = "jaeger_remote"
)

var kinds = []string{alwaysOn, alwaysOff, traceIDRatio, rateLimiting, adaptive, jaegerRemote}

// Settings is the section sampling of the configuration file.
type Settings struct {
	Sampler    Name   `yaml:"sampler" env:"OTEL_TRACES_SAMPLER" default:"parent-based, of the kind that the other keys imply" doc:"One of always_on, always_off, traceidratio, rate_limiting, adaptive and jaeger_remote, or the same with parentbased_ before it."`
	Ratio      *Ratio `yaml:"ratio" env:"OTEL_TRACES_SAMPLER_ARG" default:"1" doc:"The share of traces that traceidratio samples."`
	TargetRate Rate   `yaml:"target_rate" env:"OTEL_TRACES_SAMPLER_ARG" default:"10" doc:"Traces a second that adaptive steers each service to."`
	RateLimit  Rate   `yaml:"rate_limit" env:"OTEL_TRACES_SAMPLER_ARG" default:"no limit" doc:"Most traces a second that the sampler, of any kind, picks for each service."`

	JaegerRemote Remote    `yaml:"jaeger_remote" doc:"The server that jaeger_remote asks."`
	Services     []Service `yaml:"services" doc:"Other samplers for some services; the first entry that matches is used."`
	Rules        []Rule    `yaml:"rules" doc:"Decisions for some requests, ahead of the sampler; the first rule that applies is used."`
}

// Remote says where strategies come from.
type Remote struct {
	Endpoint        *jaeger.Endpoint `yaml:"endpoint" env:"OTEL_TRACES_SAMPLER_ARG" default:"http://localhost:5778/sampling" doc:"Asked by HTTP if it has a path, and otherwise by gRPC."`
	PollingInterval time.Duration    `yaml:"polling_interval" env:"OTEL_TRACES_SAMPLER_ARG" default:"1m" doc:"The time between two requests for a service's strategy."`
	InitialRatio    *Ratio           `yaml:"initial_ratio" env:"OTEL_TRACES_SAMPLER_ARG" default:"0.001" doc:"The share of traces that is sampled until a strategy has come."`
}

// Service is the sampler of those services whose name matches.
type Service struct {
	Name       string `yaml:"service" doc:"The service's name, or a glob such as shop-*."`
	Sampler    Name   `yaml:"sampler" default:"the kind that ratio or target_rate implies, or else the general one" doc:"The sampler of this service."`
	Ratio      *Ratio `yaml:"ratio" default:"the general one" doc:"The ratio of this service."`
	TargetRate Rate   `yaml:"target_rate" default:"the general one" doc:"The target of this service."`
	RateLimit  Rate   `yaml:"rate_limit" default:"the general one" doc:"The limit of this service."`
}

// Override is the sampler of some processes, whatever their service. It takes the place of an entry of Services,
// and must not be changed once it has been handed over.
type Override struct {
	Sampler    Name   `yaml:"sampler" default:"the kind that ratio or target_rate implies, or else the general one" doc:"The sampler of these services."`
	Ratio      *Ratio `yaml:"ratio" default:"the general one" doc:"The ratio of these services."`
	TargetRate Rate   `yaml:"target_rate" default:"the general one" doc:"The target of each of these services."`
	RateLimit  Rate   `yaml:"rate_limit" default:"the general one" doc:"The limit of each of these services."`
}

// Validate reports keys that do not go together.
func (o Override) Validate() error {
	if o.Sampler.kind() == rateLimiting && o.RateLimit == 0 {
		return errors.New("rate_limiting needs a rate_limit")
	}
	return o.checkKind()
}

func (o Override) checkKind() error {
	if o.Sampler == "" && o.Ratio != nil && o.TargetRate != 0 {
		return errors.New("has both ratio and target_rate; choose with sampler")
	}
	return nil
}

// suffix is the same for equal overrides, and "" for none.
func (o *Override) suffix() string {
	if o == nil {
		return ""
	}
	return fmt.Sprintf("\x00%s %g %g %g", o.Sampler, o.Ratio.or(-1), o.TargetRate, o.RateLimit)
}

func (s Service) override() Override { return Override{s.Sampler, s.Ratio, s.TargetRate, s.RateLimit} }

// Rule decides for the requests that meet all of its conditions.
type Rule struct {
	Service        string `yaml:"service" default:"any" doc:"The service's name, or a glob."`
	Method         string `yaml:"method" default:"any" doc:"The request's HTTP method."`
	Route          Route  `yaml:"route" default:"any" doc:"A path or a gRPC method, in which {name} stands for a segment and a final {name...} for the rest."`
	Header         string `yaml:"header" default:"none needed" doc:"The name of a header that the request has."`
	HeaderValue    string `yaml:"header_value" secret:"true" default:"any" doc:"That header's value or, with a final *, its start."`
	Ratio          *Ratio `yaml:"ratio" default:"1, if there is a rate_limit" doc:"The share of these requests that is sampled: 0 drops them, and 1 forces a trace."`
	RateLimit      Rate   `yaml:"rate_limit" default:"no limit" doc:"Most traces a second that this rule picks for each service."`
	OverrideCaller bool   `yaml:"override_caller" doc:"Applies the rule even where a parent-based sampler would follow the caller."`
}

// Name is that of a sampler, as in OTEL_TRACES_SAMPLER.
type Name string

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Name) UnmarshalText(text []byte) error {
	name := Name(strings.ToLower(string(text)))
	if !slices.Contains(kinds, name.kind()) {
		return fmt.Errorf("is not a sampler; use one of %s, with or without %s before it", strings.Join(kinds, ", "), parentBased)
	}
	*n = name
	return nil
}

func (n Name) kind() string      { return strings.TrimPrefix(string(n), parentBased) }
func (n Name) parentBased() bool { return strings.HasPrefix(string(n), parentBased) }

// Ratio is a share of traces.
type Ratio float64

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Ratio) UnmarshalText(text []byte) error {
	n, err := strconv.ParseFloat(string(text), 64)
	if err != nil || !(n >= 0 && n <= 1) {
		return errors.New("is not a ratio; give a number from 0 to 1, such as 0.25")
	}
	*r = Ratio(n)
	return nil
}

func (r *Ratio) or(unset float64) float64 {
	if r == nil {
		return unset
	}
	return float64(*r)
}

// Rate is a number of traces a second, or 0 if it is unset. Nobody can write 0, which may mean "none" as
// well as "no limit".
type Rate float64

var grouped = regexp.MustCompile(`^[1-9]\d{0,2}\.\d\d0$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (r *Rate) UnmarshalText(text []byte) error {
	n, err := strconv.ParseFloat(string(text), 64)
	if err != nil || !(n >= minRate && n <= maxRate) {
		return errors.New("is not a rate; give traces a second from 0.001 to 1000000, or a ratio of 0 to sample none")
	}
	if grouped.Match(text) {
		return errors.New("may have a point between thousands; leave out the point, or the last zeros")
	}
	*r = Rate(n)
	return nil
}

// Validate reports keys that do not go together, and rules that the kernel has no room for.
func (s Settings) Validate() error {
	if s.Sampler == "" && len(s.implied()) > 1 {
		return fmt.Errorf("has the keys of both %s and %s; choose with sampler", s.implied()[0], s.implied()[1])
	}
	if s.Sampler.kind() == rateLimiting && s.RateLimit == 0 {
		return errors.New("rate_limiting needs a rate_limit")
	}
	for _, service := range s.Services {
		if service.Sampler.kind() == rateLimiting && cmp.Or(service.RateLimit, s.RateLimit) == 0 {
			return fmt.Errorf("rate_limiting needs a rate_limit for the service %s", service.Name)
		}
	}
	if len(s.Rules) > policy.MaxRules {
		return fmt.Errorf("has %d rules; keep at most %d", len(s.Rules), policy.MaxRules)
	}
	tests := map[policy.Header]bool{{}: true}
	for _, rule := range s.Rules {
		tests[rule.header()] = true
	}
	if len(tests)-1 > policy.MaxHeaderTests {
		return fmt.Errorf("the rules test %d different headers or values; keep at most %d", len(tests)-1, policy.MaxHeaderTests)
	}
	return nil
}

// Validate reports a value out of range.
func (r Remote) Validate() error {
	if r.PollingInterval != 0 && r.PollingInterval < minInterval {
		return fmt.Errorf("polling_interval is %s; it must be at least %s", r.PollingInterval, minInterval)
	}
	return nil
}

// Validate reports an entry that says too little.
func (s Service) Validate() error {
	if s.Name == "" {
		return errors.New("service is missing; name the service that this sampler is for")
	}
	return cmp.Or(s.override().checkKind(), checkGlob(s.Name))
}

// Validate reports a rule that decides nothing, or that the kernel cannot test.
func (r Rule) Validate() error {
	switch header := r.header(); {
	case r.Ratio == nil && r.RateLimit == 0:
		return errors.New("decides nothing; add ratio: 0 to drop these requests, ratio: 1 to trace them, or a rate_limit")
	case r.Method != "" && !isMethod(strings.ToUpper(r.Method)):
		return fmt.Errorf("method is %q; give one method of at most %d letters, such as GET", r.Method, policy.MaxMethod)
	case r.Header == "" && r.HeaderValue != "":
		return errors.New("header_value needs a header")
	case r.Header != "" && !httpguts.ValidHeaderFieldName(r.Header):
		return errors.New("header is not a header's name; give the name alone, and its value as header_value")
	case len(header.Name) > policy.MaxHeaderName:
		return fmt.Errorf("header is longer than %d bytes", policy.MaxHeaderName)
	case len(header.Value) > policy.MaxHeaderValue:
		return fmt.Errorf("header_value is longer than %d bytes; give its start, and a final *", policy.MaxHeaderValue)
	case strings.Contains(header.Value, "*"):
		return errors.New("header_value can have a * only at its end")
	}
	return checkGlob(r.Service)
}

func (r Rule) header() policy.Header {
	if r.Header == "" {
		return policy.Header{}
	}
	value, prefix := strings.CutSuffix(cmp.Or(r.HeaderValue, "*"), "*")
	return policy.Header{Name: strings.ToLower(r.Header), Value: value, Prefix: prefix}
}

// implied returns the kinds of sampler that have keys set.
func (s Settings) implied() (found []string) {
	if s.Ratio != nil {
		found = append(found, traceIDRatio)
	}
	if s.TargetRate != 0 {
		found = append(found, adaptive)
	}
	if s.JaegerRemote != (Remote{}) {
		found = append(found, jaegerRemote)
	}
	return found
}

func (s Settings) sampler() Name {
	return cmp.Or(s.Sampler, Name(parentBased+append(s.implied(), alwaysOn)[0]))
}

// plan is what the settings say about one service.
type plan struct {
	sampler              Name
	ratio, target, limit float64
	rules                []policy.Rule
}

// plan returns that of a service or, for "", that of processes whose name is not known.
func (s Settings) plan(name string, override *Override) plan {
	var own Override
	if override != nil {
		own = *override
	} else if i := slices.IndexFunc(s.Services, func(entry Service) bool { return matches(entry.Name, name) }); i >= 0 {
		own = s.Services[i].override()
	}
	p := plan{
		sampler: cmp.Or(own.Sampler, s.sampler()),
		ratio:   cmp.Or(own.Ratio, s.Ratio).or(1),
		target:  float64(cmp.Or(own.TargetRate, s.TargetRate, defaultTarget)),
		limit:   float64(cmp.Or(own.RateLimit, s.RateLimit)),
	}
	if implied := (Settings{Ratio: own.Ratio, TargetRate: own.TargetRate}).implied(); own.Sampler == "" && implied != nil {
		p.sampler = Name(strings.TrimSuffix(string(p.sampler), p.sampler.kind()) + implied[0])
	}
	for _, r := range s.Rules {
		if r.Service == "" || matches(r.Service, name) {
			p.rules = append(p.rules, policy.Rule{
				Method: strings.ToUpper(r.Method), Path: r.Route.path, Header: r.header(), OverCaller: r.OverrideCaller,
				Sampler: policy.Sampler{Ratio: r.Ratio.or(1), AtMost: float64(r.RateLimit)},
			})
		}
	}
	return p
}

// matches compares a name with a glob. A slash is a character like any other, and it does not matter how
// accents are composed.
func matches(glob, name string) bool {
	plain := func(s string) string { return norm.NFC.String(strings.ReplaceAll(s, "/", "\x00")) }
	matched, _ := path.Match(plain(glob), plain(name))
	return matched
}

func checkGlob(glob string) error {
	if strings.Contains(glob, ",") {
		return fmt.Errorf("service is %q; give one name or glob, with ? for a comma in it", glob)
	}
	if _, err := path.Match(glob, ""); err != nil {
		return fmt.Errorf("service is %q; give a name, or a glob such as shop-*", glob)
	}
	return nil
}

// Idle returns a sentence for each key that no sampler reads.
func (s Settings) Idle() (sentences []string) {
	add := func(prefix, kind string, sampler Name) {
		key := map[string]string{traceIDRatio: "ratio", adaptive: "target_rate", jaegerRemote: "jaeger_remote"}[kind]
		sentences = append(sentences, fmt.Sprintf("sampling.%s%s has no effect, as the sampler is %s", prefix, key, sampler))
	}
	for _, kind := range s.implied() {
		if kind != s.sampler().kind() && !slices.ContainsFunc(s.Services, func(e Service) bool { return e.Sampler.kind() == kind }) {
			add("", kind, s.sampler())
		}
	}
	for i, entry := range s.Services {
		for _, kind := range (Settings{Ratio: entry.Ratio, TargetRate: entry.TargetRate}).implied() {
			if entry.Sampler != "" && kind != entry.Sampler.kind() {
				add(fmt.Sprintf("services[%d].", i), kind, entry.Sampler)
			}
		}
	}
	return sentences
}
