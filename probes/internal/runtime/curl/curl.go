// Package curl detects the curl command, which is known to be safe for a header.
package curl

import (
	"regexp"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_THREADS, Detect: detect}

func detect(e *runtime.Executable) *runtime.Program {
	// Any other program may use libcurl, and do what it likes besides.
	if e.Name != "curl" || !e.Links("curl_easy_perform") {
		return nil
	}
	return &runtime.Program{Name: "curl", SkipsFIONREAD: true, Evented: true, NoKernelTLS: ownsBIO.Match(e.Section(".rodata"))}
}

// ownsBIO matches the User-Agent of curl 7.87 and later, which keep their sockets from OpenSSL.
var ownsBIO = regexp.MustCompile(`curl/(7\.8[78]|[89]\.\d+|\d\d\.\d+)\.`)
