// Package programs builds what the end-to-end suite runs.
//
// The services hold no tracing code and behave alike. Each listens on LISTEN (HOST:PORT), logs
// `ready listen=HOST:PORT`, and serves:
//
//	/status/CODE/...  answers with CODE
//	/relay/REST       sends the method and body to /REST at BACKEND (HOST:PORT), and returns that answer
//	/forward/REST     does the same, and passes on traceparent, Authorization and Signature-Input
//	/burst/N          calls /burst at BACKEND N times over four kept-alive connections
//
// The Go service has more routes; the threaded Python one has no /burst, and the C one only relays a GET.
//
// A relay is a service that serves the scheme in SERVE, with the key and certificate in the file CERT, and whose
// BACKEND is SCHEME://HOST:PORT. It relays only GETs, and answers /echo/... with the traceparents that it received.
// In gRPC the path is the message of test.Relay/Call, and a CODE is gRPC's.
package programs

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

const module = "github.com/underspan/underspan"

// Build fills dir. It must be called from inside the checkout.
func Build(dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	if err != nil {
		return fmt.Errorf("find the checkout, which must hold the working directory: %w", err)
	}
	source := filepath.Join(strings.TrimSpace(string(root)), "test/internal/programs")

	cc := strings.Fields(cmp.Or(os.Getenv("CC"), "gcc"))
	c := func(name, source string, flags ...string) []string {
		return append(append(cc[:len(cc):len(cc)], "-O2", "-Wall", "-Wextra", "-Werror", "-o", filepath.Join(dir, name),
			source), flags...)
	}
	for _, step := range []struct {
		cgo  string
		args []string
	}{
		{"0", []string{"go", "build", "-buildvcs=false", "-o", dir, module + "/cmd/underspan"}},
		{"0", []string{"go", "build", "-buildvcs=false", "-ldflags=-s -w", "-o", dir, "./service", "./peer", "./relay", "./late-service"}},
		{"1", []string{"go", "build", "-buildvcs=false", "-buildmode=pie", "-tags=netgo,osusergo",
			"-ldflags=-s -w -linkmode=external -extldflags=-static-pie", "-o", filepath.Join(dir, "service-pie"), "./service"}},
		{"0", c("native", "native/native.c", "-static")},
		{"0", c("native-blocking", "native/blocking.c")},
		{"0", c("native-uring", "native/native.c", "-DURING", "-luring")},
		{"0", []string{"cp", "-R", "scripts/.", dir}},
	} {
		cmd := exec.Command(step.args[0], step.args[1:]...)
		cmd.Dir, cmd.Env = source, append(os.Environ(), "CGO_ENABLED="+step.cgo)
		if out, err := cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("%s: %w (`make test` installs what is needed)\n%s", strings.Join(step.args, " "), err, out)
		}
	}
	return nil
}
