// Package frameworks runs small applications on real frameworks under an agent with default settings, and prints the
// table of docs/frameworks.md. It needs root.
//
// A runtime has a file RUNTIME_test.go, whose init function calls addRows, and a folder for its applications. Each of
// those is given these variables:
//
//	LISTEN        HOST:PORT, which is free
//	BACKEND       HOST:PORT of an HTTP server
//	DATABASE_URL  postgres://USER:PASSWORD@HOST:PORT/DATABASE?sslmode=disable
//	REDIS_URL     redis://:PASSWORD@HOST:PORT
//	POOL_SIZE     for its pools of connections to those two
//
// It serves GET /users/NAME/orders/ID through a nested router and the usual middleware. With MARK as ID modulo 16, it
// makes these calls in any order, and then answers 200:
//
//	HTTP   GET /stock/ID
//	SQL    SELECT price($1) AS mark_MARK, with ID as the parameter
//	Redis  EXISTS, with MARK+1 keys
//
// So a call shows whose it is, and its true parent is known without the agent.
package frameworks

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"text/tabwriter"

	h "github.com/underspan/underspan/test/internal/harness"
)

var allRows = flag.Bool("all-rows", false, "run every row, as UNDERSPAN_TEST_SLOW does, but with few requests")

func TestMain(m *testing.M) { os.Exit(h.Main(m)) }

// row is an application.
type row struct {
	// runtime and name are its subtest's, and head its line of the table.
	runtime, name string
	// start builds or installs it, starts it with stage.start, and returns once it listens.
	start func(t *testing.T, s *stage) *h.Process
	// service is the name that it must get. No two rows have the same.
	service string
	// named says that it is given that name.
	named bool
	// route is the one that it declares, as its framework spells that.
	route string
	// rpc says that it serves gRPC, with the path as the message. Its method is then its route.
	rpc bool
	// quick is set for the one row of each runtime that `make test-extra` runs.
	quick bool
	// without has the calls that it does not make.
	without []kind
	// lateRoute, if set, is the route of /users/NAME/receipts/ID, where it answers first and makes the calls afterwards.
	lateRoute string

	// The rest are what the agent is known not to do for it, which the table shows. Nothing excuses a wrong parent or route.

	// unlinked has the calls that need no parent.
	unlinked []kind
	// guessed lets its route be a guess.
	guessed bool
	// tolerated are the losses and faults that it makes the agent count.
	tolerated []string
}

// nameIfNeeded returns the OTEL_SERVICE_NAME for a row that has no service, as its application is also another row's.
func (r *row) nameIfNeeded() string {
	if r.service != "" {
		return ""
	}
	r.service = fmt.Sprint("row-", len(rows))
	r.named = true
	return r.service
}

var rows []row

// addRows is called from the init function of each file that has rows.
func addRows(more ...row) { rows = append(rows, more...) }

// TestFrameworks starts the applications and warms them up, then starts one agent, and then measures them one at a time.
// Counting begins with the first request after the agent is ready.
func TestFrameworks(t *testing.T) {
	h.Long(t)
	s, lines := newStage(t), make([]string, len(rows))
	t.Cleanup(func() { printTable(t, lines) })

	var agent *h.Agent
	var alone sync.Mutex
	// The agent calls this a fault for any statement that was prepared before it started.
	tolerated := []string{"statement_unknown"}
	for i, r := range rows {
		if !r.quick && !h.Slow && !*allRows {
			continue
		}
		t.Run(r.runtime+"/"+r.name, func(t *testing.T) {
			process := r.start(t, s)
			run := &run{row: r, load: process.Load}
			if r.rpc {
				run.route, run.load = h.Unary, s.Door(t, h.Target{Scheme: h.GRPC, Addr: process.Addr}).Load
			}
			run.warmUp(t)
			tolerated = append(tolerated, r.tolerated...)
			// This waits until TestFrameworks has returned.
			t.Parallel()
			alone.Lock()
			defer alone.Unlock()
			if run.agent = agent; agent == nil {
				t.Skip("the agent has not started")
			}
			lines[i] = run.measure(t)
		})
	}
	agent = s.Agent(t)
	agent.IgnoreSpans() // Those of logins, pings and the like.
	agent.Tolerate(tolerated...)
}

// measure checks a row, and returns its line of the table.
func (r *run) measure(t *testing.T) string {
	var all tally
	line := fmt.Sprintf("| %s\t| %s\t|", r.runtime, r.name)
	for _, l := range loads {
		if l.late && r.lateRoute == "" {
			line += " \t|"
			continue
		}
		got := r.send(t, l)
		for k, c := range got.calls {
			// Those are the first on a TLS connection that is older than the agent.
			excused := min(c.made-c.seen, int(r.agent.Status(t).Losses.Requests["socket_unknown"]))
			// A short load may miss as many as a whole one, since a miss is likeliest on a connection's first call.
			if c.made-c.linked-excused > l.all/1000 && !kind(k).in(r.unlinked) {
				t.Errorf("%s: only %d of %d %v calls have their parent; %d have no span", l.name, c.linked, c.made, kind(k), c.made-c.seen)
			}
		}
		line += fmt.Sprintf(" %s\t|", got.linked())
		all.requests, all.declared, all.wrong = all.requests+got.requests, all.declared+got.declared, all.wrong+got.wrong
	}
	// A router in Go may have given its match to the next request by the time that the response leaves.
	if all.declared*100 < all.requests*99 && !r.guessed {
		t.Errorf("only %d of %d requests have the declared route", all.declared, all.requests)
	}
	if t.Failed() {
		t.Logf("status: %+v", r.agent.Attached(t, r.service, ""))
	}
	route := "guessed"
	if all.declared > 0 {
		route = fmt.Sprintf("`%s`, %s", r.route, percent(all.declared, all.requests))
	}
	service := "`" + r.service + "`"
	if r.named {
		service = "`OTEL_SERVICE_NAME`"
	}
	return line + fmt.Sprintf(" %d\t| %s\t| %s\t|\n", all.wrong, route, service)
}

func printTable(t *testing.T, lines []string) {
	head := "| Runtime\t| Application\t|"
	for _, l := range loads {
		head += " " + l.name + "\t|"
	}
	head += " Wrong\t| Route\t| Service\t|\n"
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 1, ' ', 0)
	fmt.Fprint(table, head, strings.Repeat("| ---\t", strings.Count(head, "\t")), "|\n", strings.Join(lines, ""))
	h.Check(t, table.Flush())
	t.Log("\n" + text.String())
}
