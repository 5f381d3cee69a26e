package e2e

import (
	"errors"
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

	"github.com/prometheus/procfs"

	h "github.com/underspan/underspan/test/internal/harness"
)

// distributionsNode stands for the version on the path.
const distributionsNode = 0

// nodeOutput matches what troubled.mjs prints, and Node's notices of a debugger on loopback.
var nodeOutput = regexp.MustCompile(`^(ready |done |Debugger (listening|ending) on ws://127\.0\.0\.1:|Debugger attached\.|For help, see: )`)

// nodeVersions returns the distribution's, and in the slow tests all.
func nodeVersions() []int {
	if h.Slow {
		return []int{distributionsNode, 18, 20, 22, 24}
	}
	return []int{distributionsNode}
}

func nodeName(version int) string { return strings.TrimSuffix(fmt.Sprint("node-", version), "-0") }

// troubledNode is nodeRelay on a version of Node, with other options and in a plight of troubled.mjs.
func troubledNode(t *testing.T, version int, name, backend, trouble string, options ...string) h.Command {
	c := nodeRelay(t, name, backend, "TROUBLE="+trouble)
	if version != distributionsNode {
		c.Args[0] = h.OtherNode(t, version)
	}
	c.Args = slices.Concat(c.Args[:1], options, []string{h.Bin("helped/troubled.mjs")})
	return c
}

func prefixed(c h.Command, words ...string) h.Command {
	c.Args = slices.Concat(words, c.Args)
	return c
}

// limitedBy returns a command that runs in a new cgroup of a controller, and that cgroup's directory.
func limitedBy(t *testing.T, place h.Place, controller string, c h.Command) (h.Command, string) {
	dir := "/sys/fs/cgroup/" + controller
	if _, err := os.Stat(dir + "/tasks"); err == nil {
		dir, err = os.MkdirTemp(dir, "underspan-e2e-")
		h.Check(t, err)
		t.Cleanup(func() { h.Eventually(t, func() error { return os.Remove(dir) }) })
	} else if dir = place.Below(t).Fence; os.WriteFile(place.Fence+"/cgroup.subtree_control", []byte("+"+controller), 0) != nil {
		h.Missing(t, "the cgroup controller "+controller)
	}
	return prefixed(c, "sh", "-c", `echo $$ >"$0"/cgroup.procs && exec "$@"`, dir), dir
}

// workerOf returns the worker of a cluster, which serves at the primary's address.
func workerOf(primary *h.Process) *h.Process {
	worker := *primary
	worker.Name += "-worker"
	return &worker
}

// expectClosed waits until a service has no inspector. It must have printed nothing but the notices of one.
func expectClosed(t *testing.T, service *h.Process) {
	t.Helper()
	h.Eventually(t, func() error {
		if got := stateOf(t, service); got.Inspector != "" || got.Signals != 0 {
			return fmt.Errorf("%s says %+v", service.Name, got)
		}
		return nil
	})
	for line := range strings.Lines(service.Stdout.String() + service.Stderr.String()) {
		if !nodeOutput.MatchString(line) {
			t.Errorf("%s printed %q", service.Name, line)
		}
	}
}

func notices(service *h.Process) int {
	return strings.Count(service.Stderr.String(), "Debugger listening")
}

func expectRefused(t *testing.T, agent *h.Agent, service *h.Process, cause string) {
	t.Helper()
	awaitNote(t, agent, service, cause)
	if expectClosed(t, service); notices(service) != 0 {
		t.Errorf("%s was signalled", service.Name)
	}
}

func expectAttached(t *testing.T, agent *h.Agent, service *h.Process) {
	t.Helper()
	awaitNote(t, agent, service, "")
	expectClosed(t, service)
	expectAllLinked(t, agent, service, "mixed")
}

func eachNode(t *testing.T, test func(t *testing.T, version int)) {
	h.Long(t)
	t.Parallel()
	for _, version := range nodeVersions() {
		t.Run(nodeName(version), func(t *testing.T) { test(t, version) })
	}
}

