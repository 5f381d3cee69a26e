package kube

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/underspan/underspan/agent/internal/sampling"
)

const (
	defaultWait    = 5 * time.Second
	maxWait        = time.Minute
	defaultPodLogs = "/var/log/pods"
)

// Settings is the section kubernetes of the configuration file.
type Settings struct {
	Select              []Selector    `yaml:"select" default:"every pod" doc:"The pods to trace; the first entry that matches gives the sampler."`
	Exclude             []Exclusion   `yaml:"exclude" doc:"Pods that are never traced, whatever selects them."`
	NoDefaultExclusions bool          `yaml:"no_default_exclusions" doc:"Traces system namespaces, collectors and other agents too."`
	IgnoreServiceLabels bool          `yaml:"ignore_service_labels" doc:"Takes no service name or version from the labels app.kubernetes.io/*."`
	MetadataWait        time.Duration `yaml:"metadata_wait" default:"5s" doc:"How long after a container's start its spans may wait for its metadata."`
	PodLogs             string        `yaml:"pod_logs" default:"/var/log/pods" doc:"The kubelet's directory of logs, whose names identify pods that the API server has not told of."`
}

// Selector takes in the pods that meet all of its conditions.
type Selector struct {
	Namespaces  []Namespace       `yaml:"namespaces" default:"any" doc:"The pod's namespace is one of these, in which * stands for any text."`
	Labels      Labels            `yaml:"labels" default:"any" doc:"A label selector, as for kubectl."`
	Annotations map[string]string `yaml:"annotations" default:"any" doc:"Annotations that the pod has, each with its value, or * for any."`
	Sampling    sampling.Override `yaml:"sampling" doc:"The sampler of these pods' services."`
}

// Exclusion leaves out the pods that meet all of its conditions.
type Exclusion struct {
	Namespaces  []Namespace       `yaml:"namespaces" default:"any" doc:"As in select."`
	Labels      Labels            `yaml:"labels" default:"any" doc:"As in select."`
	Annotations map[string]string `yaml:"annotations" default:"any" doc:"As in select."`
}

// Namespace is a pattern for the name of one.
type Namespace string

var namespacePattern = regexp.MustCompile(`^[a-z0-9*-]+$`)

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Namespace) UnmarshalText(text []byte) error {
	if !namespacePattern.Match(text) {
		return errors.New("can match no namespace; use lower-case letters, digits, - and *")
	}
	*n = Namespace(text)
	return nil
}

// Labels is a label selector.
type Labels string

// UnmarshalText implements encoding.TextUnmarshaler.
func (l *Labels) UnmarshalText(text []byte) error {
	if _, err := labels.Parse(string(text)); err != nil {
		return fmt.Errorf("is not a label selector (%w); write one such as app=web, tier in (a, b), !canary", err)
	}
	*l = Labels(bytes.TrimSpace(text))
	return nil
}

// Validate reports a value out of range.
func (s Settings) Validate() error {
	if s.MetadataWait < 0 || s.MetadataWait > maxWait {
		return fmt.Errorf("metadata_wait is %s; it must be from 1ms to %s", s.MetadataWait, maxWait)
	}
	return nil
}

// Validate reports an entry that would leave out every pod.
func (e Exclusion) Validate() error {
	if len(e.Namespaces)+len(e.Labels)+len(e.Annotations) == 0 {
		return errors.New("has no condition, and would leave out every pod; give namespaces, labels or annotations")
	}
	return nil
}
