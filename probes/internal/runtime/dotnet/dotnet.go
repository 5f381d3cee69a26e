// Package dotnet detects the hosts of .NET: the dotnet command, and an application's own executable.
package dotnet

import (
	"bytes"

	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/runtime/helper"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_DOTNET, Detect: detect, Load: helper.Load(helpers.AttachDotNet)}

func detect(e *runtime.Executable) *runtime.Program {
	// The symbols spare most programs the search.
	if !e.Links("dlopen", "realpath", "__cxa_begin_catch") || !bytes.Contains(e.Section(".rodata"), []byte("hostfxr_main_startupinfo\x00")) {
		return nil
	}
	return &runtime.Program{Name: "dotnet"}
}
