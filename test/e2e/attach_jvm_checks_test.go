package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestAJVMIsRefusedWithACause(t *testing.T) {
	h.Long(t)
	t.Parallel()
	for _, version := range javaVersions() {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			place, backend, file := h.NewFence(t), h.Outside.Backend(t).Addr, filepath.Join(t.TempDir(), "options")
			java := func(name string, options ...string) h.Command {
				return strainedJava(t, version, name, backend, append(options, "-XX:+ExitOnOutOfMemoryError"))
			}
			options, fromFile := "-XX:+DisableAttachMechanism -XX:+PerfDisableSharedMem", "@"+file
			if version == 8 {
				options, fromFile = strings.ReplaceAll(options, "-XX:", ""), "-XX:Flags="+file
			}
			h.Check(t, os.WriteFile(file, []byte(options), 0o644))
			var (
				forbidding  = startJava(t, place, java("forbidding", fromFile))
				full        = startJava(t, place, java("full", "-XX:MaxMetaspaceSize=32m"))
				roomy       = startJava(t, place, java("roomy", "-XX:MaxMetaspaceSize=64m"))
				descriptors = startJava(t, place, prefixed(java("descriptors"), h.Tool(t, "prlimit"), "--nofile=256"))
				// It takes no descriptor to answer this.
				state = h.Request{Path: "/state/"}
				conns = map[*h.Process]*h.Conn{}
			)
			for _, service := range []*h.Process{forbidding, full, roomy, descriptors} {
				service.Ready(t).Load(t, 4, 20, func(int) h.Request { return h.Request{Path: "/pool/echo/"} })
				conns[service] = service.Connect(t)
				conns[service].Do(t, state)
			}
			h.Check(t, os.Remove(file))
			strain(t, full, "fill metaspace")
			strain(t, descriptors, "fill descriptors")
			before := command(t, roomy, "metaspace")

			agent := attachingAgent(t, place)
			for service, cause := range map[*h.Process]string{
				forbidding: "DisableAttachMechanism", full: "limit of bytes of metaspace", descriptors: "limit of descriptors", roomy: "",
			} {
				awaitNote(t, agent, service, cause)
				mentions(t, string(conns[service].Do(t, state).Answer), fmt.Sprint(`"following":`, cause == ""))
				expectQuiet(t, service)
			}
			t.Logf("the helper took %d kB of metaspace", (command(t, roomy, "metaspace")-before)>>10)

			strain(t, descriptors, "relax")
			awaitNote(t, agent, descriptors, "")
			expectAllLinked(t, agent, descriptors, "mixed")
		})
	}
}

func TestABusyJVMKeepsItsCompiledCode(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, log := h.NewFence(t), filepath.Join(t.TempDir(), "log")
	var allowed unix.CPUSet
	h.Check(t, unix.SchedGetaffinity(0, &allowed))
	core := 0
	for !allowed.IsSet(core) {
		core++
	}
	c := strainedJava(t, 17, "java", h.Outside.Backend(t).Addr, []string{"-Xlog:redefine+class+load:file=" + log})
	service := startJava(t, place, prefixed(c, h.Tool(t, "taskset"), "--cpu-list", strconv.Itoa(core))).Ready(t)
	strain(t, service, "spin")
	process, err := procfs.NewProc(service.PID)
	h.Check(t, err)
	// Other tests may have most of its core.
	for warm := 2.0; warm <= 10; warm += 2 {
		awaitStep(t, func() bool {
			stat, err := process.Stat()
			return err != nil || stat.CPUTime() > warm
		})
	}
	var stop atomic.Bool
	var load steadyLoad
	var loading sync.WaitGroup
	conn := service.Connect(t)
	loading.Go(func() { load.run(conn, "/pool/echo/", &stop) })
	defer loading.Wait()
	defer stop.Store(true)

	agent := attachingAgent(t, place)
	awaitNote(t, agent, service, "too busy")
	if redefined, err := os.ReadFile(log); err != nil || len(redefined) > 0 {
		t.Errorf("it has redefined %q; %v", redefined, err)
	}
	stop.Store(true)
	loading.Wait()
	strain(t, service, "relax")
	awaitNote(t, agent, service, "")

	// Another agent costs it nothing, so that need not wait.
	agent.Kill()
	awaitFollowing(t, service, false)
	strain(t, service, "spin")
	agent = attachingAgent(t, place)
	awaitNote(t, agent, service, "")
	expectAllLinked(t, agent, service, "pool")
	h.Check(t, load.err)
	expectQuiet(t, service)
}

func TestAToolOnAJVMIsLeftAlone(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, source := h.NewFence(t), filepath.Join(t.TempDir(), "Tool.java")
	h.Check(t, os.WriteFile(source, []byte(`class Tool { public static void main(String[] args) throws Exception {
		System.in.read();
		Thread.getAllStackTraces().keySet().forEach(thread -> System.out.println(thread.getName()));
	}}`), 0o644))
	tool := startJava(t, place, h.Command{Name: "tool", Args: []string{h.Tool(t, "java"), "-XX:TieredStopAtLevel=1", source}})
	awaitNote(t, attachingAgent(t, place), tool, "once it serves")
	tool.Stdin.Close()
	status, threads := tool.Wait(t), tool.Stdout.String()
	if status != 0 || !strings.Contains(threads, "main") || strings.Contains(threads, "Attach") || strings.Contains(threads, "underspan") {
		t.Errorf("it ended with %d, and had the threads %q", status, threads)
	}
}

// TestPauseOfJava is TestPauseOfNode for a thread that wakes each millisecond.
func TestPauseOfJava(t *testing.T) {
	h.OnlyIfSlow(t)
	place, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	agent := attachingAgent(t, place)
	for _, version := range javaVersions() {
		c := strainedJava(t, version, fmt.Sprint("java-", version), backend, nil)
		service := startJava(t, h.Outside, c).Ready(t)
		service.Load(t, 16, 200, func(int) h.Request { return h.Request{Path: "/mixed/echo/"} })
		command(t, service, "watch")
		place.Admit(t, service)
		awaitNote(t, agent, service, "")
		t.Logf("%s: %.1f ms", service.Name, float64(command(t, service, "pause"))/1e6)
		service.Kill()
	}
}
