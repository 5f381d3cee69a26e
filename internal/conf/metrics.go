package conf

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"time"
)

// Metrics says which request metrics are kept.
type Metrics struct {
	MaxSeries    int           `yaml:"max_series" default:"2000" doc:"Label sets that each metric keeps; further ones share the overflow series of their service."`
	IdleTimeout  time.Duration `yaml:"idle_timeout" default:"15m" doc:"How long a series stays without a request, once its service has ended or its metric is full."`
	Ignore       []IgnoreRule  `yaml:"ignore" doc:"Requests that are not counted, such as health checks."`
	ServiceGraph ServiceGraph  `yaml:"service_graph" doc:"The traces_service_graph_* metrics."`
}

// IgnoreRule is met by the requests that meet all of its conditions.
type IgnoreRule struct {
	Service   string      `yaml:"service" doc:"The service's name, or a glob."`
	Method    string      `yaml:"method" doc:"The HTTP method."`
	Route     RequestPath `yaml:"route" doc:"The whole path, as in /healthz or /health/{probe}, or a gRPC method."`
	UserAgent string      `yaml:"user_agent" doc:"The user agent or, with a final *, its start."`
}

// RequestPath is a Template, which may be written as a gRPC method, without the first slash.
type RequestPath Template

// UnmarshalText implements encoding.TextUnmarshaler.
func (p *RequestPath) UnmarshalText(text []byte) error {
	route := string(text)
	if strings.Contains(route, ",/") || strings.Contains(route, ", /") {
		return errors.New("is a list; give each route a rule of its own")
	}
	if service, method, _ := strings.Cut(route, "/"); service != "" && method != "" && !strings.Contains(method, "/") {
		route = "/" + route
	}
	return (*Template)(p).UnmarshalText([]byte(route))
}

// Validate reports a rule that would be met by all requests, or by none.
func (r IgnoreRule) Validate() error {
	if r == (IgnoreRule{}) {
		return errors.New("there is no condition; give a route, user_agent, method or service")
	}
	if _, err := path.Match(r.Service, ""); err != nil {
		return fmt.Errorf("%q is not a service's name, or a glob such as shop-*", r.Service)
	}
	if r.Method != "" && !isToken(r.Method) {
		return fmt.Errorf("%q is not an HTTP method; write one such as GET", r.Method)
	}
	if strings.Contains(strings.TrimSuffix(r.UserAgent, "*"), "*") {
		return fmt.Errorf("user_agent is %q; a * can only stand at its end, as in kube-probe/*", r.UserAgent)
	}
	return nil
}

// ServiceGraph says how calls become edges between services.
type ServiceGraph struct {
	Disabled      bool              `yaml:"disabled" doc:"Leaves the service graph out, and the span metrics with it."`
	NoSpanMetrics bool              `yaml:"no_span_metrics" doc:"Leaves out traces_spanmetrics_*, which the table beside Grafana's graph reads."`
	Wait          time.Duration     `yaml:"wait" default:"5s" doc:"How long one end of a call waits for the other."`
	MaxPending    int               `yaml:"max_pending" default:"16384" doc:"Spans that can wait; past that the oldest stops waiting."`
	Peers         map[string]string `yaml:"peers" doc:"Service names for servers that this agent does not trace, by HOST or HOST:PORT."`
}

// Validate reports a value out of range.
func (m Metrics) Validate() error {
	const mostRules = 64
	if len(m.Ignore) > mostRules {
		return fmt.Errorf("ignore has %d rules; it can have %d", len(m.Ignore), mostRules)
	}
	if m.MaxSeries < 0 {
		return fmt.Errorf("max_series is %d; it cannot be negative", m.MaxSeries)
	}
	if m.IdleTimeout != 0 && m.IdleTimeout < time.Second {
		return fmt.Errorf("idle_timeout is %s; it must be at least 1s", m.IdleTimeout)
	}
	return nil
}

// Validate reports a value out of range.
func (g ServiceGraph) Validate() error {
	const most = 1 << 22
	if g.Wait < 0 {
		return fmt.Errorf("wait is %s; it cannot be negative", g.Wait)
	}
	if g.MaxPending < 0 || g.MaxPending > most {
		return fmt.Errorf("max_pending is %d; it must be from 1 to %d", g.MaxPending, most)
	}
	for address, name := range g.Peers {
		if address == "" || name == "" {
			return errors.New("each of peers needs an address and a name, as in 10.0.0.7:5432: orders-db")
		}
	}
	return nil
}
