package probes

import (
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"

	"github.com/underspan/underspan/probes/internal/bpf"
)

// standIn is a program of bpf/hooks/merged.h, with the number that makes it act as another.
type standIn struct {
	program string
	hook    bpf.UsMergedHook
}

var standIns = map[string]standIn{
	bpf.UsProgUsGoTlsRead:   {bpf.UsProgUsMergedTls, bpf.UsMergedHookHOOK_GO_TLS_READ},
	bpf.UsProgUsGoTlsWrite:  {bpf.UsProgUsMergedTls, bpf.UsMergedHookHOOK_GO_TLS_WRITE},
	bpf.UsProgUsTlsWrite:    {bpf.UsProgUsMergedTls, bpf.UsMergedHookHOOK_TLS_WRITE},
	bpf.UsProgUsTlsWriteEx:  {bpf.UsProgUsMergedTls, bpf.UsMergedHookHOOK_TLS_WRITE_EX},
	bpf.UsProgUsTlsReturn:   {bpf.UsProgUsMergedTls, bpf.UsMergedHookHOOK_TLS_RETURN},
	bpf.UsProgUsSendpage:    {bpf.UsProgUsMergedOther, bpf.UsMergedHookHOOK_SENDPAGE},
	bpf.UsProgUsUnixSent:    {bpf.UsProgUsMergedOther, bpf.UsMergedHookHOOK_UNIX_SENT},
	bpf.UsProgUsUnixReadRet: {bpf.UsProgUsMergedOther, bpf.UsMergedHookHOOK_UNIX_READ_RET},
	bpf.UsProgUsWriteNull:   {bpf.UsProgUsMergedOther, bpf.UsMergedHookHOOK_WRITE_NULL},
}

// loaded is a program, and the cookie with which it must be attached.
type loaded struct {
	program *ebpf.Program
	cookie  uint64
}

func haveCookies() bool { return features.HaveProgramHelper(ebpf.Kprobe, asm.FnGetAttachCookie) == nil }

// dropSpares frees the programs that loadPrograms will not choose, which take megabytes.
func (t *Tracer) dropSpares() {
	for name, s := range standIns {
		if !haveCookies() {
			name = s.program
		}
		t.loader.Drop(name)
	}
}

// loadPrograms loads the named programs or, if the kernel allows, those that stand in for them.
func (t *Tracer) loadPrograms(names ...string) (map[string]loaded, error) {
	chosen := map[string]standIn{}
	var distinct []string
	for _, name := range names {
		s, merged := standIns[name]
		if !merged || !haveCookies() {
			s = standIn{program: name}
		}
		if chosen[name] = s; !slices.Contains(distinct, s.program) {
			distinct = append(distinct, s.program)
		}
	}
	programs, err := t.loader.Load(distinct...)
	if err != nil {
		return nil, err
	}
	all := map[string]loaded{}
	for name, s := range chosen {
		all[name] = loaded{programs[s.program], uint64(s.hook)}
	}
	return all, nil
}
