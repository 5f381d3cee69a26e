package kube

import (
	"path"
	"slices"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/underspan/underspan/agent/internal/sampling"
)

// anyValue stands for an annotation's value.
const anyValue = "*"

// What is left out by default.
var (
	systemNamespaces = matcher{namespaces: []Namespace{
		"kube-system", "kube-public", "kube-node-lease", "openshift-*", "gke-*", "gmp-system", "calico-system", "tigera-operator",
	}}
	collectors = []string{
		"otelcol*", "otel-collector*", "opentelemetry-collector*", "awscollector", "alloy", "grafana-agent", "tempo",
		"jaeger*", "all-in-one-linux", "underspan",
	}
)

// answer says whether a pod matches. It is maybe if that turns on something that is not known of the pod.
type answer uint8

const (
	no answer = iota
	maybe
	yes
)

// matcher holds the conditions of a Selector or an Exclusion.
type matcher struct {
	namespaces []Namespace
	// labels is nil if there is no such condition.
	labels      labels.Selector
	annotations map[string]string
}

func newMatcher(namespaces []Namespace, selector Labels, annotations map[string]string) matcher {
	m := matcher{namespaces: namespaces, annotations: annotations}
	if selector != "" {
		m.labels, _ = labels.Parse(string(selector)) // It was checked as it was read.
	}
	return m
}

// match takes nil for a pod of which nothing is known.
func (m matcher) match(p *pod) answer {
	result := yes
	if len(m.namespaces) > 0 && p == nil {
		result = maybe
	} else if len(m.namespaces) > 0 && !matchesAny(m.namespaces, p.namespace) {
		return no
	}
	switch {
	case m.labels == nil && len(m.annotations) == 0:
		return result
	case p == nil || p.sketchy:
		return maybe
	case m.labels != nil && !m.labels.Matches(p.labels):
		return no
	}
	for key, want := range m.annotations {
		if got, ok := p.annotations[digest(key)]; !ok || want != anyValue && got != digest(want) {
			return no
		}
	}
	return yes
}

func matchesAny[S ~string](patterns []S, name string) bool {
	return slices.ContainsFunc(patterns, func(pattern S) bool {
		ok, _ := path.Match(string(pattern), name) // None has a character that can be misplaced.
		return ok
	})
}

// rules are Settings, ready for use. They never change.
type rules struct {
	Settings
	selects, excludes []matcher
}

func newRules(s Settings) *rules {
	if len(s.Select) == 0 {
		s.Select = []Selector{{}}
	}
	r := &rules{Settings: s}
	for _, e := range s.Select {
		r.selects = append(r.selects, newMatcher(e.Namespaces, e.Labels, e.Annotations))
	}
	for _, e := range s.Exclude {
		r.excludes = append(r.excludes, newMatcher(e.Namespaces, e.Labels, e.Annotations))
	}
	return r
}

// choose returns the sampler of the entry that selects a pod, or nil unless it is certain that the pod may be traced.
func (r *rules) choose(p *pod) *sampling.Override {
	if slices.ContainsFunc(r.excludes, func(m matcher) bool { return m.match(p) != no }) {
		return nil
	}
	ordinary := r.NoDefaultExclusions || systemNamespaces.match(p) == no
	for i, m := range r.selects {
		if m.match(p) == yes && (ordinary || p != nil && slices.Contains(m.namespaces, Namespace(p.namespace))) {
			return &r.Select[i].Sampling
		}
	}
	return nil
}
