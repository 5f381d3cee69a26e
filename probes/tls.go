package probes

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// maxLibraries bounds the TLS libraries that are probed in one process.
const maxLibraries = 4

var entryPrograms = map[tlslib.Op]string{
	tlslib.Read: bpf.UsProgUsTlsRead, tlslib.ReadEx: bpf.UsProgUsTlsReadEx, tlslib.Handshake: bpf.UsProgUsTlsHandshake,
	tlslib.Write: bpf.UsProgUsTlsWrite, tlslib.WriteEx: bpf.UsProgUsTlsWriteEx,
}

func (t *Tracer) loadTLS() {
	names := slices.AppendSeq([]string{bpf.UsProgUsGoTlsRead, bpf.UsProgUsGoTlsWrite, bpf.UsProgUsTlsReturn}, maps.Values(entryPrograms))
	t.optional(report.Feature{
		Name: "TLS", Detail: "plaintext in Go, OpenSSL, BoringSSL and GnuTLS", Remedy: runtime.UprobeRemedy, Lost: "all requests under TLS",
	}, t.loadUprobes(names...))
}

// tlsSites puts the returns first, so that no call is entered whose return would be missed.
func tlsSites(library *tlslib.Library) (sites []runtime.Site) {
	if library == nil {
		return nil
	}
	for _, offset := range library.Returns {
		sites = append(sites, runtime.Site{Program: bpf.UsProgUsTlsReturn, Offset: offset})
	}
	for _, f := range library.Functions {
		sites = append(sites, runtime.Site{Program: entryPrograms[f.Op], Offset: f.Entry})
	}
	return sites
}

// attachLibraries probes the TLS library in the executable f, and those that the process has mapped. With ahead
// set, it also probes those that the process is about to map.
func (t *Tracer) attachLibraries(pid uint32, p *process, f *content.File, ahead bool) error {
	if !t.hasUprobe(bpf.UsProgUsTlsReturn) {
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
	if err != nil || file.Inode == p.driven.Inode || slices.ContainsFunc(p.libraries, func(u usedExe) bool { return u.file().is(file) }) {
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

func (t *Tracer) tlsNames(p *process) (names []string) {
	if !t.hasUprobe(bpf.UsProgUsTlsReturn) || !p.probed {
		return nil
	}
	if p.exe.TLS != "" {
		names = append(names, p.exe.TLS)
	}
	for _, e := range append([]usedExe{{exe: p.exe}}, p.libraries...) {
		if e.tls != nil && !slices.Contains(names, e.tls.Name) {
			names = append(names, e.tls.Name)
		}
	}
	return names
}
