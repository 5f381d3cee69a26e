package e2e

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
)

const jarPath = "internal/helpers/jvm/underspan-helper.jar"

var compileStrained = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("javac", "-J-XX:TieredStopAtLevel=1", "-source", "8", "-target", "8", "-implicit:none", "-cp", h.Bin("helped"),
		h.Bin("helped/Strained.java")).CombinedOutput()
})

// javaVersions returns the distribution's, and in the slow tests all.
func javaVersions() []int {
	if h.Slow {
		return []int{8, 11, 17, 21, 25}
	}
	return []int{17}
}

// strainedJava is javaRelay with more options, on a version of Java. It takes the commands of strain.
func strainedJava(t *testing.T, version int, name, backend string, options []string, env ...string) h.Command {
	c := javaRelay(t, name, backend, env...)
	if out, err := compileStrained(); err != nil {
		t.Fatalf("javac: %v\n%s", err, out)
	}
	if version != 17 {
		c.Args[0] = h.OtherJava(t, version)
	}
	c.Args = slices.Concat(c.Args[:1], options, c.Args[1:len(c.Args)-1], []string{"Strained"})
	return c
}

// startJava starts a JVM and does not wait for it.
func startJava(t *testing.T, place h.Place, c h.Command) *h.Process {
	service := place.Start(t, c)
	t.Cleanup(func() { _ = os.Remove(attachSocket(service)) })
	return service
}

// strain gives Strained.java a command, and returns the rest of its answer.
func strain(t *testing.T, service *h.Process, command string) (answer string) {
	t.Helper()
	before := len(service.Stderr.String())
	_, err := fmt.Fprintln(service.Stdin, command)
	h.Check(t, err)
	h.Eventually(t, func() error {
		_, rest, _ := strings.Cut(service.Stderr.String()[before:], "done "+command)
		var whole bool
		if answer, _, whole = strings.Cut(rest, "\n"); !whole {
			return fmt.Errorf("%s has not done %q; it printed %.300q", service.Name, command, service.Stdout.String())
		}
		return nil
	})
	return answer
}

// expectQuiet wants no output but the service's own and the runtime's notice of an agent, which may come once.
func expectQuiet(t *testing.T, service *h.Process) {
	t.Helper()
	printed := service.Stdout.String() + service.Stderr.String()
	for line := range strings.Lines(printed) {
		own := strings.HasPrefix(line, "ready ") || strings.HasPrefix(line, "done ")
		notice := strings.HasPrefix(line, "WARNING: ") && (strings.Contains(line, " agent") || strings.Contains(line, "serviceability tool"))
		if !own && !notice || strings.Count(printed, "loaded dynamically") > 1 {
			t.Fatalf("%s printed %.1000s", service.Name, printed)
		}
	}
}

// agentWith starts an agent whose helper differs from this one's in a string constant of one class.
func agentWith(t *testing.T, place h.Place, class, old, replacement string) *h.Agent {
	jar, err := os.ReadFile("../../" + jarPath)
	h.Check(t, err)
	archive, err := zip.NewReader(bytes.NewReader(jar), int64(len(jar)))
	h.Check(t, err)
	entry, err := archive.Open("helper/underspan/" + class + ".class")
	h.Check(t, err)
	before, err := io.ReadAll(entry)
	h.Check(t, err)
	after := bytes.Replace(before, []byte(old), []byte(replacement), 1)
	sum := func(data []byte) []byte { return binary.LittleEndian.AppendUint32(nil, crc32.ChecksumIEEE(data)) }
	program, err := os.ReadFile(h.Bin("underspan"))
	h.Check(t, err)
	other := bytes.Replace(program, jar, bytes.ReplaceAll(bytes.Replace(jar, before, after, 1), sum(before), sum(after)), 1)
	if bytes.Equal(other, program) || len(other) != len(program) {
		t.Fatalf("%q cannot be replaced in %s", old, class)
	}
	path := filepath.Join(t.TempDir(), "underspan")
	h.Check(t, os.WriteFile(path, other, 0o755))
	agent := place.CustomAgent(t, h.Command{Args: []string{"--attach-helpers"}, Tweak: func(cmd *exec.Cmd) { cmd.Path = path }})
	agent.IgnoreSpans()
	return agent
}

