package frameworks

import (
	"fmt"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const npmInstall = "npm ci --no-audit --no-fund --ignore-scripts"

func init() {
	const route, late = "/users/:name/orders/:id", "/users/:name/receipts/:id"
	for _, r := range []struct {
		row
		script string
	}{
		{row{name: "Express 5, fetch, pg, ioredis", service: "node-shop", lateRoute: late, quick: true}, "index.cjs"},
		{row{name: "Express 4, callbacks", lateRoute: late}, "express4.cjs"},
		{row{name: "Fastify, undici", lateRoute: late}, "fastify.mjs"},
		{row{name: "NestJS"}, "nest.cjs"},
		{row{name: "grpc-js", rpc: true}, "grpc.cjs"},
	} {
		r.runtime, r.route = "Node", route
		named := r.nameIfNeeded()
		r.start = func(t *testing.T, s *stage) *h.Process {
			c := nodeCommand(t, r.script)
			c.Name = named
			return s.start(t, c)
		}
		addRows(r.row)
	}
	addRows(row{runtime: "Node", name: "Express 5, mysql2", service: "mysql", route: route, without: []kind{httpCall, redisCall}, start: func(t *testing.T, s *stage) *h.Process {
		database, c := h.Outside.MariaDB(t), nodeCommand(t, "mysql.cjs")
		database.Await(t)
		c.Env = []string{"DATABASE_URL=" + database.URL, fmt.Sprint("FIRST_SLOW_ID=", firstSlowID)}
		return s.start(t, c)
	}})
	addRows(row{runtime: "Node", name: "Next.js", service: "next-shop", route: "/users/[name]/orders/[id]", start: func(t *testing.T, s *stage) *h.Process {
		dir := installed(t, "next-shop", "next", npmInstall+"; node_modules/.bin/next build")
		return s.start(t, in(dir, h.Tool(t, "node"), "node_modules/.bin/next", "start", "-H", "127.0.0.1", "-p", "$PORT", "--keepAliveTimeout", "600000"))
	}})
}

func nodeCommand(t *testing.T, script string) h.Command {
	return in(installed(t, "node-shop", "node", npmInstall), h.Tool(t, "node"), script)
}

func TestExpressRoutesAreRebuilt(t *testing.T) {
	helper, err := filepath.Abs("../../internal/helpers/node/express.cjs")
	h.Check(t, err)
	c := nodeCommand(t, "mounts.cjs")
	c.Args = append(c.Args, helper)
	if p := h.Outside.Start(t, c); p.Wait(t) != 0 {
		t.Error(p.Stderr.String())
	}
}
