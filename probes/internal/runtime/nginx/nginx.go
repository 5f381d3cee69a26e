// Package nginx detects nginx, whose own pointers lead from an upstream connection to its request.
package nginx

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/runtime/proxy"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_NGINX, Detect: detect, Load: proxy.Load}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("ngx_cycle", "ngx_http_upstream_init") {
		return nil
	}
	return &runtime.Program{Name: "nginx", Evented: true, Layout: &bpf.UsProxy{}}
}
