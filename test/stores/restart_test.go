package stores

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/stores/internal/plan"
)

// client is a driver with one connection, on which it keeps its statements.
type client struct {
	name, way, parameter string
	service              *h.Process
	pool                 plan.Pool
	// findable says that a first agent can have the text from the process.
	findable bool
}

// statement is one of several, each of which has a literal and a comment with the secret.
func (c client) statement(n int) step {
	sent := c.parameter
	if c.pool.Driver == "jdbc" {
		sent = "$1"
	}
	return query(c.way, n, "SELECT items", "SELECT name AS # FROM items WHERE name = "+c.parameter+" OR name = @ OR name = 'é'").
		with(want{"db.query.text": fmt.Sprintf("SELECT name AS m%d FROM items WHERE name = %s OR name = ? OR name = ?", n, sent)})
}

// run makes requests that each run these statements.
func (c client) run(t *testing.T, requests int, statements ...int) {
	t.Helper()
	var steps []step
	for _, n := range statements {
		steps = append(steps, c.statement(n))
	}
	load{service: c.service, pool: c.pool, steps: func(int) []step { return steps }}.send(t, 1, requests)
}

// spans runs statements once, and returns the span of each.
func (c client) spans(t *testing.T, agent *h.Agent, statements ...int) (spans []*h.Span) {
	t.Helper()
	// The agent's clock is not exactly this one.
	began := time.Now().Add(5 * time.Millisecond)
	time.Sleep(10 * time.Millisecond)
	c.run(t, 1, statements...)
	h.Eventually(t, func() error {
		for s := agent.TakeAny(c.service.Name, "client"); s != nil; s = agent.TakeAny(c.service.Name, "client") {
			if !isSetUp(s) && s.Start.After(began) {
				spans = append(spans, s)
			}
		}
		if len(spans) != len(statements) {
			return fmt.Errorf("%d statements have %d spans:%s\n%+v", len(statements), len(spans), describe(spans), agent.Status(t))
		}
		return nil
	})
	slices.SortFunc(spans, func(a, b *h.Span) int { return a.Start.Compare(b.Start) })
	return spans
}

// known runs statements once, and reports whether all have their text. Any other must be marked, and told from the rest.
func (c client) known(t *testing.T, agent *h.Agent, statements ...int) bool {
	t.Helper()
	unknown := map[string]int{}
	for i, s := range c.spans(t, agent, statements...) {
		n, id := statements[i], s.Attrs["underspan.statement.id"]
		if other, seen := unknown[id]; id != "" && (seen && other != n || s.Attrs["db.query.text"] != "" || s.Attrs["underspan.unknown"] != "statement") ||
			id == "" && !c.statement(n).want[0].fits(s) {
			t.Fatalf("statement %d has the span%s, with %v", n, describe([]*h.Span{s}), s.Attrs)
		} else if id != "" {
			unknown[id] = n
		}
	}
	return len(unknown) == 0
}

func TestStatementsKeepTheirText(t *testing.T) {
	h.Long(t)
	w := newWorld(t)
	// One is warm before any agent. The other connects under the first.
	var warm, later []client
	add := func(name, driver, address, way, parameter string, findable bool, start func(name string) *h.Process) {
		for i, clients := range []*[]client{&warm, &later} {
			name := name + []string{"-warm", "-later"}[i]
			*clients = append(*clients, client{name, way, parameter, start(name), plan.Pool{Driver: driver, Address: address, Size: 1}, findable})
		}
	}
	golang := func(name string) *h.Process { return w.startGo(t, name) }
	postgres := w.postgresURL("sslmode=disable")
	add("pgx", "pgx", postgres, "", "$1", true, golang)
	add("asyncpg", "asyncpg", postgres, "", "$1", true, func(name string) *h.Process {
		return w.fence.Start(t, h.Command{Name: name, Args: []string{h.Tool(t, h.Python), "testdata/tasks.py", "asyncio"}}).Ready(t)
	})
	const driver = "/usr/share/java/postgresql.jar"
	if _, err := os.Stat(driver); err != nil {
		h.Missing(t, "libpostgresql-jdbc-java")
	}
	classes := t.TempDir()
	h.Outside.Run(t, h.Tool(t, "javac"), "-d", classes, "testdata/Statements.java")
	// By default it uses TLS.
	add("jdbc", "jdbc", fmt.Sprintf("jdbc:postgresql://%s/shop?user=app&password=%s", w.postgres.Addr, secret), "", "?", true, func(name string) *h.Process {
		args := []string{h.Tool(t, "java"), "-Dsun.net.httpserver.nodelay=true", "-cp", classes + ":" + driver, "Statements"}
		return w.fence.Start(t, h.Command{Name: name, Args: args}).Ready(t)
	})
	add("mysql", "mysql", w.mysqlDSN(""), "kept", "?", false, golang)
	for _, c := range warm {
		c.run(t, 200, 1, 2)
	}
	// JDBC names a statement at its fifth run.
	const runs = 6
	each := func(t *testing.T, clients []client, f func(*testing.T, client)) {
		for _, c := range clients {
			t.Run(c.name, func(t *testing.T) { f(t, c) })
		}
	}
	start := func(t *testing.T) *h.Agent {
		agent := w.fence.Agent(t)
		agent.Tolerate("statement_unknown")
		agent.IgnoreSpans()
		return agent
	}
	found := func(t *testing.T, agent *h.Agent, c client, statements ...int) {
		if c.findable {
			h.Eventually(t, func() error {
				if !c.known(t, agent, statements...) {
					return fmt.Errorf("the text of %v is not found", statements)
				}
				return nil
			})
		} else if c.known(t, agent, statements...) || agent.Status(t).Losses.Faults["statement_unknown"] == 0 {
			t.Error("nothing is counted as unknown")
		}
	}
	kept := func(t *testing.T, agent *h.Agent) {
		each(t, later, func(t *testing.T, c client) {
			for i, s := range c.spans(t, agent, 2, 1) {
				if !c.statement(2 - i).want[0].fits(s) || s.Attrs["db.namespace"] != "shop" && s.Attrs["db.system.name"] != "mariadb" {
					t.Errorf("statement %d has the span%s", 2-i, describe([]*h.Span{s}))
				}
			}
		})
		each(t, warm, func(t *testing.T, c client) {
			if c.known(t, agent, 1, 2) != c.findable {
				t.Error("what the first agent found is not kept")
			}
		})
	}

	t.Run("first install", func(t *testing.T) {
		agent := start(t)
		each(t, later, func(t *testing.T, c client) {
			if c.run(t, runs, 1, 2); !c.known(t, agent, 1, 2) {
				t.Error("a statement that was seen is unknown")
			}
		})
		each(t, warm, func(t *testing.T, c client) { found(t, agent, c, 1, 2, 1) })
		agent.Kill()
	})
	t.Run("after a kill", func(t *testing.T) { kept(t, start(t)) })
	for _, c := range later {
		c.run(t, runs, 3)
	}
	t.Run("after a restart", func(t *testing.T) {
		agent := start(t)
		kept(t, agent)
		each(t, later, func(t *testing.T, c client) { found(t, agent, c, 3) })
	})

	files, _ := filepath.Glob("/run/underspan/statements-*/current")
	stored := ""
	for _, file := range files {
		data, _ := os.ReadFile(file) // Another test's may have gone.
		stored += string(data)
	}
	if !strings.Contains(stored, "AS m2 FROM items") || strings.Contains(stored, secret) {
		t.Errorf("%q lack the statements, or hold the secret", files)
	}
}
