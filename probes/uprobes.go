package probes

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"

	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// chooseUprobes finds out how uprobes are attached, if they can be.
func (t *Tracer) chooseUprobes() {
	t.uprobes = map[string]loaded{}
	if t.uprobeLinks = haveUprobeLinks(); t.uprobeLinks {
		t.loader.UseUprobeLinks()
	} else {
		t.noUprobes = haveProbes("uprobe")
	}
}

// loadUprobes loads all of the programs, or none.
func (t *Tracer) loadUprobes(names ...string) error {
	if t.noUprobes != nil {
		return t.noUprobes
	}
	programs, err := t.loadPrograms(names...)
	maps.Copy(t.uprobes, programs)
	return err
}

func (t *Tracer) hasUprobe(name string) bool { return t.uprobes[name].program != nil }

// haveUserWrites says why no uprobe may write a header into a process's memory, or is nil.
func (t *Tracer) haveUserWrites() error {
	switch {
	case !t.settings.Header:
		return fmt.Errorf("turned off by --propagation %s", t.options.Propagation)
	case t.noUprobes == nil && refusesUserWrites():
		return errors.New("this kernel refuses bpf_probe_write_user")
	}
	return t.noUprobes
}

// haveUprobeLinks reports whether multi-uprobe links work for all threads of a process. They are much quicker to
// remove than perf events, and take no global lock meanwhile. The fix that made them do so, in 6.10, also began
// to call a negative PID invalid.
func haveUprobeLinks() bool {
	if features.HaveBPFLinkUprobeMulti() != nil {
		return false
	}
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{
		Type: ebpf.Kprobe, AttachType: ebpf.AttachTraceUprobeMulti, License: "Dual MIT/GPL",
		Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, 0), asm.Return()},
	})
	if err != nil {
		return false
	}
	defer program.Close()
	// A directory can take no probe, so this attaches nothing.
	root, err := link.OpenExecutable("/")
	if err == nil {
		_, err = root.UprobeMulti(nil, program, &link.UprobeMultiOptions{Addresses: []uint64{1}, PID: math.MaxUint32})
	}
	return errors.Is(err, syscall.EINVAL)
}

// refusesUserWrites asks with a tiny program. The real ones would each be verified four times before they failed.
func refusesUserWrites() bool {
	return errors.Is(features.HaveProgramHelper(ebpf.Kprobe, asm.FnProbeWriteUser), ebpf.ErrNotSupported)
}

// attachSites probes one process alone, so that others which use the same file are not touched. The sites are those of
// the content that digest stands for, and none is probed unless each still has its instruction.
func (t *Tracer) attachSites(pid uint32, p *process, f content.File, digest *content.Digest, sites []runtime.Site) error {
	sites = slices.DeleteFunc(sites, func(s runtime.Site) bool { return s.Offset == 0 || !t.hasUprobe(s.Program) })
	if len(sites) == 0 {
		return nil
	}
	var all []uint64
	for _, s := range sites {
		all = append(all, s.Offset)
	}
	if err := cmp.Or(t.exes.placed.removeOutdated(f, digest), digest.CheckSites(f, all), content.CheckMapped(pid, f, all)); err != nil {
		return fmt.Errorf("not probed: %w", err)
	}
	file, err := link.OpenExecutable(fmt.Sprintf("/proc/self/fd/%d", f.Fd()))
	if err != nil {
		return err
	}
	for len(sites) > 0 {
		name, offsets := sites[0].Program, []uint64{sites[0].Offset}
		probe := t.uprobes[name]
		var l link.Link
		if t.uprobeLinks {
			for len(offsets) < len(sites) && sites[len(offsets)].Program == name {
				offsets = append(offsets, sites[len(offsets)].Offset)
			}
			l, err = file.UprobeMulti(nil, probe.program, &link.UprobeMultiOptions{
				Addresses: offsets, Cookies: slices.Repeat([]uint64{probe.cookie}, len(offsets)), PID: pid,
			})
		} else {
			l, err = file.Uprobe("", probe.program, &link.UprobeOptions{Address: offsets[0], Cookie: probe.cookie, PID: int(pid)})
		}
		if err != nil {
			return fmt.Errorf("attach %s: %w", name, err)
		}
		p.uprobes, sites = append(p.uprobes, t.exes.placed.add(inspected{f.Inode, digest}, l)), sites[len(offsets):]
	}
	return nil
}
