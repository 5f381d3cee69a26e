package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/rig"
	h "github.com/underspan/underspan/test/internal/harness"
)

// overwrite gives the file at path the content of another. Its inode stays, and its size and time are always the same.
func overwrite(t *testing.T, path, from string) string {
	t.Helper()
	data, err := os.ReadFile(from)
	h.Check(t, err)
	h.Check(t, rig.WriteExecutable(path, data))
	h.Check(t, os.Truncate(path, 64<<20))
	h.Check(t, os.Chtimes(path, time.Unix(1, 0), time.Unix(1, 0)))
	return path
}

func TestOverwrittenFiles(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	agent := fence.Agent(t)

	t.Run("a Go program", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "program")
		for i, build := range []string{"service", "service-pie", "service"} {
			service := fence.Program(t, fmt.Sprint("build-", i), overwrite(t, path, h.Bin(build)), backend)
			agent.Attached(t, service.Name, "go")
			for range 5 {
				relay(t, agent, service, "/echo/", "go_context")
			}
			service.Kill()
		}
	})

	t.Run("a TLS library", func(t *testing.T) {
		h.Long(t)
		path := filepath.Join(t.TempDir(), "libssl.so.3")
		for _, c := range []struct{ file, library string }{{"libgnutls.so.30", "gnutls"}, {"libssl.so.3", "openssl"}} {
			found, _ := filepath.Glob("/usr/lib/*-linux-gnu/" + c.file)
			if found == nil {
				h.Missing(t, c.file)
			}
			relay := fence.Relay(t, "python", c.library, h.HTTPS, h.Target{}, "LD_PRELOAD="+overwrite(t, path, found[0]))
			agent.AwaitLibrary(t, relay.Process, c.library)
			agent.AwaitLibrary(t, relay.Process, "openssl")
			call := relay.Do(t, h.Traced("/status/200/"))
			agent.Expect(t, call.Caller, h.HTTPS.Server(c.library, call.Path, 200))
			relay.Kill()
		}
	})

	// Removing a file changes its ctime, by which the kernel finds what it is.
	t.Run("a program that is removed while it runs", func(t *testing.T) {
		path := h.Install(t, "service", filepath.Join(t.TempDir(), "program"))
		service := fence.Program(t, "removed", path, backend)
		agent.Attached(t, service.Name, "go")
		h.Check(t, os.Remove(path))
		relay(t, agent, service, "/echo/", "go_context")
	})
}
