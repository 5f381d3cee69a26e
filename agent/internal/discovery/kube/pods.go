package kube

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

const (
	// maxPods is far more than a node runs. It bounds the sketches too.
	maxPods = 4096
	// maxDead is how many deleted pods are remembered, for processes that have yet to be met. One that has been met
	// holds on to its pod.
	maxDead = 256
)

// pods holds those of the node, by the UID in their cgroups' names.
type pods struct {
	changed func()
	full    atomic.Uint64

	mu   sync.RWMutex
	live map[string]*pod
	// dead is oldest first.
	dead     []entry[*pod]
	sketches map[string]*pod
}

func newPods(changed func()) *pods {
	return &pods{changed: changed, live: map[string]*pod{}, sketches: map[string]*pod{}}
}

func (s *pods) put(e entry[*pod]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.store(e)
}

func (s *pods) store(e entry[*pod]) {
	switch old := s.live[e.key]; {
	case old == nil && len(s.live) >= maxPods:
		s.full.Add(1)
	case !reflect.DeepEqual(old, e.value):
		s.live[e.key] = e.value
		delete(s.sketches, e.key)
		s.changed()
	}
}

func (s *pods) remove(e entry[*pod]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.store(e)
	s.bury(e.key)
}

func (s *pods) bury(key string) {
	if p := s.live[key]; p != nil {
		delete(s.live, key)
		s.dead = append(slices.Delete(s.dead, 0, max(0, len(s.dead)+1-maxDead)), entry[*pod]{key: key, value: p})
	}
}

func (s *pods) replace(all []entry[*pod]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	listed := map[string]bool{}
	for _, e := range all {
		listed[e.key] = true
	}
	for key := range s.live {
		if !listed[key] {
			s.bury(key)
		}
	}
	for _, e := range all {
		s.store(e)
	}
}

func (s *pods) len() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.live)
}

// get returns nil for a pod that the API server has not told of.
func (s *pods) get(key string) *pod {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if p := s.live[key]; p != nil {
		return p
	}
	for _, e := range slices.Backward(s.dead) {
		if e.key == key {
			return e.value
		}
	}
	return nil
}

// keyOf returns that of the pod that has a container, or "".
func (s *pods) keyOf(containerID string) string {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for key, p := range s.live {
		if c, _ := p.container(containerID); c != nil {
			return key
		}
	}
	return ""
}

// sketch looks in logs for NAMESPACE_NAME_UID, which the kubelet makes before it starts a pod. It may return nil.
func (s *pods) sketch(key, logs string) *pod {
	s.mu.RLock()
	p := s.sketches[key]
	s.mu.RUnlock()
	if p != nil {
		return p
	}
	entries, _ := os.ReadDir(logs) // It need not be mounted.
	for _, e := range entries {
		if parts := strings.Split(e.Name(), "_"); len(parts) == 3 && parts[2] == key {
			p = &pod{namespace: parts[0], name: parts[1], sketchy: true}
		}
	}
	if p != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.sketches) >= maxPods {
			clear(s.sketches)
		}
		s.sketches[key] = p
	}
	return p
}
