package stores

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/stores/internal/plan"
)

const (
	concurrency = 16
	// marks is how many kinds of request a load has. A request's mark shows in its calls, so their true parent is
	// known without the agent.
	marks = 23
)

// want describes a span by its "name" and attributes. "" stands for no such attribute.
type want map[string]string

func (w want) with(more want) want {
	all := maps.Clone(w)
	maps.Copy(all, more)
	return all
}

func (w want) fits(s *h.Span) bool {
	for key, value := range w {
		if key == "name" && s.Name != value || key != "name" && s.Attrs[key] != value {
			return false
		}
	}
	return s.Failed == (s.Attrs["error.type"] != "")
}

// step is one with the spans that it must have.
type step struct {
	plan.Step
	want []want
}

// load is a number of requests to a service.
type load struct {
	service *h.Process
	pool    plan.Pool
	steps   func(mark int) []step
	// common is wanted of every span.
	common want
	// rightOrNone lets a call start a trace of its own.
	rightOrNone bool
}

// send makes requests and checks that the driver saw the errors that are wanted of the spans.
func (l load) send(t *testing.T, inFlight, n int) (calls []h.Call, bytes int) {
	t.Helper()
	calls = l.service.Load(t, inFlight, n, func(i int) h.Request {
		request, p := h.Traced("/plan"), plan.Plan{Pool: l.pool}
		for _, s := range l.steps(i % marks) {
			p.Steps = append(p.Steps, s.Step)
		}
		request.Body, _ = json.Marshal(p) // It holds only strings and numbers.
		return request
	})
	for i, call := range calls {
		var outcome plan.Outcome
		err := json.Unmarshal(call.Answer, &outcome)
		failing := slices.DeleteFunc(slices.Clone(l.steps(i%marks)), func(s step) bool {
			return !slices.ContainsFunc(s.want, func(w want) bool { return w["db.response.status_code"] != "" })
		})
		if bytes += outcome.Bytes; err != nil || len(outcome.Errors) != len(failing) {
			t.Fatalf("%d steps should fail, but the answer is %d %.2000s", len(failing), call.Status, call.Answer)
		}
	}
	return calls, bytes
}

// isSetUp reports whether a driver makes such a call of its own accord, as it connects or prepares a statement.
func isSetUp(s *h.Span) bool {
	return !s.Failed && (s.Name == "CONNECT" || s.Name == "PREPARE") || s.Name == "CLOSE" || s.Name == "HELLO" || s.Name == "AUTH" || strings.HasPrefix(s.Name, "CLIENT ") ||
		s.Name == "SELECT" && s.Attrs["db.system.name"] == "redis" || s.Attrs["db.query.text"] == "SET AUTOCOMMIT = ?"
}

// collect claims the server spans of requests, and all client spans of the service by their parents. A call ends
// before its request does, so its span has arrived by then. Any that is late is found by the agent's last check.
func (w *world) collect(t *testing.T, service *h.Process, calls []h.Call) (servers []*h.Span, children map[h.Context][]*h.Span) {
	t.Helper()
	for _, call := range calls {
		servers = append(servers, w.agent.Expect(t, call.Caller, h.Server(service.Name, "/plan", 200).Method("POST").Common()))
	}
	children = map[h.Context][]*h.Span{}
	for _, s := range w.takeCalls(service.Name) {
		var parent h.Context
		if s.Parent != "" {
			parent = h.Context{Trace: s.Trace, Span: s.Parent}
		}
		if !isSetUp(s) {
			children[parent] = append(children[parent], s)
		}
	}
	return servers, children
}

// warmUp repeats a request, one at a time, until all of its calls have spans with a parent. That waits out the probes
// that are attached on demand, and the pause that proves the position of an old connection.
func (w *world) warmUp(t *testing.T, l load) {
	t.Helper()
	wanted := len(together("", l.steps(0)...).want)
	h.Eventually(t, func() error {
		calls, _ := l.send(t, 1, 1)
		servers, children := w.collect(t, l.service, calls)
		got := len(children[servers[0].Context])
		for end := time.Now().Add(2 * time.Second); got < wanted && time.Now().Before(end); time.Sleep(20 * time.Millisecond) {
			_, children = w.collect(t, l.service, nil)
			got += len(children[servers[0].Context])
		}
		if got < wanted {
			return fmt.Errorf("the request has %d of its %d calls", got, wanted)
		}
		return nil
	})
}

// check makes requests, and checks that each has just the calls that it made. It returns the size of their results.
func (w *world) check(t *testing.T, l load, n int) int {
	t.Helper()
	calls, bytes := l.send(t, min(n, concurrency), n)
	servers, children := w.collect(t, l.service, calls)
	claim := func(parent h.Context, wanted want) bool {
		i := slices.IndexFunc(children[parent], wanted.fits)
		if i >= 0 {
			children[parent] = slices.Delete(children[parent], i, i+1)
		}
		return i >= 0
	}
	total, linked := 0, 0
	for i, server := range servers {
		for _, s := range children[server.Context] {
			if s.Start.Before(server.Start) || s.End.After(server.End) {
				t.Fatalf("%v does not lie within its parent, %v", s, server)
			}
		}
		for _, s := range l.steps(i % marks) {
			for _, wanted := range s.want {
				wanted = want{"error.type": ""}.with(l.common).with(wanted)
				if total++; claim(server.Context, wanted) {
					linked++
				} else if !l.rightOrNone || !claim(h.Context{}, wanted) {
					t.Fatalf("request %d lacks the call %q\nthose with no parent:%s\nits others:%s",
						i, wanted, describe(children[h.Context{}]), describe(children[server.Context]))
				}
			}
		}
	}
	if left := slices.Concat(slices.Collect(maps.Values(children))...); len(left) > 0 {
		t.Fatalf("%d spans are of no call, or have a wrong parent:%s", len(left), describe(left))
	}
	t.Logf("%d of %d calls have a parent", linked, total)
	return bytes
}

func describe(spans []*h.Span) (text string) {
	for _, s := range spans[:min(len(spans), 12)] {
		text += fmt.Sprintf("\n  %q", s.Name)
		for _, key := range slices.Sorted(maps.Keys(s.Attrs)) {
			if strings.HasPrefix(key, "db.") || strings.HasPrefix(key, "server.") || key == "error.type" {
				text += fmt.Sprintf(" %s=%q", key, s.Attrs[key])
			}
		}
	}
	return text
}
