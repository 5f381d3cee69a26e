package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/report"
	h "github.com/underspan/underspan/test/internal/harness"
)

// capabilities is the smallest set that the documentation promises. Some kernels want CAP_SYS_ADMIN as well, for
// uprobes and kprobes alone.
var capabilities = []struct {
	name  string
	value uintptr
	// before is the first kernel that does without it, if any.
	before int
}{
	{"CAP_BPF", unix.CAP_BPF, 0},
	{"CAP_PERFMON", unix.CAP_PERFMON, 0},
	{"CAP_NET_ADMIN", unix.CAP_NET_ADMIN, 0},
	{"CAP_SYS_PTRACE", unix.CAP_SYS_PTRACE, 0},
	{"CAP_DAC_READ_SEARCH", unix.CAP_DAC_READ_SEARCH, 0},
	{"CAP_SYS_RESOURCE", unix.CAP_SYS_RESOURCE, 5_11},
}

// kernelVersion returns 5_10 for Linux 5.10.
func kernelVersion(t *testing.T) int {
	var name unix.Utsname
	h.Check(t, unix.Uname(&name))
	var major, minor int
	_, err := fmt.Sscanf(unix.ByteSliceToString(name.Release[:]), "%d.%d", &major, &minor)
	h.Check(t, err)
	return 100*major + minor
}

func asNobody(caps ...uintptr) func(*exec.Cmd) {
	return func(cmd *exec.Cmd) {
		cmd.Dir = "/"
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
		cmd.SysProcAttr.AmbientCaps = caps
	}
}

func TestSmallestSetOfCapabilities(t *testing.T) {
	h.OnlyIfSlow(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	var caps []uintptr
	for _, c := range capabilities {
		if c.before == 0 || kernelVersion(t) < c.before {
			caps = append(caps, c.value)
		}
	}
	python, golang := fence.Service(t, "python", backend.Addr), fence.Service(t, "go", backend.Addr)
	agent := fence.CustomAgent(t, h.Command{Args: []string{"--hooks", "auto"}, Tweak: asNobody(caps...)})
	relay(t, agent, python, "/echo/python", "thread")

	features := agent.Status(t).Features
	if i := slices.IndexFunc(features, func(f report.Feature) bool { return f.Name == "uprobes" && !f.Available }); i >= 0 {
		t.Log("this kernel's uprobes need CAP_SYS_ADMIN: ", features[i].Detail)
		mentions(t, features[i].Remedy, "CAP_SYS_ADMIN")
		agent.Finish(t)
		agent = fence.CustomAgent(t, h.Command{Tweak: asNobody(append(caps, unix.CAP_SYS_ADMIN)...)})
	}
	relay(t, agent, golang, "/echo/go", "go_context")
	awaitGoProbes(t, agent, fence.Program(t, "later", h.Bin("service"), backend.Addr))

	for _, c := range capabilities {
		if c.before != 0 || h.Guest {
			continue
		}
		t.Run("doctor misses "+c.name, func(t *testing.T) {
			fewer := slices.DeleteFunc(slices.Clone(caps), func(value uintptr) bool { return value == c.value })
			doctor := h.Outside.Start(t, h.Command{Args: fence.Underspan(t, "doctor"), Tweak: asNobody(fewer...)})
			doctor.Wait(t)
			mentions(t, doctor.Stdout.String(), c.name)
		})
	}
}

func TestMistakesGiveOneClearLine(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	outside := h.Outside.Peer(t, untraced)
	garbage := filepath.Join(t.TempDir(), "garbage.btf")
	h.Check(t, os.WriteFile(garbage, h.Blob(100), 0o644))
	run := func(flags ...string) []string {
		return fence.Underspan(t, "run", append([]string{"--listen", "off"}, flags...)...)
	}

	for _, c := range []struct {
		name    string
		command h.Command
		mention []string
	}{
		{"no privilege", h.Command{Args: run(), Tweak: asNobody()}, []string{"root|sudo", "CAP_BPF"}},
		{"too little privilege", h.Command{Args: run(), Tweak: asNobody(unix.CAP_BPF)}, []string{"CAP_PERFMON"}},
		{"no selector", h.Command{Args: []string{h.Bin("underspan"), "run", "--listen", "off"}}, []string{"--port", "--cgroup"}},
		{"unknown flag", h.Command{Args: run("--prot", "80")}, []string{"--prot", "--help"}},
		{"bad value", h.Command{Args: run("--propagation", "maybe")}, []string{"maybe", "tcp-option"}},
		{"no such cgroup", h.Command{Args: run("--cgroup", fence.Fence+"/missing")}, []string{"/missing"}},
		{"a PID outside the fence", h.Command{Args: run("--pid", strconv.Itoa(outside.PID))}, []string{strconv.Itoa(outside.PID)}},
		{"missing BTF", h.Command{Args: run("--btf", garbage+".missing")}, []string{garbage + ".missing"}},
		{"bad BTF", h.Command{Args: run("--btf", garbage)}, []string{garbage}},
		{"no agent", h.Command{Args: []string{h.Bin("underspan"), "status", "--addr", h.Outside.FreeAddr(t)}}, []string{"underspan run"}},
	} {
		t.Run(c.name, func(t *testing.T) {
			p := h.Outside.Start(t, c.command)
			status := p.Wait(t)
			if message := p.Stderr.String(); status <= 0 || strings.Count(message, "\n") != 1 || p.Stdout.String() != "" {
				t.Errorf("got status %d and the output %q, want a failure and one line on standard error", status, p.Stdout.String())
			}
			mentions(t, p.Stderr.String(), c.mention...)
		})
	}
}

// mentions checks that text has each of the words, where "a|b" stands for either.
func mentions(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !slices.ContainsFunc(strings.Split(word, "|"), func(w string) bool { return strings.Contains(text, w) }) {
			t.Errorf("%q is missing from:\n%s", word, text)
		}
	}
}

