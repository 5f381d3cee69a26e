// Package proxy is the Driver of the proxies. The Layout of their programs is a *bpf.UsProxy.
package proxy

import (
	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

type driver struct {
	runtime.Passive
	// proxies is nil if err is set.
	proxies *ebpf.Map
	err     error
}

// Load is that of a Runtime.
func Load(k runtime.Kernel) runtime.Driver {
	proxies, err := k.Map(bpf.UsMapUsProxies)
	return driver{runtime.Passive{Kernel: k}, proxies, err}
}

func (d driver) Describe(key bpf.UsExe, p *runtime.Program, _ *bpf.UsRuntime) error {
	if d.err != nil {
		return d.err
	}
	return d.proxies.Put(&key, p.Layout)
}

func (d driver) Forget(key bpf.UsExe, _ *runtime.Program) {
	if d.err == nil {
		_ = d.proxies.Delete(&key) // Describe may have failed.
	}
}