func TestNodeIsRefusedWithACause(t *testing.T) {
	eachNode(t, func(t *testing.T, version int) {
		place, _ := h.TwoHosts(t)
		node := func(name, trouble string, options ...string) h.Command {
			return troubledNode(t, version, name, "unused:1", trouble, options...)
		}
		worker := func(setup string) h.Command {
			c := node(setup, "cluster")
			c.Env = append(c.Env, "SETUP="+setup)
			return c
		}
		envFile, prlimit := filepath.Join(t.TempDir(), "env"), h.Tool(t, "prlimit")
		h.Check(t, os.WriteFile(envFile, []byte("NODE_OPTIONS=--inspect-port=0.0.0.0:9229\n"), 0o644))
		threads, pids := limitedBy(t, place, "pids", node("threads", ""))
		inner := place.Below(t)
		start := func(c h.Command) *h.Process { return inner.Start(t, c) }
		handler, removed := start(worker("handler")), start(worker("default"))
		causes := map[*h.Process]string{
			start(prefixed(node("descriptors", "descriptors"), prlimit, "--nofile=128")): "limit of descriptors",
			start(node("title", "title", "--inspect-port=0.0.0.0:9229")):                 `would open on "0.0.0.0"`,
			start(node("taken", "taken", "--inspect-port=9400")):                         "port is taken",
			start(node("hidden", "title", "--inspect-publish-uid=stderr")):               "hides its inspector",

			start(threads): "limit of threads in its cgroup",
			handler:        "cluster's primary",
			removed:        "cluster's primary",
		}
		if help := h.Outside.Run(t, node("", "").Args[0], "--help"); strings.Contains(help, "--env-file") {
			causes[start(node("env-file", "", "--env-file="+envFile))] = `would open on "0.0.0.0"`
		}
		// A build with a libuv that may use io_uring forbids setuid.
		const trySetuid = `try { process.setuid(65533); console.log("allowed") } catch {}`
		if strings.Contains(h.Outside.Run(t, node("", "").Args[0], "-e", trySetuid), "allowed") {
			causes[start(prefixed(node("user", "user"), prlimit, "--nproc=8"))] = "limit of threads for its user"
		}
		for service := range causes {
			service.Ready(t)
		}
		causes[workerOf(handler)], causes[workerOf(removed)] = "handles SIGUSR1 itself", "no handler for SIGUSR1"
		current, err := os.ReadFile(pids + "/pids.current")
		h.Check(t, errors.Join(err, os.WriteFile(pids+"/pids.max", current, 0)))

		agent := h.Place{Fence: place.Fence}.Agent(t, "--attach-helpers")
		agent.IgnoreSpans()
		for service, cause := range causes {
			expectRefused(t, agent, service, cause)
		}
	})
}

func TestNodeIsAttachedToCleanly(t *testing.T) {
	eachNode(t, func(t *testing.T, version int) {
		place, _ := h.TwoHosts(t)
		backend := place.Backend(t).Addr
		node := func(name, trouble string, options ...string) h.Command {
			return troubledNode(t, version, name, backend, trouble, options...)
		}
		slow, cpu := limitedBy(t, place, "cpu", node("slow", "cluster", "--inspect-port=9500"))
		inner := place.Below(t)
		warm := inner.Start(t, node("warm", "", "--inspect-port=0")).Ready(t)
		warm.Load(t, 16, 200, func(int) h.Request { return h.Request{Path: "/mixed/echo/"} })
		clustered := inner.Start(t, node("cluster", "cluster", "--inspect-port=9300")).Ready(t)
		agent := h.Place{Fence: place.Fence}.Agent(t, "--attach-helpers")
		agent.IgnoreSpans()

		// On a twentieth of a CPU, its worker is old enough while it is still starting.
		if os.WriteFile(cpu+"/cpu.cfs_quota_us", []byte("5000"), 0) != nil {
			h.Check(t, os.WriteFile(cpu+"/cpu.max", []byte("5000"), 0))
		}
		throttled := inner.Start(t, slow)
		late := []*h.Process{}
		for i, trouble := range []string{"sleep", "spin", "stall"} {
			late = append(late, inner.Start(t, node(trouble, trouble, fmt.Sprint("--inspect-port=", 9600+i))))
		}
		expectAttached(t, agent, warm)
		if port := command(t, warm, "port"); port != 0 || notices(warm) != 1 {
			t.Errorf("its debugPort is %d, and it printed %s", port, warm.Stderr.String())
		}
		expectAttached(t, agent, workerOf(clustered))
		for _, service := range late {
			expectAttached(t, agent, service.Ready(t))
		}
		awaitNote(t, agent, workerOf(throttled.Ready(t)), "")
		expectClosed(t, throttled)

		for _, p := range agent.Status(t).Processes {
			if p.Runtime == "go" {
				t.Errorf("a visitor is traced: %+v", p)
			}
		}
	})
}

// command gives troubled.mjs or Strained.java a command, and returns the number in its answer or 0.
func command(t *testing.T, service *h.Process, word string) (answer int) {
	t.Helper()
	answer, _ = strconv.Atoi(strings.TrimSpace(strain(t, service, word)))
	return answer
}