func TestDoctorAndStatus(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t)
	relay(t, agent, service, "/echo/", "go_context")
	agent.AwaitMetric(t, 2, "underspan_spans_exported_total")
	status := agent.Status(t)
	if want := os.Getenv("UNDERSPAN_TEST_HOOKS"); want != "" && want != "auto" && status.Hooks != want {
		t.Errorf("the agent uses %s, but was told to use %s", status.Hooks, want)
	}
	agent.Page(t, "/healthz")
	agent.Page(t, "/readyz")
	for _, reason := range []string{"ring_full", "map_full", "framing_lost"} {
		mentions(t, agent.Page(t, "/metrics"), `_total{reason="`+reason+`"} 0`)
	}

	page := h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr)
	attachment := agent.Attached(t, "go", "go1.")
	mentions(t, page, status.Hooks, strconv.Itoa(service.PID), attachment.Runtime, attachment.Why)
	if attachment.Carrier != "header" || attachment.Why == "" {
		t.Errorf("the Go service is traced as %+v, want the header as its carrier and a reason", attachment)
	}

	var doctor struct{ Features []report.Feature }
	h.Check(t, json.Unmarshal([]byte(h.Outside.Run(t, fence.Underspan(t, "doctor", "--json")...)), &doctor))
	if len(doctor.Features) == 0 || len(status.Features) == 0 {
		t.Fatalf("doctor lists %d features and status %d", len(doctor.Features), len(status.Features))
	}
	for _, f := range doctor.Features {
		if !f.Available && (f.Detail == "" || f.Lost == "") {
			t.Errorf("doctor does not say why a feature is missing and what that costs: %+v", f)
		}
	}
	for _, f := range status.Features {
		mentions(t, page, f.Name, f.Lost)
		if !slices.ContainsFunc(doctor.Features, func(d report.Feature) bool { return d.Name == f.Name && d.Available == f.Available }) {
			t.Errorf("status has %+v, but doctor %+v", f, doctor.Features)
		}
	}

	unprivileged := h.Outside.Start(t, h.Command{Args: fence.Underspan(t, "doctor"), Tweak: asNobody()})
	if unprivileged.Wait(t) == 0 {
		t.Error("doctor is content without any privilege")
	}
	mentions(t, unprivileged.Stdout.String(), "MISSING", "CAP_BPF")
}

func TestExec(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	url := "http://" + backend.Addr + "/status/404/first-byte"
	p := h.Outside.Start(t, h.Command{
		Args: fence.Underspan(t, "exec", "--", h.Tool(t, "curl"), "--silent", "--fail-with-body", url),
	})
	const curlsHTTPError = 22
	if status := p.Wait(t); status != curlsHTTPError {
		t.Errorf("exit status %d, want curl's %d", status, curlsHTTPError)
	}
	output := p.Stdout.String() + p.Stderr.String()
	trace := regexp.MustCompile(`"Traceparents":\["00-([0-9a-f]{32})-`).FindStringSubmatch(output)
	if trace == nil {
		t.Fatalf("the command's first request had no traceparent:\n%s", output)
	}
	mentions(t, strings.Replace(output, trace[0], "", 1), trace[1][:8], "curl", "/status/404/first-byte")
	if left, _ := filepath.Glob(fence.Fence + "/*/cgroup.procs"); left != nil {
		t.Errorf("cgroups were left behind: %v", left)
	}
}

