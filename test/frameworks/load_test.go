package frameworks

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	marks = 16
	// From firstSlowID on, a query takes 50 ms.
	firstSlowID = 1_000_000
)

var users = strings.Fields("ann bob carol dave erin frank grace heidi ivan judy mark nina oscar peggy rupert sybil trent uma victor walter")

// kind is that of a call.
type kind int

const (
	httpCall kind = iota
	sqlCall
	redisCall
	kinds
)

func (k kind) String() string { return [...]string{"HTTP", "SQL", "Redis"}[k] }

func (k kind) in(list []kind) bool { return slices.Contains(list, k) }

// load is a column of the table. It has few requests, or all in the slow tests.
type load struct {
	name               string
	inFlight, few, all int
	slow, late         bool
}

var loads = []load{
	{name: "16 in flight", inFlight: 16, few: 128, all: 2000},
	{name: "256 in flight", inFlight: 256, few: 512, all: 2000},
	{name: "Pool exhausted", inFlight: 32, few: 48, all: 200, slow: true},
	{name: "After the response", inFlight: 16, few: 128, all: 1000, late: true},
}

// run is a row whose application is running.
type run struct {
	row
	load   func(t *testing.T, inFlight, n int, request func(i int) h.Request) []h.Call
	agent  *h.Agent
	lastID int
}

// warmUp fills the pools. Its requests have one mark, so the statements of the others are first seen by the agent.
func (r *run) warmUp(t *testing.T) {
	r.request(t, 16, 64, func(i int) string { return fmt.Sprintf("/users/%s/orders/%d", users[0], i*marks) })
	r.lastID = 64 * marks
}

// request gives every other request a traceparent, and in gRPC all, whose spans show no path.
func (r *run) request(t *testing.T, inFlight, n int, path func(i int) string) []h.Call {
	calls := r.load(t, inFlight, n, func(i int) h.Request {
		request := h.Request{Path: path(i)}
		if i%2 == 0 || r.rpc {
			request.Caller = h.NewCaller()
		}
		return request
	})
	for _, call := range calls {
		if call.Status != 200 {
			t.Fatalf("%s was answered with %d %.500q", call.Path, call.Status, call.Answer)
		}
	}
	return calls
}

// tally counts what became of a load.
type tally struct {
	calls                     [kinds]struct{ made, seen, linked int }
	requests, declared, wrong int
}

func percent(part, whole int) string {
	return fmt.Sprintf("%g%%", math.Floor(10_000*float64(part)/float64(whole))/100)
}

// linked gives one share if all kinds of call have it.
func (c *tally) linked() string {
	var shares, named []string
	for k, calls := range c.calls {
		if calls.made > 0 {
			shares = append(shares, percent(calls.linked, calls.made))
			named = append(named, fmt.Sprint(kind(k), " ", shares[len(shares)-1]))
		}
	}
	if len(slices.Compact(shares)) == 1 {
		return shares[0]
	}
	return strings.Join(named, ", ")
}

func (c *tally) fault(t *testing.T, format string, args ...any) {
	t.Helper()
	if c.wrong++; c.wrong <= 3 {
		t.Errorf(format, args...)
	}
}

// order is a request that has been served.
type order struct {
	*h.Span
	id int
	// has says which of its calls have been found under it.
	has [kinds]bool
}

// send makes the requests of a load, and compares their spans with the truth.
func (r *run) send(t *testing.T, l load) *tally {
	n, first, page, route := l.few, r.lastID+1, "orders", r.route
	if h.Slow {
		n = l.all
	}
	if r.lastID += n; l.slow {
		first += firstSlowID
	}
	if l.late {
		page, route = "receipts", r.lateRoute
	}
	got, orders := &tally{requests: n}, map[h.Context]*order{}
	path := func(i int) string { return fmt.Sprintf("/users/%s/%s/%d", users[i%len(users)], page, first+i) }
	calls := r.request(t, l.inFlight, n, path)
	for i, server := range r.servers(t, calls) {
		call := calls[i]
		orders[h.Context{Trace: server.Trace, Span: server.Span}] = &order{Span: server, id: first + i}
		if server.Parent != call.Caller.Span || server.Parent != "" && server.Trace != call.Caller.Trace {
			got.fault(t, "wrong parent: %v\n  was called by %v", server, call.Caller)
		}
		switch {
		case r.rpc && server.Path == route:
			got.declared++
		case server.Attrs["underspan.route.source"] != "declared":
		case server.Attrs["http.route"] == route:
			got.declared++
		default:
			got.fault(t, "wrong route: %v\n  has declared %s", server, route)
		}
	}
	for k := range kinds {
		if !k.in(r.without) {
			got.calls[k].made = n
		}
	}
	r.collect(t, got, orders)
	return got
}

