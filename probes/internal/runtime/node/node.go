// Package node detects Node, whose helper says which request its code works for.
package node

import (
	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/runtime/helper"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_NODE, Detect: detect, Load: helper.Load(helpers.AttachNode)}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("_ZN4node5StartEiPPc") {
		return nil
	}
	return &runtime.Program{Name: "node", SkipsFIONREAD: true}
}
