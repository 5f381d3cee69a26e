package kube

import (
	"hash/maphash"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/internal/span"
)

const (
	attributePrefix  = "resource.opentelemetry.io/"
	mirrorAnnotation = "kubernetes.io/config.mirror"
	// A CronJob's pod is made at most cronEarly before its Job's time, as clocks differ, and cronLate after it.
	cronEarly, cronLate = time.Hour, 7 * 24 * time.Hour
)

// pod is what is kept of one. It never changes.
type pod struct {
	uid, namespace, name string
	// sketchy is set if the API server has not told of the pod, so that only its namespace and name are known.
	sketchy bool
	// noHelpers is set if an annotation forbids attaching them.
	noHelpers bool

	labels labels.Set
	// annotations holds digests, since any annotation may be named by a later rule, and many are large or secret.
	annotations map[uint64]uint64
	// attrs are what the annotations declare.
	attrs []span.Attr
	// owners are the workloads above the pod, outermost first.
	owners     []owner
	containers []podContainer
}

// owner has a kind as in the names of attributes, and no uid if it was inferred.
type owner struct{ kind, name, uid string }

type podContainer struct {
	name, image string
	// ids are those of this run and the last, as RUNTIME://ID, or empty.
	ids [2]string
}

var seed = maphash.MakeSeed()

func digest(s string) uint64 { return maphash.String(seed, s) }

// apiPod has the fields of a Pod that are read.
type apiPod struct {
	Metadata struct {
		apiMeta
		CreationTimestamp   time.Time
		Labels, Annotations map[string]string
		OwnerReferences     []struct {
			APIVersion, Kind, Name, UID string
			Controller                  bool
		}
	}
	Spec struct {
		Containers, InitContainers, EphemeralContainers []struct{ Name, Image string }
	}
	Status struct {
		ContainerStatuses, InitContainerStatuses, EphemeralContainerStatuses []struct {
			Name, ContainerID string
			LastState         struct{ Terminated struct{ ContainerID string } }
		}
	}
}

// trim keys the pod by the UID in its cgroup's name.
func (a *apiPod) trim() entry[*pod] {
	m := &a.Metadata
	p := &pod{
		uid: m.UID, namespace: m.Namespace, name: m.Name, labels: m.Labels, owners: a.owners(),
		annotations: make(map[uint64]uint64, len(m.Annotations)), noHelpers: forbidsAttaching(m.Annotations),
	}
	for _, key := range slices.Sorted(maps.Keys(m.Annotations)) {
		p.annotations[digest(key)] = digest(m.Annotations[key])
		if name, ok := strings.CutPrefix(key, attributePrefix); ok {
			p.attrs = identity.Declare(p.attrs, name, m.Annotations[key])
		}
	}
	statuses := slices.Concat(a.Status.ContainerStatuses, a.Status.InitContainerStatuses, a.Status.EphemeralContainerStatuses)
	for _, spec := range slices.Concat(a.Spec.Containers, a.Spec.InitContainers, a.Spec.EphemeralContainers) {
		c := podContainer{name: spec.Name, image: spec.Image}
		for _, status := range statuses {
			if status.Name == spec.Name {
				c.ids = [2]string{status.ContainerID, status.LastState.Terminated.ContainerID}
			}
		}
		p.containers = append(p.containers, c)
	}

	key := m.UID
	// Anyone can write this annotation, so it may not take the cgroup of an ordinary pod.
	if hash := m.Annotations[mirrorAnnotation]; hash != "" && isStatic(hash) {
		key = hash
	}
	return entry[*pod]{key, m.ResourceVersion, p}
}

// isStatic reports whether the UID in a cgroup's name is the kubelet's hash of a manifest.
func isStatic(uid string) bool { return !strings.Contains(uid, "-") }

// owners tells a Deployment and a CronJob from the names that they give, which spares the API server any request.
func (a *apiPod) owners() []owner {
	for _, ref := range a.Metadata.OwnerReferences {
		if !ref.Controller {
			continue
		}
		direct := owner{strings.ToLower(ref.Kind), ref.Name, ref.UID}
		dash := strings.LastIndexByte(ref.Name, '-')
		prefix, suffix := ref.Name[:max(dash, 0)], ref.Name[dash+1:]
		switch ref.APIVersion + " " + ref.Kind {
		case "apps/v1 ReplicaSet":
			if prefix != "" && suffix == a.Metadata.Labels["pod-template-hash"] {
				return []owner{{kind: "deployment", name: prefix}, direct}
			}
			return []owner{direct}
		case "batch/v1 Job":
			minute, err := strconv.ParseUint(suffix, 10, 32)
			late := a.Metadata.CreationTimestamp.Sub(time.Unix(int64(minute)*60, 0))
			if prefix != "" && err == nil && late > -cronEarly && late < cronLate {
				return []owner{{kind: "cronjob", name: prefix}, direct}
			}
			return []owner{direct}
		case "apps/v1 StatefulSet", "apps/v1 DaemonSet", "v1 ReplicationController":
			return []owner{direct}
		}
	}
	return nil
}

// container returns the one that has this ID, and its runtime.
func (p *pod) container(id string) (c *podContainer, runtime string) {
	for i := range p.containers {
		for _, full := range p.containers[i].ids {
			if runtime, own, _ := strings.Cut(full, "://"); own == id && id != "" {
				return &p.containers[i], runtime
			}
		}
	}
	return nil, ""
}

// splitImage takes apart NAME[:TAG][@DIGEST], in which NAME may have a port.
func splitImage(image string) (name, tag, digest string) {
	name, digest, _ = strings.Cut(image, "@")
	if colon := strings.LastIndexByte(name, ':'); colon > strings.LastIndexByte(name, '/') {
		name, tag = name[:colon], name[colon+1:]
	}
	return name, tag, digest
}
