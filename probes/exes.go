package probes

import (
	"cmp"
	"container/list"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/runtimes"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// exe is an executable or a TLS library that the kernel has been told about.
type exe struct {
	key bpf.UsExe
	runtimes.Runtime
	// tls is set if a native TLS library is linked in, and tlsErr if one was not wholly understood.
	tls    *tlslib.Library
	tlsErr error
	users  int
	// idle is its place in exeCache.idle, while it has no users.
	idle *list.Element
}

// exeCache mirrors the kernel's map of executables, and has that map's bound. One that no process runs is
// kept until its room is needed, so that its next run is understood from the first instruction.
type exeCache struct {
	known map[bpf.UsExe]*exe
	idle  list.List
}

func exeKey(f *os.File) (bpf.UsExe, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(f.Fd()), &stat)
	return bpf.UsExe{
		Size: uint64(stat.Size), Inode: uint32(stat.Ino),
		ModifiedSec: uint32(stat.Mtim.Sec), ModifiedNsec: uint32(stat.Mtim.Nsec),
	}, err
}

// useExe returns what f is, inspecting it the first time.
func (t *Tracer) useExe(f *os.File, key bpf.UsExe) (*exe, error) {
	c := &t.exes
	e := c.known[key]
	if e == nil {
		proxies, err := t.loader.Map(bpf.UsMapUsProxies)
		if err != nil {
			return nil, err
		}
		if oldest := c.idle.Front(); oldest != nil && len(c.known) >= int(t.maps.exes.MaxEntries()) {
			evicted := c.idle.Remove(oldest).(*exe)
			delete(c.known, evicted.key)
			_ = t.maps.exes.Delete(&evicted.key) // If this fails, so does the Put.
			_ = proxies.Delete(&evicted.key)     // Most have no entry.
		}
		path, _ := os.Readlink(f.Name()) // Without it, curl is taken for any other program.
		e = &exe{key: key, Runtime: runtimes.Inspect(f, filepath.Base(strings.TrimSuffix(path, " (deleted)")))}
		e.tls, e.tlsErr = tlslib.Inspect(f)
		if e.Name == runtimes.Nginx || e.Name == runtimes.HAProxy {
			err = proxies.Put(&key, &bpf.UsProxy{Fdtab: e.FDTable})
		}
		if err := cmp.Or(err, t.maps.exes.Put(&key, t.describe(e))); err != nil {
			return nil, fmt.Errorf("note the executable: %w", err)
		}
		if c.known == nil {
			c.known = map[bpf.UsExe]*exe{}
		}
		c.known[key] = e
	}
	if e.idle != nil {
		c.idle.Remove(e.idle)
		e.idle = nil
	}
	e.users++
	return e, nil
}

func (c *exeCache) release(e *exe) {
	if e.users--; e.users == 0 {
		e.idle = c.idle.PushBack(e)
	}
}

var models = map[string]bpf.UsRunnerModel{
	runtimes.CPython: bpf.UsRunnerModelRUNS_CPYTHON, runtimes.Node: bpf.UsRunnerModelRUNS_NODE, runtimes.JVM: bpf.UsRunnerModelRUNS_JVM,
	runtimes.Nginx: bpf.UsRunnerModelRUNS_NGINX, runtimes.HAProxy: bpf.UsRunnerModelRUNS_HAPROXY, runtimes.Ruby: bpf.UsRunnerModelRUNS_RUBY,
}

