package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// nodeRelay describes the Node service whose first path segment says how it calls the backend.
func nodeRelay(t *testing.T, name, backend string, env ...string) h.Command {
	// No two inspectors on the machine want the same port.
	args := []string{h.Tool(t, "node"), "--inspect-port=0", h.Bin("helped/relay.mjs")}
	return h.Command{Name: name, Args: args, Env: append(env, "BACKEND="+backend)}
}

var compileRelay = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("javac", "-J-XX:TieredStopAtLevel=1", "-source", "8", "-target", "8", h.Bin("helped/Relay.java")).CombinedOutput()
})

// javaRelay is nodeRelay for Java.
func javaRelay(t *testing.T, name, backend string, env ...string) h.Command {
	h.Tool(t, "javac")
	if out, err := compileRelay(); err != nil {
		t.Fatalf("javac: %v\n%s", err, out)
	}
	// These options save CPU in a run of a few seconds.
	args := []string{h.Tool(t, "java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", h.Bin("helped"), "Relay"}
	return h.Command{Name: name, Args: args, Env: append(env, "BACKEND="+backend)}
}

// attachSocket is left behind by a JVM that is killed.
func attachSocket(p *h.Process) string { return fmt.Sprint("/tmp/.java_pid", p.PID) }

type relayCommand func(t *testing.T, name, backend string, env ...string) h.Command

// otherJavaRelay is javaRelay on another JDK than the distribution's.
func otherJavaRelay(version int, setup string) relayCommand {
	return func(t *testing.T, name, backend string, env ...string) h.Command {
		c := javaRelay(t, name, backend, append(env, "SETUP="+setup)...)
		// The JDK's own classes, which the helper patches, are otherwise taken on trust.
		c.Args = slices.Concat([]string{h.OtherJava(t, version), "-Xverify:all"}, c.Args[1:])
		return c
	}
}

// servletRelay is javaRelay in Tomcat or Jetty.
func servletRelay(container string) relayCommand {
	return func(t *testing.T, name, backend string, env ...string) h.Command {
		scratch := t.TempDir()
		path := []string{scratch, h.Bin("helped")}
		for _, jar := range strings.Fields("tomcat10-embed-core tomcat10-annotations-api servlet-api jetty9-server jetty9-http jetty9-io jetty9-util") {
			path = append(path, "/usr/share/java/"+jar+".jar")
			if _, err := os.Stat(path[len(path)-1]); err != nil {
				h.Missing(t, jar+".jar, which `scripts/deps runtimes` installs")
			}
		}
		c, classes := javaRelay(t, name, backend, append(env, "SETUP="+container, "SCRATCH="+scratch)...), strings.Join(path, ":")
		h.Outside.Run(t, "javac", "-J-XX:TieredStopAtLevel=1", "-cp", classes, "-d", scratch, h.Bin("helped/Servlets.java"))
		c.Args = append(c.Args[:len(c.Args)-2], classes, "Servlets")
		return c
	}
}

// relayRow is a row for a service like nodeRelay. It runs under exec unless the row has flags or expects no links.
func relayRow(row parentRow, relay relayCommand, serves, calls h.Scheme) parentRow {
	if !row.rightOrNone {
		row.sources = "helper"
	} else {
		row.flags = []string{noHelpers}
	}
	row.start = func(t *testing.T, s *parentStage) (service *h.Process) {
		backend := s.backend
		if calls != h.HTTP {
			backend = h.Outside.Relay(t, "go", "backend", calls, h.Target{}).Addr
		}
		c := relay(t, strings.ReplaceAll(row.name, " ", ""), backend, "SERVE="+string(serves), "CALLS="+string(calls), "CERT="+h.Certificate(t))
		if row.flags != nil {
			service = s.Start(t, c).Ready(t)
			t.Cleanup(func() { _ = os.Remove(attachSocket(service)) })
		} else {
			service = s.exec(t, c)
		}
		if serves == h.HTTPS {
			service.OverTLS()
		} else if serves != h.HTTP {
			door := h.Outside.Door(t, h.Target{Scheme: serves, Addr: service.Addr})
			s.door = &door
		}
		return service
	}
	return row
}

func init() {
	attach := []string{"--attach-helpers"}
	addParentRows(
		relayRow(parentRow{name: "Node, http, fetch and net", route: "/mixed"}, nodeRelay, h.HTTP, h.HTTP),
		relayRow(parentRow{name: "Node, https, attached", route: "/https", flags: attach, slow: true}, nodeRelay, h.HTTPS, h.HTTPS),
		relayRow(parentRow{name: "Node, http2", route: "/h2", slow: true}, nodeRelay, h.H2, h.H2),
		relayRow(parentRow{name: "Node, no helper", route: "/mixed", rightOrNone: true}, nodeRelay, h.HTTP, h.HTTP),
		relayRow(parentRow{name: "Java, executors and futures", route: "/mixed"}, javaRelay, h.HTTP, h.HTTP),
		relayRow(parentRow{name: "Java, h2 calls, attached", route: "/client", flags: attach, slow: true}, javaRelay, h.HTTP, h.H2),
		relayRow(parentRow{name: "Java, TLS", route: "/mixed", slow: true}, javaRelay, h.HTTPS, h.HTTPS),
		relayRow(parentRow{name: "Java, no helper", route: "/mixed", rightOrNone: true}, javaRelay, h.HTTP, h.HTTP),
	)
	if !h.Slow {
		return
	}
	addParentRows(
		relayRow(parentRow{name: "Java, Tomcat", route: "/mixed"}, servletRelay("tomcat"), h.HTTP, h.HTTP),
		relayRow(parentRow{name: "Java, Jetty, attached", route: "/mixed", flags: attach}, servletRelay("jetty"), h.HTTP, h.HTTP),
	)
	for _, version := range []int{8, 11, 21, 25} {
		relay := otherJavaRelay(version, "")
		addParentRows(
			relayRow(parentRow{name: fmt.Sprintf("Java %d, executors and futures", version), route: "/mixed"}, relay, h.HTTP, h.HTTP),
			relayRow(parentRow{name: fmt.Sprintf("Java %d, TLS, attached", version), route: "/mixed", flags: attach}, relay, h.HTTPS, h.HTTPS),
		)
		if version >= 21 {
			row := parentRow{name: fmt.Sprintf("Java %d, virtual threads", version), route: "/mixed"}
			addParentRows(relayRow(row, otherJavaRelay(version, "virtual"), h.HTTP, h.HTTP))
		}
	}
}
