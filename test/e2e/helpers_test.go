package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// relayState is what nodeRelay and javaRelay say about themselves.
type relayState struct {
	// Following is set while the helper is at work.
	Following bool
	Inspector string
	Signals   int
}

func stateOf(t *testing.T, service *h.Process) (state relayState) {
	t.Helper()
	h.Check(t, json.Unmarshal(service.Do(t, h.Request{Path: "/state/"}).Answer, &state))
	return state
}

func awaitFollowing(t *testing.T, service *h.Process, want bool) {
	t.Helper()
	h.Eventually(t, func() error {
		if got := stateOf(t, service); got.Following != want {
			return fmt.Errorf("%s says %+v", service.Name, got)
		}
		return nil
	})
}

// awaitNote waits until the agent's note on a service holds the text, or is empty as the text is.
func awaitNote(t *testing.T, agent *h.Agent, service *h.Process, text string) {
	t.Helper()
	h.Eventually(t, func() error {
		var notes []string
		for _, p := range agent.Status(t).Processes {
			if p.Service == service.Name && (p.Runtime == "node" || p.Runtime == "jvm") {
				notes = append(notes, p.Note)
			}
		}
		if len(notes) != 1 || !strings.Contains(notes[0], text) || text == "" && notes[0] != "" {
			return fmt.Errorf("the notes on %s are %q, want %q", service.Name, notes, text)
		}
		return nil
	})
}

// parentsOf makes 32 requests, 8 at a time, and counts the calls that are linked. None may be linked wrongly.
func parentsOf(t *testing.T, agent *h.Agent, service *h.Process, way string) (linked int) {
	t.Helper()
	caller := h.NewCaller()
	for _, call := range service.Load(t, 8, 32, func(i int) h.Request { return h.Traced("/%s/echo/%s-%d", way, caller.Span, i) }) {
		server := agent.Await(t, h.Key{Service: service.Name, Kind: "server", Path: call.Path})
		client := agent.Await(t, h.Key{Service: service.Name, Kind: "client", Path: strings.TrimPrefix(call.Path, "/"+way)})
		if client.Parent == server.Span {
			linked++
		} else if client.Parent != "" {
			t.Errorf("wrong parent: %v\n  was made for %v", client, server)
		}
	}
	return linked
}

func expectAllLinked(t *testing.T, agent *h.Agent, service *h.Process, way string) {
	t.Helper()
	if linked := parentsOf(t, agent, service, way); linked != 32 {
		t.Errorf("%d of 32 calls that %s made by /%s are linked", linked, service.Name, way)
	}
}

// withOptions puts options of the runtime in the place of the one that nodeRelay and javaRelay begin with.
func withOptions(c h.Command, options ...string) h.Command {
	c.Args = slices.Concat(c.Args[:1], options, c.Args[2:])
	return c
}

