package probes

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
	"github.com/cilium/ebpf/link"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// maxLibraries bounds the TLS libraries that are probed in one process.
const maxLibraries = 4

const uprobeRemedy = "grant CAP_SYS_ADMIN, and use a kernel built with CONFIG_UPROBE_EVENTS"

// site is where in a file a program belongs. An offset of 0 means nowhere.
type site struct {
	program string
	offset  uint64
}

var (
	streamPrograms = [...]struct{ serve, call, write string }{
		bpf.UsGoStackGO_GRPC:       {bpf.UsProgUsGrpcServe, bpf.UsProgUsGrpcCall, bpf.UsProgUsGrpcWrite},
		bpf.UsGoStackGO_HTTP2:      {bpf.UsProgUsHttp2Serve, bpf.UsProgUsHttp2Call, bpf.UsProgUsHttp2Write},
		bpf.UsGoStackGO_XNET_HTTP2: {bpf.UsProgUsXnetServe, bpf.UsProgUsXnetCall, bpf.UsProgUsXnetWrite},
	}
	entryPrograms = map[tlslib.Op]string{
		tlslib.Read: bpf.UsProgUsTlsRead, tlslib.ReadEx: bpf.UsProgUsTlsReadEx, tlslib.Handshake: bpf.UsProgUsTlsHandshake,
		tlslib.Write: bpf.UsProgUsTlsWrite, tlslib.WriteEx: bpf.UsProgUsTlsWriteEx,
	}
)

func (t *Tracer) loadUprobes() {
	t.uprobes = map[string]loaded{}
	if t.uprobeLinks = haveUprobeLinks(); t.uprobeLinks {
		t.loader.UseUprobeLinks()
	}
	refused := t.haveUprobes()
	load := func(feature report.Feature, err error, names ...string) {
		if err == nil {
			var programs map[string]loaded
			programs, err = t.loadPrograms(names...)
			maps.Copy(t.uprobes, programs)
		}
		t.optional(feature, err)
	}

	names := []string{bpf.UsProgUsGoRoundTrip, bpf.UsProgUsGoDial, bpf.UsProgUsGoSpawn}
	for _, s := range streamPrograms {
		names = append(names, s.serve, s.call, s.write)
	}
	load(report.Feature{
		Name: "uprobes", Detail: "in Go clients and HTTP/2 servers", Remedy: uprobeRemedy,
		Lost: "the parents of calls made with Go's net/http and gRPC, which start new traces instead",
	}, refused, names...)
	load(report.Feature{
		Name: "TLS", Detail: "plaintext in Go, OpenSSL, BoringSSL and GnuTLS", Remedy: uprobeRemedy, Lost: "all requests under TLS",
	}, refused, slices.AppendSeq([]string{bpf.UsProgUsGoTlsRead, bpf.UsProgUsGoTlsWrite, bpf.UsProgUsTlsReturn}, maps.Values(entryPrograms))...)

	if !t.settings.Header {
		refused = fmt.Errorf("turned off by --propagation %s", t.options.Propagation)
	} else if refused == nil && refusesUserWrites() {
		refused = errors.New("this kernel refuses bpf_probe_write_user")
	}
	load(report.Feature{
		Name: "user writes", Detail: "Go's HTTPS and gRPC clients get a header",
		Lost:   "calls under TLS join their traces only at servers that an agent traces",
		Remedy: "use --propagation auto, grant CAP_SYS_ADMIN, and boot without lockdown",
	}, refused, bpf.UsProgUsGoHeader, bpf.UsProgUsGoField)
}