// describe returns what the kernel needs to know about an executable.
func (t *Tracer) describe(e *exe) *bpf.UsRuntime {
	r := &bpf.UsRuntime{Header: t.mayGetHeader(e), Model: bpf.UsRunnerModelRUNS_THREADS}
	// Threaded Python services keep blocking sockets in pools. docs/kernels.md says what this risks.
	r.HeaderWhenBlocking = e.Name == runtimes.CPython
	if e.Go == nil {
		r.Model = cmp.Or(models[e.Name], r.Model)
		return r
	}
	if e.GoErr != nil {
		r.Model = bpf.UsRunnerModelRUNS_UNKNOWN
		return r
	}
	r.Model = bpf.UsRunnerModelRUNS_GOROUTINES
	to, g := &r.Go, e.Go.G
	to.Goid, to.ParentGoid, to.M, to.Curg, to.StackHi = g.Goid, g.ParentGoid, g.M, g.MCurg, g.StackHi
	to.StartPc, to.GoPc = g.StartPC, g.GoPC
	for i, code := range e.Go.OwnCode {
		to.OwnCode[i].Start, to.OwnCode[i].Size = code.Start, code.Size
	}
	if s := e.Go.GRPC; s != nil {
		to.GrpcSpawner.Start, to.GrpcSpawner.Size = s.Spawner.Start, s.Spawner.Size
	}
	if r := e.Go.Routes; r != nil {
		to.RequestPattern, to.PatternText, to.RequestUri, to.RequestCtx = r.Pattern, r.Text, r.URI, r.Context
	}
	if s := e.Go.Server; s != nil {
		to.ServePc, to.ResponseRequest = uint32(s.Goroutine), s.ResponseRequest
		to.ConnDepth, to.ConnReader, to.ReaderConn = s.ConnDepth, s.ConnReader, s.ReaderConn
		to.ConnCancel, to.ConnCurReq, to.ResponseCancel = s.ConnCancel, s.ConnCurReq, s.ResponseCancel
	}
	if c := e.Go.Client; c != nil {
		to.ConnWriter, to.WriterBuf, to.Request, to.RequestCtx = c.ConnWriter, c.WriterBuf, c.Request, c.RequestCtx
		to.WriterN = c.WriterN
	}
	if tls := e.Go.TLS; tls != nil {
		to.TlsConn, to.TlsReadConn = tls.Conn, tls.ReadConn
	}
	for stack, s := range streamsOf(e.Go) {
		if s == nil {
			continue
		}
		to := &to.Streams[stack]
		to.ServeConn, to.ServeId, to.ServeContext = goPath(s.ServeConn), goPath(s.ServeID), goPath(s.ServeContext)
		to.ServePath, to.ServePathLen = goPath(s.ServePath), goPath(s.ServePathLen)
		to.CallContext, to.CallKey = goPath(s.CallContext), goPath(s.CallKey)
		to.WriteKey, to.WriteId = goPath(s.WriteKey), goPath(s.WriteID)
		to.WritePath, to.WritePathLen = goPath(s.WritePath), goPath(s.WritePathLen)
		if f := s.Frame; f != nil && t.uprobes[bpf.UsProgUsGoField].program != nil {
			r.Go.WritesFields = 1
			to.FrameConn, to.FrameBytes, to.FrameLen, to.FrameSink = goPath(f.Conn), goPath(f.Bytes), goPath(f.Len), goPath(f.Sink)
			to.FrameWriter, to.FrameBuffer, to.FrameRoom = goPath(f.Writer), goPath(f.Buffer), goPath(f.Room)
			to.FrameBatch, to.FrameUsed = goPath(f.Batch), goPath(f.Used)
		}
	}
	return r
}

func streamsOf(e *goexe.Exe) [bpf.UsGoStackGO_STACKS]*goexe.Streams {
	return [...]*goexe.Streams{
		bpf.UsGoStackGO_GRPC: e.GRPC, bpf.UsGoStackGO_HTTP2: e.HTTP2, bpf.UsGoStackGO_XNET_HTTP2: e.XNetHTTP2,
	}
}

func goPath(p goexe.Path) bpf.UsGoPath {
	path := bpf.UsGoPath{Arg: p.Arg}
	path.Hops = uint8(copy(path.Offsets[:], p.Offsets))
	return path
}

func (t *Tracer) mayGetHeader(e *exe) bool {
	return t.carriers.header == nil && (t.carriers.fionread == nil || e.SkipsFIONREAD)
}