// droppingRoot is what comes before a command to take root from it.
func droppingRoot(t *testing.T) []string {
	return []string{h.Tool(t, "setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups"}
}

// inContainer gives a command its own PIDs and /tmp, and takes root from it.
func inContainer(t *testing.T, c h.Command) h.Command {
	const enter = `mount --bind "$0" /mnt && mount -t tmpfs tmpfs /tmp && mkdir -p "$0" && mount --bind /mnt "$0" && exec "$@"`
	c.Args = slices.Concat([]string{h.Tool(t, "unshare"), "--mount-proc", "--pid", "--kill-child", "sh", "-c", enter, h.Bin("")}, droppingRoot(t), c.Args)
	return c
}

func TestAttachingHelpers(t *testing.T) {
	h.Long(t)
	t.Parallel()
	// In a network of their own, inspectors can have the default port. The agent is not in it.
	place, _ := h.TwoHosts(t)
	backend := place.Backend(t).Addr
	var started []*h.Process
	start := func(c h.Command) *h.Process {
		started = append(started, place.Start(t, c))
		return started[len(started)-1]
	}
	impostor := func(name string) *h.Process {
		return start(h.Command{Name: "named-" + name, Args: []string{h.Install(t, "native", filepath.Join(t.TempDir(), name))}, Env: []string{"BACKEND=" + backend}})
	}
	optionsFile := filepath.Join(t.TempDir(), "options")
	h.Check(t, os.WriteFile(optionsFile, []byte("-XX:+DisableAttachMechanism"), 0o644))
	var (
		node      = start(inContainer(t, withOptions(nodeRelay(t, "node", backend))))
		java      = start(inContainer(t, javaRelay(t, "java", backend)))
		otherPort = start(withOptions(nodeRelay(t, "other-port", backend, "SETUP=port")))
		debugged  = start(withOptions(nodeRelay(t, "debugged", backend), "--inspect=0"))
		secure    = start(javaRelay(t, "secure", place.TLSBackend(t).Addr, "SETUP=sockets", "SERVE=https", "CALLS=https", "CERT="+h.Certificate(t)))
		reduced   = start(withOptions(javaRelay(t, "reduced", backend), "-Xrs"))
		impostors = []*h.Process{impostor("node"), impostor("java")}
		refusals  = map[*h.Process]string{
			start(nodeRelay(t, "handler", backend, "SETUP=handler")):                        "handles SIGUSR1 itself",
			start(nodeRelay(t, "default", backend, "SETUP=default")):                        "no handler for SIGUSR1",
			start(withOptions(nodeRelay(t, "public", backend), "--inspect-port=0.0.0.0:0")): "others could reach it",
			start(withOptions(javaRelay(t, "forbidding", backend), "@"+optionsFile)):        "DisableAttachMechanism",
			reduced: "no handler for SIGQUIT",
		}
	)
	for _, p := range started {
		p.Ready(t)
	}
	// With -Xrs the JVM opens the socket as it starts. Once a cleaner has removed that, only a signal is left.
	h.Check(t, os.Remove(attachSocket(reduced)))
	t.Cleanup(func() { _ = os.Remove(attachSocket(secure)) })
	inspector := stateOf(t, debugged).Inspector
	outside := h.Place{Fence: place.Fence}
	agent := outside.Agent(t, "--attach-helpers")
	agent.IgnoreSpans()

	t.Run("in containers", func(t *testing.T) {
		for _, service := range []*h.Process{node, java} {
			awaitNote(t, agent, service, "")
			expectAllLinked(t, agent, service, "mixed")
			h.Eventually(t, func() error {
				if left, _ := filepath.Glob(fmt.Sprintf("/proc/%d/root/tmp/.[au]*", service.PID)); left != nil {
					return fmt.Errorf("left behind: %q", left)
				}
				return nil
			})
		}
	})
	t.Run("inspectors are left as they were", func(t *testing.T) {
		for service, want := range map[*h.Process]string{node: "", otherPort: "", debugged: inspector} {
			awaitNote(t, agent, service, "")
			h.Eventually(t, func() error {
				if got := stateOf(t, service); !got.Following || got.Inspector != want {
					return fmt.Errorf("%s says %+v, want the inspector %q", service.Name, got, want)
				}
				return nil
			})
			// Spans keep their order, so those of the agent's visits would have come before this one.
			agent.Await(t, h.Key{Service: service.Name, Kind: "server", Path: "/state/"})
			session := inspector[strings.LastIndex(inspector, "/"):]
			for _, path := range []string{"/json/list", session} {
				if span := agent.Take(h.Key{Service: service.Name, Kind: "server", Path: path}); span != nil {
					t.Errorf("the agent's own request was exported: %v", span)
				}
			}
		}
	})
	t.Run("Java's TLS", func(t *testing.T) {
		awaitNote(t, agent, secure.OverTLS(), "")
		expectAllLinked(t, agent, secure, "mixed")
		// SSLSocket serves, and calls in the one way; SSLEngine calls in the other.
		for _, way := range []string{"pool", "client"} {
			call := secure.Do(t, h.Traced("/%s/blob/300000", way))
			agent.Expect(t, call.Caller, h.HTTPS.Server("secure", call.Path, 200).Over(h.HTTPS.Client("secure", "/blob/300000", 200).From("helper")))
			if h.Digest(call.Answer) != h.Digest(h.Blob(300000)) {
				t.Errorf("the body was changed on its way through /%s", way)
			}
		}
	})
	for _, service := range []*h.Process{node, java} {
		t.Run("right or none in "+service.Name, func(t *testing.T) { rightOrNone(t, agent, service, place.FreeAddr(t)) })
	}
	t.Run("Java's queues and threads", func(t *testing.T) {
		parentsOf(t, agent, java, "serial")
		expectAllLinked(t, agent, java, "thread")
	})
	t.Run("refusals", func(t *testing.T) {
		for service, why := range refusals {
			awaitNote(t, agent, service, why)
			if got := stateOf(t, service); got.Following || got.Signals != 0 || got.Inspector != "" || service.Stdout.String() != "" {
				t.Errorf("%s says %+v, and has printed %.200q", service.Name, got, service.Stdout.String())
			}
		}
		for _, service := range impostors {
			// Either signal would have ended it.
			if call := service.Do(t, h.Request{Path: "/relay/status/200/"}); call.Status != 200 {
				t.Errorf("%s answered %d", service.Name, call.Status)
			}
		}
	})
	t.Run("the agent dies and another comes", func(t *testing.T) {
		agent.Kill()
		for _, service := range []*h.Process{node, java} {
			awaitFollowing(t, service, false)
			if echo := service.Do(t, h.Traced("/mixed/echo/alone")).Echo(t); echo.Traceparents != nil {
				t.Errorf("%s sent %q", service.Name, echo.Traceparents)
			}
		}
		next := outside.Agent(t, "--attach-helpers")
		next.IgnoreSpans()
		for _, service := range []*h.Process{node, java} {
			awaitNote(t, next, service, "")
			expectAllLinked(t, next, service, "mixed")
		}
	})
}

// rightOrNone has a service make the calls that invite a wrong parent. Nothing listens at closed.
func rightOrNone(t *testing.T, agent *h.Agent, service *h.Process, closed string) {
	parentsOf(t, agent, service, "batched")
	reuseDescriptors(t, agent, service, "mixed", "helper")

	// The call is made after the response, while the connection's next request is the only one in flight.
	conn := service.Connect(t)
	late := conn.Do(t, h.Traced("/late/echo/late"))
	conn.Do(t, h.Traced("/hold/"))
	agent.Expect(t, late.Caller, relayed(service.Name, "late", "/echo/late", "helper"))

	_, port, _ := strings.Cut(closed, ":")
	for _, call := range service.Load(t, 4, 4, func(int) h.Request { return h.Traced("/refused/%s", port) }) {
		failed := refused(service.Name).From("helper").Common()
		agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, 200).Common().Over(failed))
	}

	h.Tool(t, "curl")
	for _, call := range service.Load(t, 4, 4, func(i int) h.Request { return h.Traced("/child/echo/child-%d", i) }) {
		server := agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, 200))
		child := awaitChildCall(t, agent, service, strings.TrimPrefix(call.Path, "/child"))
		agent.Compare(t, child, server.Context, h.Client(child.Service, child.Path, 200).From("parent_process"))
	}
}

