package deploy

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// No systemd runs here, so setpriv gives the agent the unit's capabilities.
func TestSystemdUnit(t *testing.T) {
	t.Parallel()
	unit := strings.ReplaceAll(read(t, checkout(t, "deploy/systemd/underspan.service")), "/usr/local/bin/underspan", agentBinary(t))
	// It only warns about an unknown key or a bad value.
	if out, err := exec.Command(h.Tool(t, "systemd-analyze"), "verify", write(t, "underspan.service", unit)).CombinedOutput(); err != nil ||
		strings.Contains(string(out), "underspan.service") {
		t.Errorf("%v\n%s", err, out)
	}

	setting := func(key string) string {
		var values []string
		for _, match := range regexp.MustCompile("(?m)^"+key+"=(.*)$").FindAllStringSubmatch(unit, -1) {
			values = append(values, match[1])
		}
		return strings.Join(values, " ")
	}
	// The first forbids openat2, and the others what entering a process takes.
	for _, key := range []string{"RestrictSUIDSGID", "RestrictNamespaces", "PrivateUsers", "ProtectProc", "ProtectControlGroups", "SystemCallFilter"} {
		if setting(key) != "" {
			t.Errorf("%s may keep helpers from being attached", key)
		}
	}
	capabilities := "-all," + strings.NewReplacer("cap_", "+", " ", ",").Replace(strings.ToLower(setting("CapabilityBoundingSet")))
	elsewhere, _ := h.TwoHosts(t)
	fence, backend, setpriv := h.Place{Fence: elsewhere.Fence}, h.Outside.Backend(t), h.Tool(t, "setpriv")
	expectHelped := startHelped(t, elsewhere)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.CustomAgent(t, h.Command{Tweak: func(cmd *exec.Cmd) {
		cmd.Path = setpriv
		cmd.Args = slices.Concat([]string{setpriv, "--no-new-privs", "--bounding-set", capabilities}, strings.Fields(setting("ExecStart")), cmd.Args[2:])
	}})
	expectHelped(agent)
	call := service.Do(t, h.Traced("/relay/echo/x"))
	top := agent.Expect(t, call.Caller, h.Server("go", "/relay/echo/x", 200).Over(h.Client("go", "/echo/x", 200).From("go_context")))
	agent.Carried(t, call, top.Children[0])
}
