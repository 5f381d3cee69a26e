package bpf

import (
	"sync"

	"github.com/cilium/ebpf"
)

// OnDemand is a program that the agent runs itself, and the map whose one value is its input and output.
type OnDemand struct {
	Program *ebpf.Program
	Slot    *ebpf.Map

	mu sync.Mutex
}

// Run replaces *data with the program's output, and returns whether its result is other than 0. It may be called from
// any goroutine.
func (d *OnDemand) Run(data any) (bool, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.Slot.Put(uint32(0), data); err != nil {
		return false, err
	}
	var packet [14]byte // The kernel insists on an Ethernet header.
	result, err := d.Program.Run(&ebpf.RunOptions{Data: packet[:]})
	if err != nil {
		return false, err
	}
	return result != 0, d.Slot.Lookup(uint32(0), data)
}