func attachingAgent(t *testing.T, place h.Place) *h.Agent {
	agent := place.Agent(t, "--attach-helpers")
	agent.IgnoreSpans()
	return agent
}

func TestAJVMIsPatchedOnce(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place, log := h.NewFence(t), filepath.Join(t.TempDir(), "log")
	options := []string{"-Xlog:redefine+class+load:file=" + log}
	service := startJava(t, place, strainedJava(t, 17, "java", h.Outside.Backend(t).Addr, options)).Ready(t)
	service.Load(t, 8, 32, func(int) h.Request { return h.Request{Path: "/mixed/echo/"} })
	var seen int
	// visit returns what the JVM has redefined for an agent.
	visit := func(agent *h.Agent) string {
		awaitNote(t, agent, service, "")
		expectAllLinked(t, agent, service, "mixed")
		agent.Kill()
		awaitFollowing(t, service, false)
		text, err := os.ReadFile(log)
		h.Check(t, err)
		text, seen = text[seen:], len(text)
		return string(text)
	}
	files := func() (links []string) {
		names, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", service.PID))
		for _, name := range names {
			if link, _ := os.Readlink(name); strings.HasPrefix(link, "/dev/") || strings.Contains(link, ".underspan-") && !strings.Contains(link, ".jar") {
				links = append(links, link)
			}
		}
		return links
	}

	if redefined := visit(attachingAgent(t, place)); !strings.Contains(redefined, "FutureTask") {
		t.Fatalf("the first agent redefined %q", redefined)
	}
	first := files()
	if redefined := visit(attachingAgent(t, place)); redefined != "" {
		t.Errorf("a restart redefined %s", redefined)
	}
	if redefined := visit(agentWith(t, place, "Kernel", "there is no ", "THERE IS NO ")); redefined != "" {
		t.Errorf("another helper with the same patches redefined %s", redefined)
	}
	redefined := visit(agentWith(t, place, "Patches", "lockAndDoSelect(", "LOCKAndDoSelect("))
	if strings.Count(redefined, "\n") != 1 || !strings.Contains(redefined, "SelectorImpl") {
		t.Errorf("a helper with one other patch redefined %q", redefined)
	}
	if last := files(); !slices.Equal(first, last) {
		t.Errorf("it had %q open, and now %q", first, last)
	}
	expectQuiet(t, service)
}

func TestAJVMsHelperThatThrowsTurnsItselfOff(t *testing.T) {
	h.Long(t)
	t.Parallel()
	place := h.NewFence(t)
	service := startJava(t, place, strainedJava(t, 17, "java", h.Outside.Backend(t).Addr, nil)).Ready(t)
	service.Do(t, h.Request{Path: "/pool/echo/"})
	agent := attachingAgent(t, place)
	awaitNote(t, agent, service, "")
	strain(t, service, "overflow")
	awaitNote(t, agent, service, "turned itself off: java.lang.StackOverflowError")
	awaitFollowing(t, service, false)
	parentsOf(t, agent, service, "mixed")

	agent.Kill()
	agent = attachingAgent(t, place)
	awaitNote(t, agent, service, "")
	expectAllLinked(t, agent, service, "mixed")
	expectQuiet(t, service)
}

