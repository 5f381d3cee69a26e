package kube

import (
	"fmt"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/kubetest"
	"github.com/underspan/underspan/internal/span"
)

func call(kind span.Kind, address, host string) *span.Span {
	return &span.Span{Kind: kind, Attrs: []span.Attr{span.String("network.peer.address", address), span.String("server.address", host)}}
}

// peer returns the values that a span gains.
func (r *rig) peer(kind span.Kind, address, host string) string {
	s := call(kind, address, host)
	r.NamePeer(s)
	r.NamePeer(s)
	var values []string
	for _, a := range s.Attrs[2:] {
		values = append(values, a.Str)
	}
	return strings.Join(values, " ")
}

func TestPeersAreNamedByService(t *testing.T) {
	stock := kubetest.Service{Namespace: "shop", Name: "stock", IPs: []string{"10.96.0.7", "fd00:0::7"}}
	r := newRig(t, stock, kubetest.Service{Namespace: "svc-data", Name: "db"}).start(Settings{})
	for _, c := range [][3]string{
		{"10.96.0.7", "anything", "stock shop"},
		{"fd00::7", "", "stock shop"},
		{"", "10.96.0.7", "stock shop"},
		{"10.96.0.7", "db.svc-data.svc", "stock shop"},
		{"10.244.0.9", "stock.shop.svc.cluster.local", "stock shop"},
		{"10.244.0.9", "db.svc-data.svc", "db svc-data"},
		{"10.244.0.9", "stock.shop", ""},
		{"10.244.0.9", "stock.shop.svcs.example", ""},
		{"10.244.0.9", "absent.shop.svc", ""},
		{"", "None", ""},
	} {
		if got := r.peer(span.Client, c[0], c[1]); got != c[2] {
			t.Errorf("a call to %s as %s gained %q, want %q", c[0], c[1], got, c[2])
		}
	}
	if got := r.peer(span.Server, "10.244.0.9", "stock.shop.svc"); got != "" {
		t.Errorf("a server span gained %q", got)
	}

	r.api.Put(kubetest.Service{Namespace: "shop", Name: "successor", IPs: stock.IPs[:1]})
	r.api.Delete(stock)
	agenttest.Eventually(t, "the Service's deletion", func() bool { return r.peer(span.Client, "fd00::7", "") == "" })
	if got := r.peer(span.Client, "10.96.0.7", ""); got != "successor shop" {
		t.Errorf("a reused address is %q", got)
	}
}

func TestServicesAreBounded(t *testing.T) {
	s := newServices()
	for i := range maxServices + 3 {
		key := fmt.Sprint(i)
		s.put(entry[*service]{key: key, value: &service{key, [2]string{key}}})
	}
	if s.len() != maxServices || len(s.byAddress) != maxServices || s.full.Load() != 3 {
		t.Errorf("%d Services are held, and %d were refused", s.len(), s.full.Load())
	}
}
