package probes

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/probes/internal/bpf"
)

// hookGrace is how long a hook that is running may take to finish.
const hookGrace = 20 * time.Millisecond

// live mirrors what the agent can change in the kernel while the programs run.
type live struct {
	mu     sync.Mutex
	policy bpf.UsPolicy
	ports  []uint16
	// on is set between start and Stop.
	on       bool
	switches policy.Switches
	sampling sampling
	// deselected says that connections may be left of processes that are no longer traced.
	deselected atomic.Bool
}

func (t *Tracer) changePolicy(change func(*bpf.UsPolicy)) error {
	t.live.mu.Lock()
	defer t.live.mu.Unlock()
	change(&t.live.policy)
	t.live.policy.Running = t.live.on && !t.live.switches.NoTracing
	return t.maps.policy.Put(uint32(0), &t.live.policy)
}

// Select replaces the Options of the same names. Processes that are selected already stay so.
func (t *Tracer) Select(everything bool, ports []uint16, watchExecs bool) error {
	if limit := int(t.maps.ports.MaxEntries()); len(ports) > limit {
		return fmt.Errorf("%d ports are selected; at most %d can be", len(ports), limit)
	}
	var err error
	failed := t.changePolicy(func(p *bpf.UsPolicy) {
		for _, port := range t.live.ports {
			if !slices.Contains(ports, port) {
				_ = t.maps.ports.Delete(port) // It may have been listed twice.
			}
		}
		for _, port := range ports {
			err = errors.Join(err, t.maps.ports.Put(port, uint8(1)))
		}
		t.live.ports = slices.Clone(ports)
		p.Everything, p.WatchExecs, p.WatchPorts = everything, watchExecs, len(ports) > 0
	})
	return errors.Join(err, failed)
}

// Deselect stops tracing a process. No Exit follows.
func (t *Tracer) Deselect(pid uint32) {
	if err := t.maps.procs.Delete(pid); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
		t.log.Warn("cannot deselect a process", "pid", pid, "error", err)
	}
	t.live.deselected.Store(true)
	t.Detach(pid)
}

// SetSwitches replaces the switches, which start at their zero value. A connection that was open while tracing or
// injection was off counts as older than the agent.
func (t *Tracer) SetSwitches(s policy.Switches) error {
	if len(s.Trusted) > policy.MaxTrusted {
		return fmt.Errorf("%d networks are trusted; at most %d can be", len(s.Trusted), policy.MaxTrusted)
	}
	var old policy.Switches
	var err error
	failed := t.changePolicy(func(p *bpf.UsPolicy) {
		old, t.live.switches = t.live.switches, s
		err = t.trust(old.Trusted, s.Trusted)
		p.NoInjection, p.Distrusts, p.ResponseHeads = s.NoInjection, s.Distrust, s.ResponseHeads
		p.Guesses, p.MessageHeaders, p.Bodies = s.GuessParents, s.MessageHeaders, s.ReadBodies
	})
	switch {
	case s.NoTracing && !old.NoTracing:
		time.Sleep(hookGrace)
		t.orderConns(bpf.UsCommandCOMMAND_DROP)
	case s.NoInjection && !old.NoInjection:
		time.Sleep(hookGrace)
		t.orderConns(bpf.UsCommandCOMMAND_WITHDRAW)
	}
	return errors.Join(err, failed)
}

// trust adds the new networks before it removes the old, so that those in both are never missing.
func (t *Tracer) trust(old, networks []netip.Prefix) (err error) {
	key := func(network netip.Prefix) *bpf.UsNetwork {
		address := network.Masked().Addr().As16()
		k := &bpf.UsNetwork{Bits: uint32(128 - network.Addr().BitLen() + network.Bits())}
		for i := range k.Address {
			k.Address[i] = binary.NativeEndian.Uint32(address[4*i:])
		}
		return k
	}
	for _, network := range networks {
		err = errors.Join(err, t.maps.trusted.Put(key(network), uint8(1)))
	}
	for _, network := range old {
		if !slices.Contains(networks, network) {
			_ = t.maps.trusted.Delete(key(network)) // It may have been listed twice.
		}
	}
	return err
}

// orderConns gives an order about every connection, and withdraws from the sockhash those that it applies to.
func (t *Tracer) orderConns(command bpf.UsCommand) {
	for _, sk := range keysOf[uint64](t.maps.conns) {
		applied, err := t.control.Run(&bpf.UsOrder{Subject: sk, Command: command})
		if err != nil {
			t.log.Warn("cannot let go of a connection", "error", err)
			return
		}
		if applied && t.carriers.sockhash != nil {
			_ = t.carriers.sockhash.Delete(sk) // Most are not there.
		}
	}
}

// Assign puts a selected process, and those that it forks from now on, in a sampling group. The error is
// fs.ErrNotExist if it is not selected.
func (t *Tracer) Assign(pid uint32, group uint16) error {
	return t.orderProcess(&bpf.UsOrder{Subject: uint64(pid), Command: bpf.UsCommandCOMMAND_ASSIGN, Group: uint32(group)})
}

// LeaveToSDK says that a process exports spans of its own. Its calls get no context until it runs another program.
// The error is fs.ErrNotExist if it is not selected.
func (t *Tracer) LeaveToSDK(pid uint32) error {
	return t.orderProcess(&bpf.UsOrder{Subject: uint64(pid), Command: bpf.UsCommandCOMMAND_LEAVE_TO_SDK})
}

func (t *Tracer) orderProcess(order *bpf.UsOrder) error {
	applied, err := t.control.Run(order)
	if err == nil && !applied {
		return fs.ErrNotExist
	}
	return err
}