func TestExternalBTF(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	types, err := os.ReadFile("/sys/kernel/btf/vmlinux")
	if err != nil {
		h.Missing(t, err)
	}
	path := filepath.Join(t.TempDir(), "vmlinux.btf")
	h.Check(t, os.WriteFile(path, types, 0o644))
	service := fence.Service(t, "go", backend.Addr)

	// In a mount namespace of the agent's own, the kernel's types cannot be found.
	hidden := func(cmd *exec.Cmd) {
		cmd.Args = append([]string{"/bin/sh", "-c", `mount -t tmpfs none /sys/kernel/btf && exec "$@"`, "sh"}, cmd.Args...)
		cmd.Path, cmd.SysProcAttr.Unshareflags = cmd.Args[0], unix.CLONE_NEWNS
	}
	without := h.Outside.Start(t, h.Command{Args: fence.Underspan(t, "run", "--listen", "off"), Tweak: hidden})
	if status := without.Wait(t); status <= 0 || strings.Count(without.Stderr.String(), "\n") != 1 {
		t.Errorf("without BTF the agent ended with status %d, want a failure and one line", status)
	}
	mentions(t, without.Stderr.String(), "BTF", "--btf")

	agent := fence.CustomAgent(t, h.Command{Args: []string{"--btf", path}, Tweak: hidden})
	relay(t, agent, service, "/echo/", "go_context")
}

func TestSecretsStayOut(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const marker = "s3cr3tmarker"
	fence := h.NewFence(t)
	client, server := fence.Peer(t, "client"), fence.Peer(t, "server")
	service := fence.Start(t, h.Command{
		Args: []string{h.Bin("service"), "--password", marker, "--token=" + marker}, Env: []string{"PASSWORD=" + marker},
	}).Ready(t)
	agent := fence.Agent(t, "--log-level", "debug")
	console := fence.CustomAgent(t, h.Command{Args: []string{"--propagation", "off"}, Env: []string{"OTEL_EXPORTER_OTLP_ENDPOINT="}})

	call := service.Do(t, h.Traced("/status/200/?key=%s", marker))
	agent.Expect(t, call.Caller, h.Server("service", call.Path[:strings.Index(call.Path, "?")], 200))
	c := arrangement{agent: agent, client: client, server: server, addr: "127.0.0.1:0", header: true, link: byLink}.open(t)
	for _, x := range []*exchange{
		c.get("Authorization: Bearer "+marker, "Proxy-Authorization: Basic "+marker, "Cookie: id="+marker),
		c.get("Referer: http://test/?key="+marker).replace(" HTTP/", "?a="+marker+"&b="+marker+"%20"+marker+" HTTP/"),
		c.get().replace(" /", " http://"+marker+":"+marker+"@test/"),
	} {
		c.up(x.head)
		c.down("HTTP/1.1 200 " + marker + "\r\nSet-Cookie: id=" + marker + "\r\nContent-Length: 0\r\n\r\n")
	}
	c.up(c.post(len(marker)).head + marker)
	c.down(responseHead(len(marker)) + marker)
	c.finish()

	outputs := map[string]string{"/metrics": agent.Page(t, "/metrics"), "/status": agent.Page(t, "/status")}
	agent.Finish(t)
	console.Finish(t)
	outputs["the exports"], outputs["the log"], outputs["the console"] = agent.Exports(), agent.Stderr.String(), console.Stdout.String()
	mentions(t, outputs["the console"], c.exchanges[0].path)
	for name, text := range outputs {
		if at := strings.Index(text, marker); at >= 0 {
			t.Errorf("%s has the marker after %q", name, text[max(0, at-100):at])
		}
	}
}

func TestWallClockStepped(t *testing.T) {
	h.OnlyInGuest(t)
	h.Long(t)
	fence := h.NewFence(t)
	service := fence.Service(t, "go", "")
	agent := fence.Agent(t)
	for _, step := range []time.Duration{time.Hour, -time.Hour} {
		now := unix.NsecToTimeval(time.Now().Add(step).UnixNano())
		h.Check(t, unix.Settimeofday(&now))
		before := time.Now()
		call := service.Do(t, h.Traced("/status/200/"))
		span := agent.Expect(t, call.Caller, h.Server("go", call.Path, 200))
		inOrder(t, before, span.Start, span.End, time.Now())
	}
}
