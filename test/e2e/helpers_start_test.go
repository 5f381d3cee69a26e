package e2e

import (
	"archive/zip"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// jvmStage runs javaRelay under exec from a jar, as class-data archives want.
type jvmStage struct {
	java, dir, backend string
}

func newJVMStage(t *testing.T, java string) jvmStage {
	s := jvmStage{java, t.TempDir(), h.Outside.Backend(t).Addr}
	javaRelay(t, "", "") // It compiles the classes.
	f, err := os.Create(s.path("app.jar"))
	h.Check(t, err)
	jar := zip.NewWriter(f)
	h.Check(t, cmp.Or(jar.AddFS(os.DirFS(h.Bin("helped"))), jar.Close(), f.Close()))
	return s
}

func (s jvmStage) path(name string) string { return filepath.Join(s.dir, name) }

// run starts it by a line of shell, or directly if that is "". It waits for the note on its helper, which is "" if that
// is at work, and ends it as an orchestrator would. It returns what was printed.
func (s jvmStage) run(t *testing.T, script, note string, options ...string) string {
	t.Helper()
	args := slices.Concat([]string{s.java, "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"}, options, []string{"-cp", s.path("app.jar"), "Relay"})
	if script != "" {
		args = slices.Concat([]string{"sh", "-c", script, "sh"}, args)
	}
	agent, service := h.NewFence(t).Exec(t, h.Command{Name: "java", Args: args, Env: []string{"BACKEND=" + s.backend}})
	if awaitNote(t, agent, service, note); note == "" {
		expectAllLinked(t, agent, service, "mixed")
	} else {
		service.Do(t, h.Traced("/client/echo/")).Echo(t)
	}
	agent.Signal(t, syscall.SIGTERM)
	if status := agent.Wait(t); status != 128+int(syscall.SIGTERM) {
		t.Errorf("its status is %d", status)
	}
	printed := agent.Stdout.String() + agent.Stderr.String()
	for _, text := range []string{"Sharing is only supported", "Full thread dump", "Exception"} {
		for line := range strings.Lines(printed) {
			if strings.Contains(line, text) && !strings.HasPrefix(line, "[") {
				t.Errorf("it printed %s", line)
			}
		}
	}
	return printed
}

// expectCached wants from the cache a class that is loaded before the helper is there, and one that is loaded after.
func expectCached(t *testing.T, log string) {
	t.Helper()
	for _, class := range []string{"Relay", "jdk.internal.net.http.HttpClientImpl"} {
		if !strings.Contains(log, " "+class+" source: shared objects file") {
			t.Errorf("%s did not come from the cache", class)
		}
	}
}

const (
	asItIs  = `exec "$@"`
	writing = "writing a class-data or AOT cache"
	loads   = "-Xlog:class+load"
)

func TestAJVMKeepsItsCaches(t *testing.T) {
	h.Long(t)
	t.Parallel()
	t.Run("an archive", func(t *testing.T) {
		s := newJVMStage(t, h.Tool(t, "java"))
		hidden := fmt.Sprintf(`java=$1; shift; exec "$java" -XX:Flags=%s "$@"`, s.path("flags"))
		h.Check(t, os.WriteFile(s.path("flags"), []byte("ArchiveClassesAtExit="+s.path("app.jsa")), 0o644))
		s.run(t, hidden, writing)
		expectCached(t, s.run(t, "", "", "-Xshare:on", "-XX:SharedArchiveFile="+s.path("app.jsa"), loads))
	})
	if !h.Slow {
		return
	}
	for _, version := range []int{21, 25} {
		t.Run(fmt.Sprint("an automatic archive in ", version), func(t *testing.T) {
			s := newJVMStage(t, h.OtherJava(t, version))
			options := []string{"-XX:+AutoCreateSharedArchive", "-XX:SharedArchiveFile=" + s.path("app.jsa"), loads}
			s.run(t, "", writing, options...)
			expectCached(t, s.run(t, asItIs, "", options...))
		})
	}
	t.Run("an AOT cache", func(t *testing.T) {
		s := newJVMStage(t, h.OtherJava(t, 25))
		s.run(t, "", writing, "-XX:AOTCacheOutput="+s.path("app.aot"))
		expectCached(t, s.run(t, "", "", "-XX:AOTMode=on", "-XX:AOTCache="+s.path("app.aot"), loads))
		expectCached(t, s.run(t, "JDK_JAVA_OPTIONS=-XX:AOTCache="+s.path("app.aot")+" "+asItIs, "", loads))
	})
}

func TestUnusualJVMsStart(t *testing.T) {
	h.OnlyIfSlow(t)
	t.Parallel()
	linked := func(t *testing.T, options ...string) jvmStage {
		home := filepath.Join(t.TempDir(), "jvm")
		h.Outside.Run(t, append([]string{h.Tool(t, "jlink"), "--output", home}, options...)...)
		return newJVMStage(t, home+"/bin/java")
	}
	const modules = "jdk.httpserver,java.net.http"
	t.Run("without java.instrument", func(t *testing.T) {
		s := linked(t, "--add-modules", modules)
		s.run(t, "", "java.instrument")
		s.run(t, asItIs, "java.instrument")
	})
	t.Run("with options built in", func(t *testing.T) {
		linked(t, "--add-modules", modules+",java.instrument", "--add-options", " -XX:DumpLoadedClassList=/dev/null").run(t, "", writing)
	})
	t.Run("with few modules", func(t *testing.T) {
		newJVMStage(t, h.Tool(t, "java")).run(t, "", "", "--limit-modules", modules)
	})
	t.Run("under a security manager", func(t *testing.T) {
		s := newJVMStage(t, h.Tool(t, "java"))
		policy := fmt.Sprintf(`grant codeBase "file:%s" { permission java.security.AllPermission; };`, s.path("app.jar"))
		h.Check(t, os.WriteFile(s.path("policy"), []byte(policy), 0o644))
		agent, service := h.NewFence(t).Exec(t, h.Command{Name: "java", Env: []string{"BACKEND=" + s.backend, "SETUP=sockets"}, Args: []string{
			s.java, "-Djava.security.manager", "-Djava.security.policy=" + s.path("policy"), "-cp", s.path("app.jar"), "Relay",
		}})
		awaitNote(t, agent, service, "")
		expectAllLinked(t, agent, service, "pool")
	})
}

func TestTheFirstCallsAreLinked(t *testing.T) {
	h.Long(t)
	t.Parallel()
	backend, dir := h.Outside.Backend(t).Addr, t.TempDir()
	npm := nodeRelay(t, "npm", backend, "HOME="+dir, "npm_config_update_notifier=false")
	h.Check(t, os.WriteFile(dir+"/package.json", fmt.Appendf(nil, `{"scripts": {"start": "node %s"}}`, npm.Args[2]), 0o644))
	npm.Args = []string{h.Tool(t, "npm"), "--prefix", dir, "start"}
	for _, c := range []h.Command{npm, javaRelay(t, "java", backend)} {
		t.Run(c.Name, func(t *testing.T) {
			agent, service := h.NewFence(t).Exec(t, c)
			t.Cleanup(func() { _ = syscall.Kill(-agent.PID, syscall.SIGTERM) }) // npm's shell passes no signal on.
			expectAllLinked(t, agent, service, "mixed")
			if printed := agent.Stderr.String(); strings.Contains(printed, "Debugger") || strings.Contains(printed, "VM warning") {
				t.Errorf("it printed %s", printed)
			}
		})
	}
}

// TestShortServersEnd has descendants end at any step of being attached to.
func TestShortServersEnd(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const script = `for wait in $WAITS; do "$@" $wait || exit; done; echo done`
	dir := t.TempDir()
	h.Check(t, os.WriteFile(dir+"/Short.java", []byte(`class Short { public static void main(String[] args) throws Exception {
		new java.net.ServerSocket(0, 1, java.net.InetAddress.getLoopbackAddress()); Thread.sleep(Long.parseLong(args[0])); } }`), 0o644))
	h.Outside.Run(t, h.Tool(t, "javac"), "-J-XX:TieredStopAtLevel=1", "-source", "8", "-target", "8", dir+"/Short.java")
	commands := map[string][]string{
		"node": {h.Tool(t, "node"), "--inspect-port=0", "-e", `net.createServer().listen(0, "127.0.0.1", () => setTimeout(process.exit, process.argv[1], 0))`},
		"java": {h.Tool(t, "java"), "-cp", dir, "Short"},
	}
	if h.Slow {
		for _, version := range []int{8, 25} {
			commands[fmt.Sprint("java-", version)] = []string{h.OtherJava(t, version), "-cp", dir, "Short"}
		}
	}
	var waits string
	for wait := 0; wait <= 150; wait += h.Rounds(3, 15, 50) {
		waits += fmt.Sprint(" ", wait)
	}
	for name, command := range commands {
		t.Run(name, func(t *testing.T) {
			fence := h.NewFence(t)
			args := slices.Concat(fence.Underspan(t, "exec"), []string{"--", "sh", "-c", script, "sh"}, command)
			agent := fence.Unfenced().Start(t, h.Command{Args: args, Env: []string{"WAITS=" + waits, "OTEL_TRACES_EXPORTER=none"}})
			if status := agent.Wait(t); status != 0 || agent.Stdout.String() != "done\n" {
				t.Errorf("its status is %d, and it printed %.500q", status, agent.Stdout.String())
			}
			if printed := agent.Stderr.String(); strings.Contains(printed, "Exception") || strings.Contains(printed, "ASSERTION") {
				t.Errorf("it printed %s", printed)
			}
		})
	}
}
