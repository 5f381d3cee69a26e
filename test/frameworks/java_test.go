package frameworks

import (
	"fmt"
	"os"
	"slices"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func init() {
	const route, late = "/users/{name}/orders/{id}", "/users/{name}/receipts/{id}"
	for _, r := range []struct {
		row
		module string
		// version is 0 for the distribution's.
		version int
		env     []string
	}{
		{row{name: "Spring MVC, HikariCP, Lettuce", service: "spring-mvc-shop", lateRoute: late, quick: true}, "mvc", 0, nil},
		{row{name: "Spring MVC, threads that a handler starts"}, "mvc", 0, []string{"THREADS=1"}},
		{row{name: "Spring WebFlux, WebClient, R2DBC, Lettuce", service: "spring-webflux-shop", lateRoute: late}, "webflux", 0, nil},
		{row{name: "grpc-java, HttpClient, HikariCP, Jedis", service: "grpc-shop", rpc: true}, "grpc", 0, nil},
		{row{name: "Spring MVC, virtual threads", lateRoute: late}, "mvc", 21, []string{"SPRING_THREADS_VIRTUAL_ENABLED=true"}},
		{row{name: "Spring WebFlux, NIO", lateRoute: late}, "webflux", 25, []string{"JAVA_TOOL_OPTIONS=-Dreactor.netty.native=false"}},
	} {
		if r.runtime, r.route = "Java 17", route; r.version != 0 {
			r.runtime = fmt.Sprint("Java ", r.version)
		}
		named := r.nameIfNeeded()
		r.start = func(t *testing.T, s *stage) *h.Process {
			c := javaCommand(t, s, r.version, r.module)
			c.Name, c.Env = named, slices.Concat(c.Env, r.env)
			process := s.start(t, c)
			t.Cleanup(func() { _ = os.Remove(fmt.Sprint("/tmp/.java_pid", process.PID)) }) // A JVM that is killed leaves it.
			return process
		}
		addRows(r.row)
	}
}

func javaCommand(t *testing.T, s *stage, version int, module string) h.Command {
	java := h.Tool(t, "java")
	if version != 0 {
		java = h.OtherJava(t, version)
	}
	dir := installed(t, "java-"+module, "java", h.Tool(t, "mvn")+" --quiet --batch-mode -Dmaven.test.skip package --projects "+module)
	// The options save CPU and memory in a run of a few seconds.
	c := in(dir, java, "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-jar", fmt.Sprintf("%s/target/%[1]s-shop.jar", module),
		"--server.address=127.0.0.1", "--server.port=$PORT")
	c.Env = []string{"DATABASE=" + s.postgres.Addr + "/shop", "DATABASE_USER=app", "DATABASE_PASSWORD=" + h.StorePassword}
	return c
}
