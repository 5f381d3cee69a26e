// Package jvm detects the Java launcher. Its helper says which request a thread works for.
package jvm

import (
	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/runtime/helper"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_JVM, Detect: detect, Load: helper.Load(helpers.AttachJVM)}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("JLI_Launch") {
		return nil
	}
	return &runtime.Program{Name: "jvm"}
}