func (t *Tracer) haveUprobes() error {
	if t.uprobeLinks {
		return nil
	}
	return haveProbes("uprobe")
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

// goSites returns what a Go program needs from its start. Each probe comes after those that it feeds.
func goSites(e *exe) (sites []site) {
	if e.Go == nil {
		return nil
	}
	if client := e.Go.Client; client != nil {
		sites = append(sites, site{bpf.UsProgUsGoRoundTrip, client.RoundTrip})
	}
	if tls := e.Go.TLS; tls != nil {
		sites = append(sites, site{bpf.UsProgUsGoTlsWrite, tls.Write}, site{bpf.UsProgUsGoTlsRead, tls.Read})
	}
	for stack, s := range streamsOf(e.Go) {
		if programs := streamPrograms[stack]; s != nil {
			sites = append(sites, site{programs.write, s.Write}, site{programs.call, s.Call}, site{programs.serve, s.Serve})
		}
	}
	return append(sites, site{bpf.UsProgUsGoDial, e.Go.Dial})
}

// headerSites returns where a Go program's calls get a header before they are encrypted.
func headerSites(e *goexe.Exe) (sites []site) {
	if e.Client != nil {
		sites = append(sites, site{bpf.UsProgUsGoHeader, e.Client.HeadEnd})
	}
	for _, s := range streamsOf(e) {
		if s != nil && s.Frame != nil {
			sites = append(sites, site{bpf.UsProgUsGoField, s.Frame.Site})
		}
	}
	return sites
}

// tlsSites puts the returns first, so that no call is entered whose return would be missed.
func tlsSites(library *tlslib.Library) (sites []site) {
	if library == nil {
		return nil
	}
	for _, offset := range library.Returns {
		sites = append(sites, site{bpf.UsProgUsTlsReturn, offset})
	}
	for _, f := range library.Functions {
		sites = append(sites, site{entryPrograms[f.Op], f.Entry})
	}
	return sites
}

// attachSites probes one process alone, so that others which use the same file are not touched. The sites are those of
// the content that digest stands for, and none is probed unless each still has its instruction.
func (t *Tracer) attachSites(pid uint32, p *process, f content.File, digest *content.Digest, sites []site) error {
	sites = slices.DeleteFunc(sites, func(s site) bool { return s.offset == 0 || t.uprobes[s.program].program == nil })
	if len(sites) == 0 {
		return nil
	}
	var all []uint64
	for _, s := range sites {
		all = append(all, s.offset)
	}
	if err := cmp.Or(t.exes.placed.removeOutdated(f, digest), digest.CheckSites(f, all), content.CheckMapped(pid, f, all)); err != nil {
		return fmt.Errorf("not probed: %w", err)
	}
	file, err := link.OpenExecutable(fmt.Sprintf("/proc/self/fd/%d", f.Fd()))
	if err != nil {
		return err
	}
	for len(sites) > 0 {
		name, offsets := sites[0].program, []uint64{sites[0].offset}
		probe := t.uprobes[name]
		var l link.Link
		if t.uprobeLinks {
			for len(offsets) < len(sites) && sites[len(offsets)].program == name {
				offsets = append(offsets, sites[len(offsets)].offset)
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

// attachLibraries probes the TLS library in the executable f, and those that the process has mapped. With ahead
// set, it also probes those that the process is about to map.
func (t *Tracer) attachLibraries(pid uint32, p *process, f *content.File, ahead bool) error {
	if t.uprobes[bpf.UsProgUsTlsReturn].program == nil {
		return nil
	}
	var err error
	if f != nil {
		err = errors.Join(p.exe.tlsErr, t.attachSites(pid, p, *f, p.exe.digest, tlsSites(p.exe.tls)))
	}
	paths, listErr := tlslib.Files(pid)
	if ahead && len(paths) == 0 {
		paths = tlslib.Needed(pid)
	}
	for _, path := range paths {
		err = errors.Join(err, t.attachLibrary(pid, p, path))
	}
	return errors.Join(err, listErr)
}

func (t *Tracer) attachLibrary(pid uint32, p *process, path string) error {
	// The process can put a pipe in its place.
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	// The mapping is gone, as after an exec, which has an event of its own.
	if strings.Contains(path, "/map_files/") && (errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ESRCH)) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("open a TLS library: %v", err) //nolint:errorlint // It must not pass for the process's end.
	}
	defer f.Close()
	file, err := content.Of(f)
	if err != nil || file.Inode == p.inode || slices.ContainsFunc(p.libraries, func(u usedExe) bool { return u.file().is(file) }) {
		return err
	}
	if len(p.libraries) == maxLibraries {
		return fmt.Errorf("it has more than %d TLS libraries", maxLibraries)
	}
	library, err := t.useExe(file)
	if err != nil {
		return err
	}
	p.libraries = append(p.libraries, library)
	return errors.Join(library.tlsErr, t.attachSites(pid, p, file, library.digest, tlsSites(library.tls)))
}

// attachLater calls attach with a process's executable, unless the process has ended or runs another by now.
func (t *Tracer) attachLater(pid uint32, attach func(*process, content.File) error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.processes[pid]
	if p == nil || p.exe == nil {
		return
	}
	f, err := openExe(pid)
	if err != nil {
		return
	}
	defer f.Close()
	if !p.file().is(f) {
		return
	}
	if err := attach(p, f); err != nil {
		p.problem = err
	}
}

func (t *Tracer) attachSpawnProbe(pid uint32) {
	t.attachLater(pid, func(p *process, f content.File) error {
		if p.exe.Go == nil || p.spawnProbed {
			return nil
		}
		p.spawnProbed = true
		return t.attachSites(pid, p, f, p.exe.digest, []site{{bpf.UsProgUsGoSpawn, p.exe.Go.Spawn}})
	})
}

func (t *Tracer) attachTLSProbes(pid uint32) {
	t.attachLater(pid, func(p *process, f content.File) (err error) {
		if p.exe.Go != nil && !p.headerProbed {
			p.headerProbed = true
			err = t.attachSites(pid, p, f, p.exe.digest, headerSites(p.exe.Go))
		}
		return errors.Join(err, t.attachLibraries(pid, p, nil, false))
	})
}

func (t *Tracer) tlsNames(p *process) (names []string) {
	if t.uprobes[bpf.UsProgUsTlsReturn].program == nil || !p.probed {
		return nil
	}
	if p.exe.Go != nil && p.exe.Go.TLS != nil {
		names = append(names, "crypto/tls")
	}
	for _, e := range append([]usedExe{{p.exe, p.inode}}, p.libraries...) {
		if e.tls != nil && !slices.Contains(names, e.tls.Name) {
			names = append(names, e.tls.Name)
		}
	}
	return names
}