func TestExecLoadsHelpers(t *testing.T) {
	h.Long(t)
	t.Parallel()
	backend := h.Outside.Backend(t).Addr
	for name, relay := range map[string]relayCommand{"node": nodeRelay, "java": javaRelay} {
		t.Run(name, func(t *testing.T) {
			// The shell outlives the agent, and then runs both runtimes with the environment that it was given.
			const script = `"$@" & read -r line; node -p process.title && java -XshowSettings:properties -version && echo started; read -r line`
			c := relay(t, name, backend, "NODE_OPTIONS=--title=kept", "JAVA_TOOL_OPTIONS=-Dkept=yes")
			c.Args = slices.Concat(droppingRoot(t), []string{"sh", "-c", script, "sh"}, c.Args)
			fence := h.NewFence(t)
			agent, service := fence.Exec(t, c)
			t.Cleanup(func() {
				// What the killed agent has left.
				_ = syscall.Kill(-agent.PID, syscall.SIGKILL)
				agent.Wait(t)
				cgroups, _ := filepath.Glob(fence.Fence + "/underspan-exec-*")
				for _, cgroup := range cgroups {
					h.Eventually(t, func() error { return os.Remove(cgroup) })
				}
			})
			awaitNote(t, agent, service, "")
			expectAllLinked(t, agent, service, "mixed")
			awaitFollowing(t, service, true)

			agent.Signal(t, syscall.SIGKILL)
			awaitFollowing(t, service, false)
			service.Do(t, h.Traced("/mixed/echo/alone")).Echo(t)
			_, err := fmt.Fprintln(agent.Stdin)
			h.Check(t, err)
			h.Eventually(t, func() error {
				if agent.Stdout.String() != "kept\nstarted\n" || !strings.Contains(agent.Stderr.String(), "kept = yes") {
					return errors.New("the shell printed " + agent.Stdout.String())
				}
				return nil
			})
		})
	}
}
