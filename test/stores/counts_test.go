package stores

import (
	"fmt"
	"regexp"
	"strconv"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const durations = "db_client_operation_duration_seconds"

// run runs a traced program under a service's name, and returns its output.
func (w *world) run(t *testing.T, name string, args ...string) string {
	t.Helper()
	// The shell waits, so that the program is traced from its first byte.
	process := w.fence.Start(t, h.Command{Name: name, Args: append([]string{"/bin/sh", "-c", `read -r go; "$@"; read -r go`, "sh"}, args...)})
	w.agent.Attached(t, name, "")
	fmt.Fprint(process.Stdin, "\n\n")
	process.Wait(t)
	return process.Stdout.String()
}

// expectCounts compares both the metrics and the spans of a service with how often it has made each call.
func (w *world) expectCounts(t *testing.T, service, label string, counts map[string]int) {
	t.Helper()
	for name, n := range counts {
		w.agent.AwaitMetric(t, n, durations+"_count", `"`+service+`"`, fmt.Sprintf("%s=%q", label, name))
	}
	// Those that set the run up have spans too.
	total, _ := w.agent.Metric(t, durations+"_count", `"`+service+`"`)
	spans := map[string]int{}
	h.Eventually(t, func() error {
		for _, s := range w.takeCalls(service) {
			spans[s.Name]++
			total--
		}
		if total != 0 {
			return fmt.Errorf("the metrics have %d more calls than the spans %v", total, spans)
		}
		return nil
	})
	for name, n := range counts {
		if spans[name] != n {
			t.Errorf("%s made %d calls of %s, and has %d spans", service, n, name, spans[name])
		}
	}
	t.Log(spans)
}

func (w *world) testPgbench(t *testing.T) {
	pgbench, address := h.Tool(t, postgresBin+"pgbench"), w.postgresURL("sslmode=disable")
	// Its large table may stay empty.
	h.Outside.Run(t, pgbench, "--initialize", "--init-steps=t", address)
	h.Outside.Run(t, postgresBin+"psql", "-c", "INSERT INTO pgbench_branches VALUES (1, 0)", address)
	for _, mode := range []string{"simple", "extended", "prepared"} {
		service := "pgbench-" + mode
		report := w.run(t, service, pgbench, "-n", "-M", mode, "-c", strconv.Itoa(concurrency), "-j", "2", "-t", strconv.Itoa(requests()/8), address)
		match := regexp.MustCompile(`actually processed: ([1-9]\d*)/`).FindStringSubmatch(report)
		if match == nil {
			t.Fatalf("pgbench says %q", report)
		}
		n, _ := strconv.Atoi(match[1]) // They are digits.
		w.expectCounts(t, service, "db_query_summary", map[string]int{
			"BEGIN": n, "UPDATE pgbench_accounts": n, "SELECT pgbench_accounts": n, "UPDATE pgbench_tellers": n,
			"UPDATE pgbench_branches": n, "INSERT pgbench_history": n, "END": n,
		})
	}
}

// testRedisBenchmark goes by the server's statistics, as the benchmark may send more than it is asked to.
func (w *world) testRedisBenchmark(t *testing.T) {
	server := []string{"-h", "127.0.0.1", "-p", w.redis.Port(), "-a", secret}
	cli := func(words ...string) string {
		return h.Outside.Run(t, append(append([]string{h.Tool(t, "redis-cli")}, server...), words...)...)
	}
	asked := 16 * requests() / 2
	for _, depth := range []string{"1", "8"} {
		cli("CONFIG", "RESETSTAT")
		service := "redis-benchmark-" + depth
		w.run(t, service, append([]string{
			h.Tool(t, "redis-benchmark"), "-q", "-t", "set,get,lpush,lrange_100", "-c", strconv.Itoa(concurrency), "-n", strconv.Itoa(asked), "-P", depth,
		}, server...)...)
		statistics, counts := cli("INFO", "commandstats"), map[string]int{}
		for _, name := range []string{"SET", "GET", "LPUSH", "LRANGE"} {
			if match := regexp.MustCompile(`(?i)cmdstat_` + name + `:calls=(\d+)`).FindStringSubmatch(statistics); match != nil {
				counts[name], _ = strconv.Atoi(match[1]) // They are digits.
			}
			if counts[name] < asked {
				t.Fatalf("%s was to be called %d times, but the server says %q", name, asked, statistics)
			}
		}
		w.expectCounts(t, service, "db_operation_name", counts)
	}
}
