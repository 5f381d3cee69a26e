// Package pgbouncer detects PgBouncer, whose queries belong to the calls of its clients.
package pgbouncer

import (
	"bytes"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_PGBOUNCER, Detect: detect, Load: load}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("event_base_loop") || !bytes.Contains(e.Section(".rodata"), []byte("default_pool_size\x00")) {
		return nil
	}
	return &runtime.Program{Name: "pgbouncer"}
}

type driver struct{ runtime.Passive }

func load(k runtime.Kernel) runtime.Driver { return driver{runtime.Passive{Kernel: k}} }

// Attach has the clients of databases offer their spans from now on.
func (d driver) Attach(*runtime.Process, content.File) error {
	pooling, err := d.Kernel.Map(bpf.UsMapUsPooling)
	if err != nil {
		return err
	}
	return pooling.Put(uint32(0), uint32(1))
}
