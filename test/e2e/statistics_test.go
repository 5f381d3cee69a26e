package e2e

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	connectTime     = "underspan.tcp.connect_time_us"
	roundTrip       = "underspan.tcp.min_rtt_us"
	retransmissions = "underspan.tcp.retransmissions"
	firstByte       = "underspan.first_byte_us"
	cpuTime         = "underspan.thread.cpu_time_us"
	cpuWait         = "underspan.thread.cpu_wait_us"
)

func statistic(t *testing.T, s *h.Span, key string) int {
	t.Helper()
	value, err := strconv.Atoi(s.Attrs[key])
	if err != nil {
		t.Fatalf("%v has no %s", s, key)
	}
	return value
}

func TestDroppedPacketsShowAsRetransmissions(t *testing.T) {
	h.Long(t)
	t.Parallel()
	nft := h.Tool(t, "nft")
	near, far := h.TwoHosts(t)
	front := near.Program(t, "front", h.Bin("service"), far.Backend(t).Addr)
	agent := near.Agent(t)
	claim := func(call h.Call, path string) *h.Span {
		return agent.Expect(t, call.Caller, relayed("front", "relay", path, "go_context")).Children[0]
	}

	first := claim(front.Do(t, h.Traced("/relay/status/200/first")), "/status/200/first")
	if statistic(t, first, connectTime) <= 0 || statistic(t, first, roundTrip) <= 0 {
		t.Errorf("the first call has %v", first.Attrs)
	}

	far.Unfenced().Run(t, nft, "add table ip loss; add chain ip loss in { type filter hook prerouting priority 0; }; "+
		"add rule ip loss in tcp flags & psh == psh counter drop")
	conn, done := front.Connect(t), make(chan error, 1)
	var call h.Call
	go func() {
		var err error
		call, err = conn.Try(h.Traced("/relay/status/200/slow"), 2*h.Patience)
		done <- err
	}()
	dropped := 0
	h.Eventually(t, func() error {
		count := regexp.MustCompile(`packets (\d+)`).FindStringSubmatch(far.Unfenced().Run(t, nft, "list table ip loss"))
		if dropped, _ = strconv.Atoi(count[1]); dropped < 3 {
			return errors.New("too few packets were dropped")
		}
		return nil
	})
	far.Unfenced().Run(t, nft, "delete table ip loss")
	h.Check(t, <-done)

	slow := claim(call, "/status/200/slow")
	if got := statistic(t, slow, retransmissions); got < dropped {
		t.Errorf("the slow call has %d retransmissions, after %d packets were dropped", got, dropped)
	}
	if took := slow.End.Sub(slow.Start); took < 200*time.Millisecond || statistic(t, slow, firstByte) < 200_000 {
		t.Errorf("the slow call took %v, and has %v", took, slow.Attrs)
	}
	later := claim(front.Do(t, h.Traced("/relay/status/200/later")), "/status/200/later")
	if later.Attrs[retransmissions] != "" || later.Attrs[connectTime] != "" {
		t.Errorf("a later call on the connection has %v", later.Attrs)
	}
}

// It runs alone, as it compares times.
func TestThreadTimesAgreeWithProc(t *testing.T) {
	fence := h.NewFence(t)
	service := fence.Start(t, h.Command{Name: "timed", Args: []string{h.Tool(t, h.Python), "-S", h.Bin("timed.py")}}).Ready(t)
	agent := fence.Agent(t)
	// The script looks at /proc inside the span, so its figures are a floor. The ceiling is what they leave.
	const tick = 10_000
	for _, path := range []string{"/spin", "/sleep", "/compete"} {
		call := service.Do(t, h.Traced("%s", path))
		var ran, waited int
		_, err := fmt.Sscan(string(call.Answer), &ran, &waited)
		h.Check(t, err)
		s := agent.Expect(t, call.Caller, h.Server("timed", path, 200))
		asleep := 50_000
		if path == "/sleep" {
			asleep += 100_000
		}
		awake := int(s.End.Sub(s.Start).Microseconds()) - asleep + tick
		cpu, wait := statistic(t, s, cpuTime), statistic(t, s, cpuWait)
		if cpu < ran-tick || wait < waited-tick || cpu+wait > awake || path == "/compete" && wait < tick {
			t.Errorf("%s ran for %d µs and waited for %d, of at most %d, but its span says %d and %d", path, ran, waited, awake, cpu, wait)
		}
		if first := statistic(t, s, firstByte); first < 100_000 || first > awake+asleep-50_000 {
			t.Errorf("%s: the first byte came after %d µs: %v", path, first, s)
		}
	}
}
