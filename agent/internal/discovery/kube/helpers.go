package kube

import (
	"errors"
	"strings"
)

// attachAnnotation keeps helpers from being attached in a pod, unless it says "true".
const attachAnnotation = "underspan.io/attach-helpers"

var (
	errPodUnknown = errors.New("the API server has not told of its pod, whose annotation " + attachAnnotation + " may forbid attaching")
	errPodForbids = errors.New("its pod's annotation " + attachAnnotation + " forbids attaching")
)

// forbidsAttaching takes a mistyped value for a no.
func forbidsAttaching(annotations map[string]string) bool {
	value, ok := annotations[attachAnnotation]
	return ok && !strings.EqualFold(value, "true")
}

// MayEnter says why no helper may be attached to a process here, or is nil.
func (p Placement) MayEnter() error {
	switch {
	case p.cluster == nil || !p.InPod():
		return nil
	case p.pod == nil || p.pod.sketchy:
		return errPodUnknown
	case p.pod.noHelpers:
		return errPodForbids
	}
	return nil
}
