package red

import (
	"path"
	"strings"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

// Filter knows the requests that are not to be counted.
type Filter []ignoreRule

type ignoreRule struct {
	conf.IgnoreRule
	// pattern is the route's, by segment, from after its first slash.
	pattern []string
}

// NewFilter takes rules that are valid.
func NewFilter(rules []conf.IgnoreRule) (f Filter) {
	for _, rule := range rules {
		f = append(f, ignoreRule{rule, strings.Split(conf.Template(rule.Route).Pattern(), "/")[1:]})
	}
	return f
}

// Ignores reports whether s meets a rule.
func (f Filter) Ignores(s *span.Span) bool {
	for i := range f {
		if f[i].isMetBy(s) {
			return true
		}
	}
	return false
}

func (r *ignoreRule) isMetBy(s *span.Span) bool {
	if r.Route != "" && !r.matches(pathOf(s)) {
		return false
	}
	if r.Method != "" && !strings.EqualFold(r.Method, find(s.Attrs, semconv.HTTPRequestMethodKey).Str) {
		return false
	}
	if r.UserAgent != "" {
		start, open := strings.CutSuffix(r.UserAgent, "*")
		got := find(s.Attrs, semconv.UserAgentOriginalKey).Str
		if open {
			got = got[:min(len(got), len(start))]
		}
		if !strings.EqualFold(got, start) {
			return false
		}
	}
	if r.Service == "" {
		return true
	}
	met, _ := path.Match(r.Service, s.Resource.Service) // The glob has been validated.
	return met
}

// pathOf returns a request's path without its first slash, or an RPC's method.
func pathOf(s *span.Span) (_ string, ok bool) {
	if s.Protocol != span.HTTP {
		method := find(s.Attrs, semconv.RPCMethodKey).Str
		return method, method != ""
	}
	if whole := find(s.Attrs, semconv.URLPathKey).Str; whole != "" {
		return strings.CutPrefix(whole, "/")
	}
	url, _, _ := strings.Cut(find(s.Attrs, semconv.URLFullKey).Str, "?")
	_, url, _ = strings.Cut(url, "://")
	_, rest, ok := strings.Cut(url, "/")
	return rest, ok
}

func (r *ignoreRule) matches(rest string, more bool) bool {
	for _, want := range r.pattern {
		if !more || want == conf.AnyRest {
			return more
		}
		var segment string
		if segment, rest, more = strings.Cut(rest, "/"); !fits(segment, want) {
			return false
		}
	}
	return !more
}

// fits reports whether a segment has a pattern's form. Each wildcard stands for at least one byte.
func fits(segment, pattern string) bool {
	text, pattern, wild := strings.Cut(pattern, conf.AnySegment)
	segment, ok := strings.CutPrefix(segment, text)
	for ok && wild && segment != "" {
		if text, pattern, wild = strings.Cut(pattern, conf.AnySegment); !wild {
			return strings.HasSuffix(segment[1:], text)
		}
		_, segment, ok = strings.Cut(segment[1:], text)
	}
	return ok && !wild && segment == ""
}
