package goexe

import (
	"bytes"
	"debug/elf"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// streamBuild is one way to compile testdata/streams.
type streamBuild struct {
	build
	// grpc is "current", "none", or the version that names a directory with its own go.mod.
	grpc string
}

var current = streamBuild{build{installed, runtime.GOARCH, plain}, "current"}

// streamBuilds covers each shape of the code once, as each entry compiles gRPC or net/http anew.
func streamBuilds() []streamBuild {
	if !matrix {
		return []streamBuild{current}
	}
	foreign := map[string]string{"amd64": "arm64", "arm64": "amd64"}[runtime.GOARCH]
	return []streamBuild{
		current,
		{build{installed, runtime.GOARCH, pie}, "none"},
		{build{installed, runtime.GOARCH, external}, "current"},
		{build{installed, runtime.GOARCH, plain}, "1.71"},
		{build{go119, runtime.GOARCH, plain}, "1.50"},
		{build{go127, runtime.GOARCH, plain}, "current"},
		{build{installed, foreign, plain}, "current"},
		{build{go119, foreign, plain}, "1.50"},
		{build{go127, foreign, plain}, "none"},
	}
}

func (b streamBuild) String() string { return b.build.String() + "-grpc-" + b.grpc }

func (b streamBuild) path(t testing.TB) string {
	t.Helper()
	var flags []string
	switch b.grpc {
	case "current":
	case "none":
		flags = []string{"-tags=nogrpc"}
	default:
		flags = []string{"-modfile=grpc" + b.grpc + "/go.mod"}
	}
	return b.compile(t, "streams", b.String(), true, flags...)
}

func TestStreamSitesAreEmulated(t *testing.T) {
	for _, b := range streamBuilds() {
		t.Run(b.String(), func(t *testing.T) {
			path := b.path(t)
			exe, data := inspectPath(t, path), must(os.ReadFile(path))
			// From Go 1.27, x/net/http2 is a wrapper of net/http's.
			if exe.Skipped != nil || exe.TLS == nil || exe.HTTP2 == nil || (exe.GRPC == nil) != (b.grpc == "none") ||
				(exe.XNetHTTP2 == nil) != (b.toolchain.name == go127.name) || exe.GRPC != nil && exe.GRPC.Spawner.Size == 0 {
				t.Fatalf("got %+v", exe)
			}
			sites := []uint64{exe.TLS.Read, exe.TLS.Write, exe.Client.HeadEnd}
			for _, s := range []*Streams{exe.GRPC, exe.HTTP2, exe.XNetHTTP2} {
				if s != nil {
					sites = append(sites, s.Serve, s.Call, s.Write, s.Frame.Site)
				}
			}
			machine := must(elf.NewFile(bytes.NewReader(data))).Machine
			for i, site := range sites {
				op := opAt(machine, data[site:], 0)
				if site == 0 || op[0] != 'J' && !slices.Contains([]string{"PUSH", "CALL", "B", "BL", "CBZ", "CBNZ", "TBZ", "TBNZ", "ADRP"}, op) {
					t.Errorf("site %d is on %s, at %#x", i, op, site)
				}
			}
		})
	}
}

func TestPartThatIsNotUnderstoodCostsNoOther(t *testing.T) {
	path := current.path(t)
	data := must(os.ReadFile(path))
	for _, c := range []struct {
		spoilt, part string
		remove       func(*Exe)
	}{
		{funcHandleStream + "\x00", "gRPC server", func(e *Exe) { e.GRPC = clientHalf(e.GRPC) }},
		{"\x0aonOrphaned", "gRPC client", func(e *Exe) {
			s := e.GRPC
			e.GRPC = &Streams{Serve: s.Serve, ServeConn: s.ServeConn, ServeID: s.ServeID, ServeContext: s.ServeContext, ServePath: s.ServePath, ServePathLen: s.ServePathLen, Spawner: s.Spawner, ServeTables: s.ServeTables}
		}},
		{xnet.method(runHandler) + "\x00", xnet.pkg + " server", func(e *Exe) { e.XNetHTTP2 = clientHalf(e.XNetHTTP2) }},
		{"\x09batchSize", "the write buffer of gRPC", func(e *Exe) { e.GRPC.Frame = nil }},
		{"\x08rawInput", "crypto/tls", func(e *Exe) { e.TLS = nil }},
		{"io.WriteString\x00", "request heads", func(e *Exe) { e.Client.HeadEnd, e.Client.WriterN = 0, 0 }},
	} {
		got := must(Inspect(bytes.NewReader(bytes.ReplaceAll(data, []byte(c.spoilt), []byte(strings.ToUpper(c.spoilt))))))
		if len(got.Skipped) != 1 || !strings.Contains(got.Skipped[0], c.part+": ") {
			t.Errorf("without %q, got %q, want %s skipped", c.spoilt, got.Skipped, c.part)
		}
		want := inspectPath(t, path)
		c.remove(want)
		want.Skipped = got.Skipped
		same(t, got, want)
	}
}

func clientHalf(s *Streams) *Streams {
	return &Streams{
		Call: s.Call, CallContext: s.CallContext, CallKey: s.CallKey,
		Write: s.Write, WriteKey: s.WriteKey, WriteID: s.WriteID, WritePath: s.WritePath, WritePathLen: s.WritePathLen, Frame: s.Frame,
		WriteTables: s.WriteTables,
	}
}

func TestOnceSite(t *testing.T) {
	// Each starts with a stack check whose branch goes to the last two bytes, which start the function again.
	for name, c := range map[string]struct {
		body []byte
		want uint64
	}{
		"a jump past the prologue":        {[]byte{0x48, 0x83, 0xec, 0x08, 0xeb, 0x00, 0xc3}, 10},
		"a branch that closes a loop":     {[]byte{0x90, 0x75, 0xfd, 0xc3}, 0},
		"a call past a loop":              {[]byte{0x90, 0x75, 0xfd, 0xe8, 0, 1, 0, 0, 0xc3}, 9},
		"a call after a change of RBX":    {[]byte{0x48, 0x89, 0xc3, 0xe8, 0, 1, 0, 0, 0xc3}, 0},
		"a call after a change of RDX":    {[]byte{0x48, 0x89, 0xc2, 0xe8, 0, 1, 0, 0, 0xc3}, 9},
		"a call that a loop jumps past":   {[]byte{0x74, 0x07, 0x75, 0xfc, 0xe8, 0, 1, 0, 0, 0xe8, 0, 1, 0, 0, 0xc3}, 0},
		"a call that an early exit skips": {[]byte{0x74, 0x07, 0x75, 0xfc, 0xe8, 0, 1, 0, 0, 0xc3}, 10},
	} {
		code := slices.Concat([]byte{0x49, 0x3b, 0x66, 0x10, 0x76, byte(len(c.body))}, c.body, []byte{0xeb, byte(-8 - len(c.body))})
		if got, ok := onceSite(x86Steps(code), 3); got != c.want || ok != (c.want != 0) {
			t.Errorf("%s: got %d, %v, want %d", name, got, ok, c.want)
		}
	}
}
