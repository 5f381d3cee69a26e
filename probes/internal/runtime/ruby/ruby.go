// Package ruby detects CRuby, whose threads the kernel follows.
package ruby

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_RUBY, Detect: detect}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("ruby_run_node") {
		return nil
	}
	return &runtime.Program{Name: "ruby"}
}
