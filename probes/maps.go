package probes

import (
	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/probes/internal/bpf"
)

const minSessions = 32768

// mapSizes returns the number of entries of the maps that the options size.
func (o *Options) mapSizes() map[string]uint32 {
	sizes := map[string]uint32{bpf.UsMapUsEvents: uint32(o.RingSize)}
	if n := uint32(o.MaxConnections); n > 0 {
		sizes[bpf.UsMapUsConns], sizes[bpf.UsMapUsSockhash], sizes[bpf.UsMapUsStreams] = n, n, n
		sizes[bpf.UsMapUsExecutions] = 2 * n
		// This one never shrinks. Each CPU hoards free entries of an LRU map, so a small one evicts while it has room.
		sizes[bpf.UsMapUsSessions] = max(n, minSessions)
	}
	return sizes
}

// openMaps makes the maps that the agent uses itself, and fills those that the programs need from their start.
func (t *Tracer) openMaps() (err error) {
	if err := t.loader.ExtendBaggage(uint32(t.options.ExtraBaggage)); err != nil {
		return err
	}
	var events, huffman *ebpf.Map
	for name, m := range map[string]**ebpf.Map{
		bpf.UsMapUsProcs: &t.maps.procs, bpf.UsMapUsExes: &t.maps.exes, bpf.UsMapUsConns: &t.maps.conns, bpf.UsMapUsResolvers: &t.maps.resolvers,
		bpf.UsMapUsStreams: &t.maps.streams, bpf.UsMapUsLosses: &t.maps.losses, bpf.UsMapUsPolicy: &t.maps.policy,
		bpf.UsMapUsPorts: &t.maps.ports, bpf.UsMapUsTrusted: &t.maps.trusted, bpf.UsMapUsGroups: &t.maps.groups,
		bpf.UsMapUsRules: &t.maps.rules, bpf.UsMapUsHeaderTests: &t.maps.headerTests,
		bpf.UsMapUsConnCheck: &t.checker.Slot, bpf.UsMapUsOrder: &t.control.Slot,
		bpf.UsMapUsEvents: &events, bpf.UsMapUsHuffman: &huffman,
	} {
		if *m, err = t.loader.Map(name); err != nil {
			return err
		}
	}
	if err := t.Select(t.options.Everything, t.options.Ports, t.options.WatchExecs); err != nil {
		return err
	}
	if err := huffman.Put(uint32(0), huffmanTable()); err != nil {
		return err
	}
	programs, err := t.loader.Load(bpf.UsProgUsCheckConn, bpf.UsProgUsControl)
	if err != nil {
		return err
	}
	t.checker.Program, t.control.Program = programs[bpf.UsProgUsCheckConn], programs[bpf.UsProgUsControl]
	return t.reader.open(events)
}
