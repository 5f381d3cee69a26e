package correlate

import (
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

func TestKeepRulesJoinALateCallToItsRequest(t *testing.T) {
	for name, caller := range map[string]span.ID{"a root": {}, "a caller elsewhere": {1}} {
		t.Run(name, func(t *testing.T) {
			n := keeping(t, conf.Keep{Errors: true, SlowerThan: 10 * time.Second})
			for i, c := range []struct {
				answer, late int
				want         []string
			}{
				{500, 200, []string{"/early error", "/signup error", "/late error"}},
				{200, 500, []string{"/early error", "/signup error", "/late error"}},
				{200, 200, nil}, // The call is slow, but the request was not.
			} {
				from := open{}
				if caller != (span.ID{}) {
					from.n, from.ID, from.TraceID[0] = n, caller, byte(i+1)
				}
				request := n.serve(plainPID, "/signup", from)
				n.call(plainPID, "/early", request).end(200)
				request.end(c.answer)
				n.pass(span.LateWindow)
				n.Expire(n.now, always)
				call := n.call(plainPID, "/late", request)
				n.pass(30 * time.Second)
				n.Expire(n.now, always)
				call.end(c.late)
				n.expect(c.want...)
			}
			n.finish(nil)
		})
	}
}

func TestAnsweredRequestsMakeRoomForOpenOnes(t *testing.T) {
	n := keeping(t, conf.Keep{Errors: true, MaxMemory: 64 << 10})
	waiting := n.serve(plainPID, "/waiting", open{})
	n.call(plainPID, "/call", waiting).end(200)
	for range 1000 {
		request := n.serve(plainPID, "/fine", open{})
		request.end(200)
		n.pass(time.Millisecond)
		n.call(plainPID, "/late", request).end(200)
	}
	waiting.end(500)
	n.expect("/call error", "/waiting error")
	n.finish(nil)
}
