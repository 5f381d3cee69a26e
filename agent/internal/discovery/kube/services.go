package kube

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/span"
)

// maxServices is twice what Kubernetes is made for.
const maxServices = 20_000

// The conventions have withdrawn both peer.service and its successor, but it is the one that backends read.
const peerService, peerNamespace = "peer.service", "underspan.peer.namespace"

// service is what is kept of one. It never changes.
type service struct {
	// key is NAME.NAMESPACE.
	key string
	// addresses are its cluster IPs, written as on spans, or empty.
	addresses [2]string
}

// apiService has the fields of a Service that are read.
type apiService struct {
	Metadata apiMeta
	Spec     struct{ ClusterIPs [2]string }
}

func (a *apiService) trim() entry[*service] {
	s := &service{key: a.Metadata.Name + "." + a.Metadata.Namespace}
	for i, text := range a.Spec.ClusterIPs {
		if ip, err := netip.ParseAddr(text); err == nil { // and not None
			s.addresses[i] = ip.String()
		}
	}
	return entry[*service]{s.key, a.Metadata.ResourceVersion, s}
}

// services holds those of the cluster.
type services struct {
	full atomic.Uint64

	mu               sync.RWMutex
	byKey, byAddress map[string]*service
}

func newServices() *services {
	return &services{byKey: map[string]*service{}, byAddress: map[string]*service{}}
}

func (s *services) put(e entry[*service]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drop(e.key)
	s.store(e.value)
}

func (s *services) store(v *service) {
	if len(s.byKey) >= maxServices {
		s.full.Add(1)
		return
	}
	s.byKey[v.key] = v
	for _, address := range v.addresses {
		if address != "" {
			s.byAddress[address] = v
		}
	}
}

func (s *services) remove(e entry[*service]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.drop(e.key)
}

func (s *services) drop(key string) {
	old := s.byKey[key]
	if old == nil {
		return
	}
	delete(s.byKey, key)
	for _, address := range old.addresses {
		if s.byAddress[address] == old {
			delete(s.byAddress, address)
		}
	}
}

func (s *services) replace(all []entry[*service]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	clear(s.byKey)
	clear(s.byAddress)
	for _, e := range all {
		s.store(e.value)
	}
}

func (s *services) len() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return len(s.byKey)
}

// find takes an IP address or a host's name, and may return nil.
func (s *services) find(host string) *service {
	_, rest, _ := strings.Cut(host, ".")
	_, domain, _ := strings.Cut(rest, ".")
	s.mu.RLock()
	defer s.mu.RUnlock()
	if domain == "svc" || strings.HasPrefix(domain, "svc.") {
		return s.byKey[host[:len(host)-len(domain)-1]]
	}
	return s.byAddress[host]
}

// namePeer adds the Service that a call went to, unless the span has its peer's name.
func (s *services) namePeer(sp *span.Span) {
	if sp.Kind == span.Server {
		return
	}
	value := func(key string) string {
		if i := slices.IndexFunc(sp.Attrs, func(a span.Attr) bool { return a.Key == key }); i >= 0 {
			return sp.Attrs[i].Str
		}
		return ""
	}
	// Where the bytes went counts for more than the host that they named.
	found := s.find(value(string(semconv.NetworkPeerAddressKey)))
	if found == nil {
		found = s.find(value(string(semconv.ServerAddressKey)))
	}
	if found != nil && value(peerService) == "" {
		name, namespace, _ := strings.Cut(found.key, ".")
		sp.Attrs = append(sp.Attrs, span.String(peerService, name), span.String(peerNamespace, namespace))
	}
}
