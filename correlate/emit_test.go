package correlate

import (
	"encoding/binary"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// The processes of a node. Any other is made up when it is asked for.
const (
	plainPID = iota + 1
	suspectPID
	otherPID
)

// node is a Correlator with hooks, and a clock that only the test moves.
type node struct {
	*Correlator
	t   testing.TB
	now int64
	// unsampled applies to the requests that begin.
	unsampled bool
	ids       int
	// begun and counted are the requests that were sent, and those that reached the metrics.
	begun, counted int
	exported       []string
	left           []uint32
}

func newNode(t testing.TB, settings conf.Spans) *node {
	n := &node{t: t, now: second}
	resources := map[uint32]*span.Resource{
		plainPID: {Service: "plain", PID: plainPID}, otherPID: {Service: "other", PID: otherPID},
		suspectPID: {Service: "suspect", PID: suspectPID, MayHaveSDK: true},
	}
	trace := func(s *span.Span) {
		if s.Sampled {
			path := strings.TrimPrefix(values(*s, "url.path", "url.full", "rpc.method", "underspan.kept"), "http://shop")
			n.exported = append(n.exported, path)
		}
	}
	n.Correlator = New(func(pid uint32) *span.Resource {
		if r := resources[pid]; r != nil {
			return r
		}
		return &span.Resource{PID: pid}
	}, func(s *span.Span) {
		n.counted++
		trace(s)
	})
	n.SetHooks(Hooks{Trace: trace, Now: func() int64 { return n.now }, LeaveToSDK: func(pid uint32) error {
		n.left = append(n.left, pid)
		return nil
	}})
	n.Configure(settings)
	return n
}

// open is a request that has begun. Its zero value is no parent.
type open struct {
	n *node
	event.Context
	conn int
}

func (n *node) begin(pid uint32, role span.Kind, line string, parent open, source event.Source) open {
	n.ids++
	n.begun++
	n.now++
	o := open{n, event.Context{TraceID: parent.TraceID, Parent: parent.ID, Sampled: !n.unsampled, Source: source}, n.ids}
	binary.BigEndian.PutUint64(o.ID[:], uint64(n.ids))
	if parent.n == nil {
		copy(o.TraceID[:], o.ID[:])
	}
	if !strings.HasPrefix(line, "POST ") {
		line = "GET " + line
	}
	e := get(o.conn, 0, "")
	e.Data = []byte(line + " HTTP/1.1\r\nHost: shop\r\n\r\n")
	e.PID, e.Role, e.Context, e.Time = pid, role, o.Context, n.now
	n.Handle(&e)
	return o
}

func (n *node) serve(pid uint32, line string, caller open) open {
	return n.begin(pid, span.Server, line, caller, event.FromHeader)
}

func (n *node) call(pid uint32, line string, parent open) open {
	return n.begin(pid, span.Client, line, parent, event.FromThread)
}

func (n *node) ownCall(pid uint32, line string, parent open) open {
	return n.begin(pid, span.Client, line, parent, event.FromApplication)
}

func (o open) end(status int) {
	e := reply(o.conn, 0, status)
	e.Time = o.n.now
	o.n.Handle(&e)
}

// pass lets time go by with no event.
func (n *node) pass(d time.Duration) {
	n.Tick()
	n.now += int64(d)
	n.Tick()
}

// expect takes the spans that have been exported so far.
func (n *node) expect(want ...string) {
	n.t.Helper()
	if !slices.Equal(n.exported, want) {
		n.t.Errorf("exported %q, want %q", n.exported[:min(20, len(n.exported))], want)
	}
	n.exported = nil
}

// finish checks that each request was counted once, that nothing was still held, and that these are all the faults.
func (n *node) finish(faults map[string]uint64) {
	n.t.Helper()
	n.Close()
	n.expect()
	got := n.Losses().Faults
	maps.DeleteFunc(got, func(_ string, count uint64) bool { return count == 0 })
	if n.counted != n.begun || !maps.Equal(got, faults) {
		n.t.Errorf("counted %d of %d requests, with the faults %v; want %v", n.counted, n.begun, got, faults)
	}
}

func TestLinkedShare(t *testing.T) {
	n := newNode(t, conf.Spans{})
	request := n.serve(plainPID, "/", open{})
	n.call(plainPID, "/", request)
	n.call(plainPID, "/", open{})
	n.ownCall(plainPID, "/", request)
	n.unsampled = true
	n.call(plainPID, "/", request)
	n.call(otherPID, "POST /v1/traces", open{})
	n.call(otherPID, "/", open{})
	n.call(99, "/", request).end(200)

	// A process that has gone counts only in the total, once a cache has let go of it.
	n.Expire(n.now, always)
	runtime.GC()
	n.Expire(n.now, always)
	all, byPID := n.Traffic()
	want := map[uint32]report.Traffic{plainPID: {Parents: report.Parents{Calls: 3, Linked: 2}}, otherPID: {SDK: true}}
	if got := fmt.Sprint(all, byPID[plainPID].Parents, byPID[otherPID].Parents); got != "75% of 4 66.6% of 3 -" || !maps.Equal(byPID, want) {
		t.Errorf("got %s and %#v", got, byPID)
	}
}
