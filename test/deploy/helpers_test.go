package deploy

import (
	"fmt"
	"os"
	"slices"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// startHelped starts Node and a JVM as another user than the agent's, and returns what checks that an agent which has
// just become ready has given each its helper. The place is to have another network than the agent.
func startHelped(t *testing.T, place h.Place) (check func(*h.Agent)) {
	t.Helper()
	nobody := []string{h.Tool(t, "setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups"}
	commands := map[string][]string{
		"node": {h.Tool(t, "node"), h.Bin("helped/relay.mjs")},
		"jvm":  {h.Tool(t, "java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", h.Bin("helped/Relay.java")},
	}
	for name, args := range commands {
		service := place.Start(t, h.Command{Name: name, Args: slices.Concat(nobody, args), Env: []string{"BACKEND=127.0.0.1:1"}}).Ready(t)
		t.Cleanup(func() { _ = os.Remove(fmt.Sprint("/tmp/.java_pid", service.PID)) }) // A JVM that is killed leaves it.
	}
	return func(agent *h.Agent) {
		t.Helper()
		for name := range commands {
			if note := agent.Attached(t, name, name).Note; note != "" {
				t.Errorf("the note on %s is %q", name, note)
			}
		}
	}
}
