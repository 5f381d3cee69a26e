package correlate

import (
	"slices"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
)

func keeping(t testing.TB, rules conf.Keep) *node {
	n := newNode(t, conf.Spans{Keep: rules})
	n.unsampled = true
	return n
}

// take serves a request that has no caller.
func (n *node) take(path string, d time.Duration, status int) {
	request := n.serve(plainPID, path, open{})
	n.now += int64(d)
	request.end(status)
}

func TestNothingIsKeptByDefault(t *testing.T) {
	n := keeping(t, conf.Keep{})
	n.take("/", time.Hour, 500)
	n.finish(nil)
}

func TestAFailureKeepsItsTrace(t *testing.T) {
	n := keeping(t, conf.Keep{Errors: true})
	for _, status := range []int{200, 503} {
		front := n.serve(plainPID, "/front", open{})
		n.call(plainPID, "/earlier", front).end(200)
		n.ownCall(suspectPID, "/own", front).end(500)
		call := n.call(plainPID, "/call", front)
		n.take("/unrelated", time.Hour, 200)
		n.serve(otherPID, "/back", call).end(status)
		call.end(200)
		front.end(200)
	}
	n.expect("/earlier error", "/back error", "/call error", "/front error")

	n.unsampled = false
	n.take("/sampled", 0, 500)
	n.expect("/sampled")
	n.pass(time.Hour)
	if n.Expire(n.now, always); n.tail.Bytes() != 0 {
		t.Errorf("still holds %d bytes", n.tail.Bytes())
	}
	n.finish(nil)
}

func TestKeepRulesRespectAnSDK(t *testing.T) {
	n := keeping(t, conf.Keep{Errors: true})
	n.serve(suspectPID, "/before", open{}).end(500)
	n.call(suspectPID, "POST /v1/traces", open{}).end(500)
	n.serve(suspectPID, "/after", open{}).end(500)
	n.finish(nil)
}

func TestSlowRequestsAreKept(t *testing.T) {
	n := keeping(t, conf.Keep{SlowerThan: 10 * time.Second, SlowFactor: 3})
	n.take("/new", 10*time.Second, 500)
	n.take("/new", 11*time.Second, 200)
	n.expect("/new slow")

	n.unsampled = false
	for i := range 3000 {
		n.take("/fast", time.Duration(1+i%10)*time.Millisecond, 200)
		n.take("/report", time.Second, 200)
	}
	n.unsampled, n.exported = true, nil
	n.take("/fast", 25*time.Millisecond, 200)
	n.take("/report", 2*time.Second, 200)
	n.expect()
	n.take("/fast", 40*time.Millisecond, 200)
	n.expect("/fast slow")

	// What lasts becomes usual.
	for range 200 {
		n.take("/fast", time.Second, 200)
	}
	n.exported = nil
	n.take("/fast", time.Second, 200)
	n.finish(nil)
}

func TestKeepingIsBoundedInRate(t *testing.T) {
	n := keeping(t, conf.Keep{Errors: true, MaxPerSecond: 5})
	for range 2 {
		for range 100 {
			request := n.serve(plainPID, "/a", open{})
			n.call(plainPID, "/b", request).end(500)
			request.end(500)
		}
		n.expect(slices.Repeat([]string{"/b error", "/a error"}, 5)...)
		n.pass(time.Hour)
	}
	n.finish(map[string]uint64{"keep_over_rate": 190})
}

func TestALongTraceKeepsItsRequest(t *testing.T) {
	n := keeping(t, conf.Keep{Errors: true})
	request := n.serve(plainPID, "/a", open{})
	for range 1000 {
		n.call(plainPID, "/b", request).end(200)
	}
	request.end(500)
	n.expect(append(slices.Repeat([]string{"/b error"}, 256), "/a error")...)
	n.finish(map[string]uint64{"keep_trace_too_long": 744})
}

func TestKeepingIsBoundedInMemory(t *testing.T) {
	const room = 64 << 10
	n := keeping(t, conf.Keep{Errors: true, MaxMemory: room})
	waiting := n.serve(plainPID, "/waiting", open{})
	n.call(plainPID, "/call", waiting).end(200)
	// Requests of callers elsewhere that went well make room first.
	for i := range 1000 {
		caller := open{n: n}
		caller.TraceID[0], caller.TraceID[1], caller.ID[0] = byte(i), byte(i>>8), 1
		n.serve(plainPID, "/fine", caller).end(200)
	}
	waiting.end(500)
	n.expect("/call error", "/waiting error")
	n.finish(nil)

	for range 1000 {
		n.call(plainPID, "/call", n.serve(plainPID, "/open", open{})).end(200)
	}
	if evicted := n.Losses().Faults["keep_memory_full"]; n.tail.Bytes() > room || evicted < 900 || evicted >= 1000 {
		t.Errorf("holds %d bytes, after %d evictions", n.tail.Bytes(), evicted)
	}
}
