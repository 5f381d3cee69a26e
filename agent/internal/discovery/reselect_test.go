package discovery

import (
	"slices"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/internal/event"
)

func TestReselectAddsAndDrops(t *testing.T) {
	socket, ports := listen(t)
	shop, server := family(t, copyOfShell(t, "shop")), family(t, "/bin/sh", socket)
	both := slices.Concat(shop, server)
	r := newRig(t, Selection{Ports: ports}, both...).run(t)
	reselect := func(s Selection) error {
		s.Fence = r.kernel.Fence
		return r.Reselect(t.Context(), s)
	}
	for _, step := range []struct {
		selection Selection
		want      []uint32
	}{
		{Selection{Ports: ports, Exes: []string{"shop"}}, both},
		{Selection{PIDs: shop[1:2]}, shop[1:]},
		{Selection{Everything: true}, both},
		{Selection{Ports: ports}, server},
	} {
		agenttest.Must(t, reselect(step.selection))
		agenttest.Eventually(t, "the selection is followed", func() bool { return r.traces(step.want...) })
		for _, pid := range both {
			if _, named := r.names.Load(pid); named != slices.Contains(step.want, pid) {
				t.Errorf("%+v: the observer's knowing process %d is %v", step.selection, pid, named)
			}
		}
	}

	if reselect(Selection{PIDs: []uint32{gone}}) == nil || reselect(Selection{Ports: []uint16{1, 2, 3}}) == nil {
		t.Error("a missing process, or ports that the kernel refuses, are accepted")
	}
	// These were written before the processes were dropped.
	r.Handle(&event.Event{Kind: event.Fork, PID: shop[1], Parent: shop[0], Time: clock.Boot()})
	r.Handle(&event.Event{Kind: event.Exec, PID: shop[2], Selected: true, Time: clock.Boot()})
	agenttest.Eventually(t, "late events select nothing", func() bool { return r.traces(server...) })
}
