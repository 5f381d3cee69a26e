// Package php detects PHP, whose scripts may go on after their response.
package php

import (
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_PHP, Detect: detect}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("php_module_startup") {
		return nil
	}
	return &runtime.Program{Name: "php"}
}
