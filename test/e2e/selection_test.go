package e2e

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// unseen checks that a service is neither traced nor touched. That it has no span is checked as the agent ends.
func unseen(t *testing.T, agent *h.Agent, service *h.Process) {
	t.Helper()
	relayUntouched(t, service, "/close/unseen")
	for _, p := range agent.Status(t).Processes {
		if p.PID == service.PID {
			t.Errorf("the agent traces %+v", p)
		}
	}
}

func TestFence(t *testing.T) {
	t.Parallel()
	fence, elsewhere, backend := h.NewFence(t), h.NewFence(t), h.Outside.Backend(t)
	inside := fence.Program(t, "inside", h.Bin("service"), backend.Addr)
	outside := elsewhere.Program(t, "outside", h.Bin("service"), backend.Addr)
	untraced := relayUntouched(t, outside, "/close/unseen").Echo(t)
	agent := fence.Agent(t)

	t.Run("the same executable outside is left alone", func(t *testing.T) {
		unseen(t, agent, outside)
		if got := relayUntouched(t, outside, "/close/unseen").Echo(t); got.Digest != untraced.Digest {
			t.Errorf("the backend received %+v, but %+v without the agent", got, untraced)
		}
		relay(t, agent, inside, "/echo/inside", "go_context")
		if outside.Patched(t) {
			t.Error("the code of a process outside the fence has breakpoints in it")
		}
		agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count")
		agent.AwaitMetric(t, 1, "underspan_traced_processes")
	})

	t.Run("a later process is followed", func(t *testing.T) {
		awaitGoProbes(t, agent, fence.Program(t, "later", h.Bin("service"), backend.Addr))
	})

	t.Run("so is one in a cgroup below", func(t *testing.T) {
		h.Long(t)
		service := fence.Below(t).Service(t, "python", backend.Addr)
		agent.Attached(t, "python", "cpython")
		relay(t, agent, service, "/echo/below", "thread")
	})

	t.Run("a process is traced while it is inside", func(t *testing.T) {
		fence.Admit(t, outside)
		awaitGoProbes(t, agent, outside)
		elsewhere.Admit(t, outside)
		agent.AwaitMetric(t, 1, "underspan_traced_processes")
		unseen(t, agent, outside)
	})
}

func TestSelectByPID(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	chosen := fence.Program(t, "chosen", h.Bin("service"), backend.Addr)
	other := fence.Program(t, "other", h.Bin("service"), backend.Addr)
	nginx := fence.Service(t, "nginx", backend.Addr)
	shell := fence.Start(t, h.Command{
		Name: "child", Args: []string{"/bin/sh", "-c", `read -r _; "$0" & wait`, h.Bin("service")}, Env: []string{"BACKEND=" + backend.Addr},
	})
	var flags []string
	for _, p := range []*h.Process{chosen, nginx, shell} {
		flags = append(flags, "--pid", strconv.Itoa(p.PID))
	}
	agent := fence.Agent(t, flags...)

	relay(t, agent, chosen, "/echo/chosen", "go_context")
	unseen(t, agent, other)

	// The master serves nothing: its workers do.
	call := nginx.Do(t, h.Traced("/status/200/worker"))
	agent.Expect(t, call.Caller, h.Server("nginx", call.Path, 200))

	fmt.Fprintln(shell.Stdin)
	awaitGoProbes(t, agent, shell.Ready(t))
}

// It runs alone, as another test could take the port that it frees.
func TestSelectByPort(t *testing.T) {
	h.Long(t)
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	chosen := fence.Program(t, "chosen", h.Bin("service"), backend.Addr)
	other := fence.Program(t, "other", h.Bin("service"), backend.Addr)
	outside := h.Outside.Program(t, "outside", h.Bin("service"), backend.Addr)
	agent := fence.Agent(t, "--port", chosen.Port(), "--port", outside.Port())

	relay(t, agent, chosen, "/echo/chosen", "go_context")
	unseen(t, agent, other)
	unseen(t, agent, outside)

	chosen.Kill()
	awaitGoProbes(t, agent, fence.Program(t, "successor", h.Bin("service"), backend.Addr, "LISTEN="+chosen.Addr))
	unseen(t, agent, fence.Program(t, "later", h.Bin("service"), backend.Addr))
}

