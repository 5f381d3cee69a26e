// Package haproxy detects HAProxy 2.6 and later, whose own pointers lead from an upstream connection to its request.
package haproxy

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/runtime/proxy"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_HAPROXY, Detect: detect, Load: proxy.Load}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("fdtab", "sc_conn_io_cb") { // Before 2.6 it has no stream connectors.
		return nil
	}
	at := e.Variable("fdtab")
	if at == 0 {
		return nil
	}
	return &runtime.Program{Name: "haproxy", Evented: true, Layout: &bpf.UsProxy{Fdtab: at}}
}
