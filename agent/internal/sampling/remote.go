package sampling

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/agent/internal/sampling/jaeger"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/policy"
)

const (
	// firstPollAfter keeps the server from being asked about each program that a script runs.
	firstPollAfter = 200 * time.Millisecond
	// retryAfter is the longest pause after a failure, for a service that has no strategy yet.
	retryAfter = 5 * time.Second
)

// remote is what a server has said about one service.
type remote struct {
	// strategy is nil until one has come.
	strategy *strategy
	due      time.Time
	// err is that of the latest attempt.
	err error
}

// strategy is a jaeger.Strategy in the kernel's terms.
type strategy struct {
	operations []policy.Rule
	others     policy.Sampler
	// listed is how many operations the server named.
	listed int
}

func translate(s *jaeger.Strategy) *strategy {
	switch {
	case s.Probabilistic != nil:
		return &strategy{others: policy.Sampler{Ratio: s.Probabilistic.Ratio}}
	case s.RateLimiting != nil && s.RateLimiting.PerSecond == 0:
		return &strategy{}
	case s.RateLimiting != nil:
		return &strategy{others: policy.Sampler{Ratio: 1, AtMost: s.RateLimiting.PerSecond}}
	}
	per := s.PerOperation
	bounded := func(ratio float64) policy.Sampler {
		return limit(policy.Sampler{Ratio: ratio, AtLeast: per.LowerBound}, per.UpperBound)
	}
	translated := &strategy{others: bounded(per.DefaultRatio), listed: len(per.Operations)}
	for _, operation := range per.Operations {
		if rule, ok := operationRule(operation.Name); ok {
			rule.Sampler = bounded(operation.Probabilistic.Ratio)
			translated.operations = append(translated.operations, rule)
		}
	}
	slices.SortFunc(translated.operations, narrowerFirst)
	translated.operations = slices.Clone(translated.operations[:min(len(translated.operations), policy.MaxRules)])
	return translated
}

// operationRule matches the requests whose spans have this name. A name that holds no route has none.
func operationRule(name string) (rule policy.Rule, ok bool) {
	if method, rest, found := strings.Cut(name, " "); found && isMethod(method) {
		rule.Method, name = method, rest
	}
	// Such a pattern of Go's ServeMux takes in all below it.
	if len(name) > 1 && strings.HasSuffix(name, "/") {
		name += conf.AnyRest
	}
	var route Route
	err := route.UnmarshalText([]byte(name))
	rule.Path = route.path
	return rule, err == nil
}

// wildcardsLast turns wildcards into what sorts after every byte of a path.
var wildcardsLast = strings.NewReplacer("**", "\xff", "*", "\xfe")

// narrowerFirst puts /users/me before /users/*, and that before /users/**.
func narrowerFirst(a, b policy.Rule) int {
	return cmp.Or(cmp.Compare(wildcardsLast.Replace(a.Path), wildcardsLast.Replace(b.Path)), cmp.Compare(b.Method, a.Method))
}

// limit caps a sampler at a rate, unless that is 0.
func limit(s policy.Sampler, rate float64) policy.Sampler {
	if rate > 0 {
		s.AtLeast, s.AtMost = min(s.AtLeast, rate), min(cmp.Or(s.AtMost, rate), rate)
	}
	return s
}

func (r Remote) endpoint() (endpoint jaeger.Endpoint) {
	if r.Endpoint != nil {
		return *r.Endpoint
	}
	_ = endpoint.UnmarshalText([]byte(defaultEndpoint)) // It is valid.
	return endpoint
}

// poller fetches strategies, one at a time.
type poller struct {
	*Samplers
	endpoint jaeger.Endpoint
	client   *jaeger.Client
}

// poll fetches the strategies that are due.
func (p *poller) poll(ctx context.Context, now time.Time) {
	endpoint, due := p.due(now)
	if len(due) > 0 && (p.client == nil || endpoint != p.endpoint) {
		p.close()
		p.endpoint, p.client = endpoint, jaeger.NewClient(endpoint)
	}
	var fetched *jaeger.Strategy
	var err error
	for _, service := range due {
		// The others need not each wait for a server that does not answer.
		if !errors.Is(err, jaeger.ErrUnreachable) {
			fetched, err = p.client.Fetch(ctx, service.name)
		}
		if ctx.Err() != nil {
			return
		}
		p.receive(service, fetched, err, now)
	}
}

func (p *poller) close() {
	if p.client != nil {
		p.client.Close()
	}
}

func (s *Samplers) due(now time.Time) (endpoint jaeger.Endpoint, due []*service) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, service := range s.grouped {
		if r := service.remote; r != nil && !now.Before(r.due) && (service.processes > 0 || service.busy) {
			due = append(due, service)
		}
	}
	return s.settings.JaegerRemote.endpoint(), due
}

func (p *poller) receive(service *service, fetched *jaeger.Strategy, err error, now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := service.remote
	if r == nil || p.settings.JaegerRemote.endpoint() != p.endpoint {
		return // The settings have changed meanwhile.
	}
	pause := cmp.Or(p.settings.JaegerRemote.PollingInterval, defaultInterval)
	if r.err = err; err == nil {
		r.strategy = translate(fetched)
		p.install(service)
	} else {
		r.err = fmt.Errorf("%s: %w", p.endpoint, err)
		p.fault(&p.fetchFailed, "cannot fetch a sampling strategy; the last one stays in force", service.name, r.err)
		if r.strategy == nil {
			pause = min(pause, retryAfter)
		}
	}
	r.due = now.Add(pause)
}
