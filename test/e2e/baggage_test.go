package e2e

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// baggageOf returns a baggage of exactly this many bytes, of which no two parts are alike.
func baggageOf(size int) string {
	var text strings.Builder
	for i := 0; text.Len() < size-40; i++ {
		fmt.Fprintf(&text, "k%d=%x,", i, uint64(i+1)*0x9e3779b97f4a7c15)
	}
	return text.String() + "z=" + strings.Repeat("z", size-text.Len()-2)
}

// The relays read and write both versions of HTTP. Each request is sent twice, as in HTTP/2 it may then be an index.
func TestLongBaggageCrossesIfAskedFor(t *testing.T) {
	h.Long(t)
	t.Parallel()
	for _, limit := range []int{3000, 8192} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			fence := h.NewFence(t)
			agent := fence.Agent(t, append([]string{"--max-baggage", fmt.Sprint(limit)}, allPropagators...)...)
			agent.Tolerate("carried_cut")
			agent.IgnoreSpans()
			last := fence.Relay(t, "go", "last", h.GRPC, mirror(t, h.HTTP))
			state := list(5, strings.Repeat("x", 95))
			for _, scheme := range []h.Scheme{h.HTTP, h.H2C} {
				first := fence.Relay(t, "go", "first-"+string(scheme), scheme, last.Target())
				agent.Attached(t, first.Name, "go")
				for _, size := range []int{100, 1024, 1025, 1500, 2047, 2048, 3000, 3001, 4096, 6000, 8191, 8192, 8193, 9000} {
					sent := baggageOf(size)
					want := sent
					if size > limit {
						want = sent[:strings.LastIndexByte(sent[:limit+1], ',')]
					}
					c := formatCase{[]string{someParent, "tracestate: " + state, "baggage: " + sent}, someTrace, "1", state, want}
					for range 2 {
						c.check(t, reflected(t, first.Target(), "/relay/relay/baggage", c.lines...), true)
					}
				}
			}
		})
	}
}