// TestTheFirstReleasesJVMHelperIsReplaced uses TLS, whose plaintext two helpers would show twice.
func TestTheFirstReleasesJVMHelperIsReplaced(t *testing.T) {
	h.Long(t)
	t.Parallel()
	released, err := exec.Command(h.Tool(t, "git"), "show", "99b14b92920086580a91daa06fa26bc1fd7f4b80:"+jarPath).Output()
	if err != nil {
		h.Missing(t, "the first release in git's history")
	}
	place, dir := h.NewFence(t), t.TempDir()
	h.Check(t, os.WriteFile(dir+"/underspan-helper.jar", released, 0o644))
	lifeline, err := os.Create(dir + "/jvm")
	h.Check(t, err)
	defer lifeline.Close()
	h.Check(t, unix.FcntlFlock(lifeline.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}))
	c := strainedJava(t, 17, "java", h.Outside.TLSBackend(t).Addr, nil, "SERVE=https", "CALLS=https", "CERT="+h.Certificate(t))
	service := startJava(t, place, c).Ready(t).OverTLS()
	h.Outside.Run(t, h.Tool(t, "jcmd"), "-J-XX:TieredStopAtLevel=1", fmt.Sprint(service.PID), "JVMTI.agent_load", dir+"/underspan-helper.jar", dir)
	awaitFollowing(t, service, true)
	watchers := func(want int) {
		h.Eventually(t, func() error {
			var names string
			for _, id := range service.Threads(t) {
				name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/comm", service.PID, id)) // It may have ended.
				names += string(name)
			}
			if strings.Count(names, "underspan") != want {
				return fmt.Errorf("its threads are %q", names)
			}
			return nil
		})
	}

	agent := attachingAgent(t, place)
	awaitNote(t, agent, service, "")
	watchers(2)
	expectAllLinked(t, agent, service, "mixed")
	// Its agent goes, and it takes its patches out.
	h.Check(t, lifeline.Close())
	watchers(1)
	expectAllLinked(t, agent, service, "mixed")
	call := service.Do(t, h.Traced("/pool/echo/once"))
	agent.Expect(t, call.Caller, h.HTTPS.Server("java", call.Path, 200).Over(h.HTTPS.Client("java", "/echo/once", 200).From("helper")))
	service.Do(t, h.Traced("/hold/"))
	agent.Await(t, h.Key{Service: "java", Kind: "server", Path: "/hold/"})
	if span := agent.Take(h.Key{Service: "java", Kind: "server", Path: call.Path}); span != nil {
		t.Errorf("a second span: %v", span)
	}
}

// TestAWarmJVMIsFollowedAtOnce has connections that are idle as the helper comes, and others that are in the middle of
// requests and calls.
func TestAWarmJVMIsFollowedAtOnce(t *testing.T) {
	h.Long(t)
	t.Parallel()
	for _, version := range javaVersions() {
		t.Run(fmt.Sprint(version), func(t *testing.T) {
			t.Parallel()
			place, backend := h.NewFence(t), h.Outside.Backend(t).Addr
			conns := map[*h.Process][]*h.Conn{}
			for _, setup := range []string{"channels", "sockets"} {
				conns[startJava(t, place, strainedJava(t, version, setup, backend, []string{"-Xverify:all"}, "SETUP="+setup))] = nil
			}
			secure := strainedJava(t, version, "secure", h.Outside.TLSBackend(t).Addr, nil, "SERVE=https", "CALLS=https", "CERT="+h.Certificate(t))
			conns[startJava(t, place, secure).OverTLS()] = nil
			var attached atomic.Bool
			var busy sync.WaitGroup
			defer busy.Wait()
			defer attached.Store(true)
			for service := range conns {
				service.Ready(t)
				for i := range 8 {
					conn := service.Connect(t)
					conn.Do(t, h.Request{Path: "/mixed/echo/"})
					conns[service] = append(conns[service], conn)
					busy.Go(func() {
						for i%2 == 0 && !attached.Load() {
							if call, err := conn.Try(h.Request{Path: "/mixed/echo/"}, 0); err != nil || call.Status != 200 {
								t.Error(errors.Join(fmt.Errorf("%s answered %d", service.Name, call.Status), err))
								return
							}
						}
					})
				}
			}
			agent := attachingAgent(t, place)
			for service := range conns {
				awaitNote(t, agent, service, "")
			}
			attached.Store(true)
			busy.Wait()
			for service := range conns {
				for i, conn := range slices.Concat(conns[service], conns[service], conns[service]) {
					call := conn.Do(t, h.Traced("/mixed/echo/%d", i))
					server := agent.Await(t, h.Key{Service: service.Name, Kind: "server", Path: call.Path})
					if client := agent.Await(t, h.Key{Service: service.Name, Kind: "client", Path: fmt.Sprint("/echo/", i)}); client.Parent != server.Span {
						t.Errorf("%v\n  was made for %v", client, server)
					}
				}
				awaitNote(t, agent, service, "")
				expectQuiet(t, service)
			}
		})
	}
}