// TestPauseOfNode logs the longest delay of a warm event loop during its first attach. Nothing else runs meanwhile.
func TestPauseOfNode(t *testing.T) {
	h.OnlyIfSlow(t)
	place, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	agent := place.Agent(t, "--attach-helpers")
	agent.IgnoreSpans()
	for _, version := range nodeVersions() {
		service := h.Outside.Start(t, troubledNode(t, version, nodeName(version), backend, "", "--inspect-port=0")).Ready(t)
		service.Load(t, 16, 200, func(int) h.Request { return h.Request{Path: "/mixed/echo/"} })
		command(t, service, "watch")
		place.Admit(t, service)
		awaitNote(t, agent, service, "")
		expectClosed(t, service)
		t.Logf("%s: %.1f ms", service.Name, float64(command(t, service, "pause"))/1e6)
		service.Kill()
	}
}

func TestNodeOutOfReachIsNotSignalled(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, _ := h.TwoHosts(t)
	service := place.Start(t, troubledNode(t, distributionsNode, "far", "unused:1", "")).Ready(t)
	agent := h.Place{Fence: place.Fence}.CustomAgent(t, h.Command{Args: []string{"--attach-helpers"}, Tweak: func(cmd *exec.Cmd) {
		cmd.Path = h.Tool(t, "setpriv")
		cmd.Args = append([]string{cmd.Path, "--bounding-set=-sys_admin"}, cmd.Args...)
	}})
	agent.IgnoreSpans()
	expectRefused(t, agent, service, "CAP_SYS_ADMIN")
}

func TestNpmIsLeftAlone(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, dir := h.NewFence(t), t.TempDir()
	h.Check(t, os.WriteFile(dir+"/package.json", []byte(`{"scripts": {"build": "node -e 'setTimeout(console.log, 2000, 42)'"}}`), 0o644))
	// Behind this shell, exec cannot load the helper at the start.
	npm := h.Command{
		Args: []string{"sh", "-c", `cd "$HOME" && "$0" run --silent build`, h.Tool(t, "npm")},
		Env:  []string{"HOME=" + dir, "npm_config_update_notifier=false", "npm_config_offline=true", "OTEL_TRACES_EXPORTER=none"},
	}
	underExec := h.Outside.Start(t, prefixed(npm, h.NewFence(t).Underspan(t, "exec", "--listen", "127.0.0.1:0", "--")...))
	place.Agent(t, "--attach-helpers")
	for _, run := range []*h.Process{place.Start(t, npm), underExec} {
		if status := run.Wait(t); status != 0 || run.Stdout.String() != "42\n" || notices(run) != 0 {
			t.Errorf("it ended with %d, and printed %q and %q", status, run.Stdout.String(), run.Stderr.String())
		}
	}
}

// membersOf returns the processes in a cgroup that have a name, or all for "".
func membersOf(t *testing.T, place h.Place, name string) (pids []int) {
	t.Helper()
	members, err := os.ReadFile(place.Fence + "/cgroup.procs")
	h.Check(t, err)
	for _, member := range strings.Fields(string(members)) {
		pid, _ := strconv.Atoi(member)
		if comm, _ := os.ReadFile("/proc/" + member + "/comm"); name == "" || string(comm) == name+"\n" {
			pids = append(pids, pid)
		}
	}
	return pids
}

func killMembers(t *testing.T, place h.Place, name string) {
	for _, pid := range membersOf(t, place, name) {
		_ = syscall.Kill(pid, syscall.SIGKILL) // It may have ended.
	}
}

// unwaitedAgent starts an agent for a fence, in a cgroup and a cgroup namespace of its own, as in a container.
func unwaitedAgent(t *testing.T, fence, own h.Place) *h.Process {
	args := fence.Underspan(t, "run", "--listen", "127.0.0.1:0", "--attach-helpers")
	return own.Start(t, prefixed(h.Command{Args: args, Env: []string{"OTEL_TRACES_EXPORTER=none"}}, h.Tool(t, "unshare"), "--cgroup"))
}

// marksOf returns the files that say that a service has been signalled, and its inspector not seen closed.
func marksOf(t *testing.T, service *h.Process) []string {
	p, err := procfs.NewProc(service.PID)
	h.Check(t, err)
	stat, err := p.Stat()
	h.Check(t, err)
	marks, _ := filepath.Glob(fmt.Sprintf("/tmp/.underspan-*/signalled-%d-%d", service.PID, stat.Starttime))
	return marks
}

