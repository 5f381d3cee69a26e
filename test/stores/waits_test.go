package stores

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// stall is how long a server keeps its client waiting.
const stall = 300 * time.Millisecond

// testWaits holds a server up, and finds that time in a span of the client's.
func (w *world) testWaits(t *testing.T) {
	postgres := w.postgresURL("sslmode=disable&application_name=waits")
	h.Outside.Run(t, postgresBin+"psql", "-c", "CREATE TABLE locked (name text)", postgres)
	selected := func(text string) func(int) []step { return only(one("", nil, text, secret)) }
	plain := only(one("", nil, "SELECT 1"))
	mysql := w.mysqlDSN("timeout=1m")
	for _, c := range []struct {
		namedLoad
		span string
		hold func(*testing.T) (awaitClient, release func())
	}{
		{row("PostgreSQL's login", w.golang, "pgx", w.postgresURL("sslmode=require&application_name=waits"), plain, nil), "CONNECT", w.postgres.freeze},
		{row("MariaDB's greeting", w.golang, "mysql", mysql, plain, nil), "CONNECT", w.mariadb.freeze},
		{row("Redis's login", w.golang, "go-redis", w.redisURL("client_name=waits"), exists(""), nil), "HELLO", w.redis.freeze},
		{row("a prepare with a Sync", w.golang, "pgx", postgres, selected("SELECT name FROM locked WHERE name = $1"), nil), "PREPARE", w.lockTable},
		{row("a prepare with a Flush", w.asyncio, "asyncpg", postgres, selected("SELECT name FROM locked WHERE name = $1"), nil), "PREPARE", w.lockTable},
		{row("MariaDB's prepare", w.golang, "mysql", mysql, selected("SELECT ?"), nil), "PREPARE", w.mariadb.freeze},
	} {
		t.Run(c.name, func(t *testing.T) {
			awaitClient, release := c.hold(t)
			var calls []h.Call
			done := make(chan struct{})
			go func() {
				defer close(done)
				calls, _ = c.send(t, 1, 1)
			}()
			awaitClient()
			time.Sleep(stall)
			release()
			if <-done; t.Failed() {
				return
			}
			server := w.agent.Expect(t, calls[0].Caller, h.Server(c.service.Name, "/plan", 200).Method("POST").Common())
			spans := w.takeCalls(c.service.Name)
			// A server is frozen a moment before its client starts.
			if !slices.ContainsFunc(spans, func(s *h.Span) bool {
				return s.Name == c.span && !s.Failed && s.End.Sub(s.Start) > stall/2 && !s.Start.Before(server.Start)
			}) {
				t.Errorf("no %s holds the wait of %v:%s", c.span, server, describe(spans))
			}
		})
	}

	t.Run("pgbench", func(t *testing.T) {
		awaitClient, release := w.lockTable(t)
		bench := w.fence.Start(t, h.Command{Name: "locked", Args: []string{"/bin/sh", "-c", `read -r go; echo 'TABLE locked' | "$@"; read -r go`, "sh",
			postgresBin + "pgbench", "-n", "-M", "prepared", "-t", "1", "-f", "-", postgres}})
		w.agent.Attached(t, "locked", "")
		fmt.Fprint(bench.Stdin, "\n\n")
		awaitClient()
		time.Sleep(stall)
		release()
		bench.Wait(t)
		var prepare *h.Span
		for s := (&h.Span{}); s.Name != "TABLE locked"; {
			if s = w.agent.Await(t, h.Key{Service: "locked", Kind: "client"}); s.Name == "PREPARE" {
				prepare = s
			}
		}
		w.takeCalls("locked")
		if prepare == nil || prepare.End.Sub(prepare.Start) < stall || prepare.Attrs["db.collection.name"] != "locked" {
			t.Errorf("the prepare's span is %v", prepare)
		}
	})
}

// takeCalls claims the client spans of a service that have arrived.
func (w *world) takeCalls(service string) (spans []*h.Span) {
	for s := w.agent.TakeAny(service, "client"); s != nil; s = w.agent.TakeAny(service, "client") {
		spans = append(spans, s)
	}
	return spans
}

func (s *server) freeze(t *testing.T) (awaitClient, release func()) {
	s.Freeze(t)
	return func() {}, func() { s.Signal(t, syscall.SIGCONT) }
}

func (w *world) lockTable(t *testing.T) (awaitClient, release func()) {
	address := w.postgresURL("sslmode=disable")
	holder := h.Outside.Start(t, h.Command{Args: []string{postgresBin + "psql", address}})
	fmt.Fprintln(holder.Stdin, "BEGIN; LOCK locked;")
	awaitLock := func(granted bool) {
		h.Eventually(t, func() error {
			query := fmt.Sprint("SELECT mode FROM pg_locks WHERE relation = 'locked'::regclass AND granted = ", granted)
			if !strings.Contains(h.Outside.Run(t, postgresBin+"psql", "-Atc", query, address), "Lock") {
				return errors.New("there is no such lock")
			}
			return nil
		})
	}
	awaitLock(true)
	return func() { awaitLock(false) }, func() {
		holder.Stdin.Close()
		holder.Wait(t)
	}
}