// servers returns the span of each call.
func (r *run) servers(t *testing.T, calls []h.Call) []*h.Span {
	spans, byCaller := make([]*h.Span, len(calls)), map[string]*h.Span{}
	for i, call := range calls {
		h.Eventually(t, func() error {
			if r.rpc {
				for s := r.agent.TakeAny(r.service, "server"); s != nil; s = r.agent.TakeAny(r.service, "server") {
					byCaller[s.Parent] = s
				}
				spans[i] = byCaller[call.Caller.Span]
			} else {
				spans[i] = r.agent.Take(h.Key{Service: r.service, Kind: "server", Path: call.Path})
			}
			if spans[i] == nil {
				return fmt.Errorf("%s has no span; %+v", call.Path, r.agent.Status(t).Losses)
			}
			return nil
		})
	}
	return spans
}

// collect takes the spans of calls until all have come, or none has for a while.
func (r *run) collect(t *testing.T, got *tally, orders map[h.Context]*order) {
	missing := func() bool {
		return slices.ContainsFunc(got.calls[:], func(c struct{ made, seen, linked int }) bool { return c.seen < c.made })
	}
	for last := time.Now(); missing() && time.Since(last) < h.Patience/6; time.Sleep(10 * time.Millisecond) {
		for _, o := range orders {
			key := h.Key{Service: r.service, Kind: "client", Path: fmt.Sprint("/stock/", o.id)}
			for call := r.agent.Take(key); call != nil; call = r.agent.Take(key) {
				got.add(t, httpCall, call, orders, func(parent *order) bool { return parent == o })
				last = time.Now()
			}
		}
		key := h.Key{Service: r.service, Kind: "client"}
		for call := r.agent.Take(key); call != nil; call = r.agent.Take(key) {
			if k, mark, ok := markOf(call); ok {
				got.add(t, k, call, orders, func(parent *order) bool { return mark < 0 || parent.id%marks == mark })
				last = time.Now()
			}
		}
	}
}

func (c *tally) add(t *testing.T, k kind, call *h.Span, orders map[h.Context]*order, fits func(*order) bool) {
	c.calls[k].seen++
	switch parent := orders[h.Context{Trace: call.Trace, Span: call.Parent}]; {
	case call.Parent == "":
	case parent == nil:
		c.fault(t, "wrong parent: %v %q\n  is under no request of this load", call, call.Attrs["db.query.text"])
	case !fits(parent) || parent.has[k] || call.Start.Before(parent.Start):
		c.fault(t, "wrong parent: %v %q\n  was not made for %v", call, call.Attrs["db.query.text"], parent.Span)
	default:
		parent.has[k] = true
		c.calls[k].linked++
	}
}

var sqlMark = regexp.MustCompile(`\bmark_(\d+)`)

// markOf fails for a call that a client makes of its own accord. The mark is -1 if the agent does not have the statement.
func markOf(call *h.Span) (k kind, mark int, ok bool) {
	text := call.Attrs["db.query.text"]
	switch operation := call.Attrs["db.operation.name"]; {
	case call.Attrs["db.system.name"] == "redis":
		return redisCall, strings.Count(text, "?") - 1, operation == "EXISTS"
	case operation == "PREPARE" || operation == "CLOSE":
		return 0, 0, false
	}
	match := sqlMark.FindStringSubmatch(text)
	if match == nil {
		return sqlCall, -1, call.Attrs["underspan.unknown"] == "statement"
	}
	mark, _ = strconv.Atoi(match[1]) // They are digits.
	return sqlCall, mark, true
}