func TestInspectorIsClosedWithoutTheAgent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	ends := map[string]func(t *testing.T, own h.Place){
		"killed": func(t *testing.T, own h.Place) { killMembers(t, own, "") },
		"frozen": func(t *testing.T, own h.Place) { h.Check(t, os.WriteFile(own.Fence+"/cgroup.freeze", []byte("1"), 0)) },
	}
	for _, c := range []struct {
		end, step, trouble string
		slow               bool
	}{
		{"killed", "signalled", "native", false},
		{"frozen", "open", "exit", false},
		{"frozen", "signalled", "native", true},
		{"killed", "open", "stall", true},
		{"frozen", "open", "stall", true},
		{"killed", "visitor has come", "", true},
		{"frozen", "visitor has come", "", true},
	} {
		t.Run(strings.Join([]string{c.end, c.step, c.trouble}, ", "), func(t *testing.T) {
			if c.slow {
				h.OnlyIfSlow(t)
			}
			place, _ := h.TwoHosts(t)
			service := place.Start(t, troubledNode(t, distributionsNode, "node", "unused:1", c.trouble)).Ready(t)
			own := h.NewFence(t)
			unwaitedAgent(t, place, own)
			t.Cleanup(func() { killMembers(t, own, "") })
			awaitStep(t, func() bool {
				return notices(service) > 0 || c.step == "signalled" && marksOf(t, service) != nil ||
					c.step == "visitor has come" && membersOf(t, place, "underspan-visit") != nil
			})
			ends[c.end](t, own)

			if c.step != "visitor has come" {
				awaitStep(t, func() bool { return notices(service) > 0 })
			}
			if c.trouble == "exit" {
				if !service.EndsWithin(h.Patience) {
					t.Error("the agent keeps it from exiting")
				}
				return
			}
			h.Eventually(t, func() error {
				if left := membersOf(t, place, "underspan-visit"); left != nil {
					return fmt.Errorf("the visitor %d is still there", left)
				}
				return nil
			})
			if expectClosed(t, service); marksOf(t, service) != nil {
				t.Error("its mark is left")
			}
		})
	}
}

func TestALaterAgentClosesAnInspectorThatWasLeft(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, _ := h.TwoHosts(t)
	backend := place.Backend(t).Addr
	left := place.Start(t, troubledNode(t, distributionsNode, "left", backend, "stubborn")).Ready(t)
	first := unwaitedAgent(t, place, h.NewFence(t))
	awaitStep(t, func() bool { return notices(left) > 0 })
	first.Kill()
	killMembers(t, place, "underspan-visit")
	if stateOf(t, left).Inspector == "" {
		t.Fatal("the inspector was not left open")
	}
	// Any script that was on its way has run after these.
	stateOf(t, left)
	command(t, left, "relent")

	wanted := place.Start(t, troubledNode(t, distributionsNode, "wanted", backend, "", "--inspect-port=9300")).Ready(t)
	wanted.Signal(t, syscall.SIGUSR1)
	awaitStep(t, func() bool { return notices(wanted) > 0 })
	agent := h.Place{Fence: place.Fence}.Agent(t, "--attach-helpers")
	agent.IgnoreSpans()
	expectAttached(t, agent, left)
	awaitNote(t, agent, wanted, "")
	expectAllLinked(t, agent, wanted, "mixed")
	if stateOf(t, wanted).Inspector == "" || marksOf(t, left) != nil {
		t.Errorf("an inspector that somebody had opened was closed, or %q is left", marksOf(t, left))
	}
}

func TestNodesHelperIsReplacedAndTurnsItselfOff(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, dir := h.NewFence(t), t.TempDir()
	released, err := exec.Command(h.Tool(t, "git"), "show", "99b14b92920086580a91daa06fa26bc1fd7f4b80:internal/helpers/node/helper.cjs").Output()
	if err != nil {
		h.Missing(t, "the first release, in the checkout's history")
	}
	// The test stands in for the agent of the first release, which stays alive.
	h.Check(t, errors.Join(os.WriteFile(dir+"/released.cjs", released, 0o644), syscall.Mkfifo(dir+"/node", 0o644)))
	lifeline, err := os.OpenFile(dir+"/node", os.O_RDWR, 0)
	h.Check(t, err)
	defer lifeline.Close()
	c := troubledNode(t, distributionsNode, "node", h.Outside.Backend(t).Addr, "", "--inspect-port=0", "--require", dir+"/released.cjs")
	c.Env = append(c.Env, "UNDERSPAN_LIFELINE="+dir)
	service := place.Start(t, c).Ready(t)
	service.Load(t, 8, 32, func(int) h.Request { return h.Request{Path: "/mixed/echo/"} })

	agent := place.Agent(t, "--attach-helpers")
	agent.IgnoreSpans()
	expectAttached(t, agent, service)
	// The released helper has the last word, and knows no request that has ended.
	late := service.Do(t, h.Traced("/late/echo/late"))
	agent.Expect(t, late.Caller, relayed(service.Name, "late", "/echo/late", "helper"))

	command(t, service, "throw")
	awaitNote(t, agent, service, "turned itself off")
	parentsOf(t, agent, service, "mixed")
}