func TestSelectByExecutable(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	path := h.Install(t, "service", filepath.Join(t.TempDir(), "shop-api"))
	chosen := fence.Program(t, "chosen", path, backend.Addr)
	other := fence.Program(t, "other", h.Bin("service"), backend.Addr)
	outside := h.Outside.Program(t, "outside", path, backend.Addr)
	agent := fence.Agent(t, "--exe", "shop-*")

	relay(t, agent, chosen, "/echo/chosen", "go_context")
	unseen(t, agent, other)
	unseen(t, agent, outside)

	laterOutside := h.Outside.Program(t, "later-outside", path, backend.Addr)
	laterOther := fence.Program(t, "later-other", h.Bin("service"), backend.Addr)
	awaitGoProbes(t, agent, fence.Program(t, "later", path, backend.Addr))
	unseen(t, agent, laterOutside)
	unseen(t, agent, laterOther)
}

func TestServicesAreNamedAfterWhatTheyRun(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	env := []string{"BACKEND=" + backend.Addr}
	services := map[string]*h.Process{
		"service":  fence.Start(t, h.Command{Args: []string{h.Bin("service")}, Env: env}),
		"threaded": fence.Start(t, h.Command{Args: []string{h.Tool(t, h.Python), "-S", h.Bin("threaded.py")}, Env: env}),
	}
	for _, service := range services {
		service.Ready(t)
	}
	agent := fence.Agent(t)

	for _, p := range agent.Status(t).Processes {
		name := strings.TrimSuffix(p.Service, ".py")
		if services[name] == nil || services[name].PID != p.PID {
			t.Fatalf("the agent calls a process %+v", p)
		}
		call := services[name].Do(t, h.Traced("/status/200/"))
		agent.Expect(t, call.Caller, h.Server(p.Service, call.Path, 200))
	}
	agent.AwaitMetric(t, len(services), "underspan_spans_exported_total")
}

// This is the one test that also runs under cgroup v1 alone, where no header can be added.
func TestWithoutAFence(t *testing.T) {
	h.OnlyInGuest(t)
	backend := h.Outside.Backend(t)
	inner := h.Outside.Service(t, "c", backend.Addr)
	outer := h.Outside.Service(t, "go", inner.Addr)
	other := h.Outside.Program(t, "other", h.Bin("service"), backend.Addr)
	agent := h.Outside.Agent(t, "--pid", strconv.Itoa(outer.PID), "--pid", strconv.Itoa(inner.PID))

	call := outer.Do(t, h.Traced("/relay/relay/echo/chain"))
	client := agent.Expect(t, call.Caller, relayed("go", "relay", "/relay/echo/chain", "go_context")).Children[0]
	server := agent.Expect(t, client.Context, relayed("c", "relay", "/echo/chain", "thread").From(byLink))
	if agent.Attached(t, "c", "native").Carrier == "header" {
		agent.Carried(t, call, server.Children[0])
	}
	if p := agent.Attached(t, "go", "go"); (p.Carrier == "header") != h.HasCgroup2() {
		t.Errorf("the Go service is traced as %+v, where cgroup v2 is mounted: %v", p, h.HasCgroup2())
	}
	unseen(t, agent, other)
}

func TestAll(t *testing.T) {
	h.OnlyInGuest(t)
	h.Long(t)
	backend := h.Outside.Backend(t)
	service := h.Outside.Service(t, "go", backend.Addr)
	agent := h.Outside.Agent(t, "--all")
	agent.IgnoreSpans() // The test is traced too, its receiver included.

	call := service.Do(t, h.Traced("/status/200/all"))
	agent.Expect(t, call.Caller, h.Server("go", call.Path, 200))
	awaitGoProbes(t, agent, h.Outside.Program(t, "later", h.Bin("service"), backend.Addr))
	for _, p := range agent.Status(t).Processes {
		if p.PID == agent.PID {
			t.Errorf("the agent traces itself: %+v", p)
		}
	}
}
