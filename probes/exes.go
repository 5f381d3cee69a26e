package probes

import (
	"cmp"
	"container/list"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/runtimes"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// exe is an executable or a TLS library that the kernel has been told about.
type exe struct {
	// key finds it, and digest says whether a file with that key is the same.
	key    bpf.UsExe
	digest *content.Digest
	runtimes.Runtime
	// tls is set if a native TLS library is linked in, and tlsErr if one was not wholly understood.
	tls    *tlslib.Library
	tlsErr error
	users  int
	// jobsKey is what its job sites go by in the kernel, or 0.
	jobsKey uint32
	// idle is its place in exeCache.idle, while it has no users.
	idle *list.Element
}

// usedExe is an exe in the file that one process has.
type usedExe struct {
	*exe
	inode content.Inode
}

func (u usedExe) file() inspected { return inspected{u.inode, u.digest} }

// exeCache mirrors the kernel's map of executables, and has that map's bound. One that no process runs is
// kept until its room is needed, so that its next run is understood from the first instruction.
type exeCache struct {
	known  map[bpf.UsExe]*exe
	idle   list.List
	placed placedProbes
	jobs   jobSites
}

// exeKey returns the key that the kernel makes for a file as a process runs it.
func exeKey(s content.Stamp) bpf.UsExe {
	return bpf.UsExe{
		Size: uint64(s.Size), Inode: uint32(s.Number), ModifiedSec: uint32(s.Modified.Sec), ModifiedNsec: uint32(s.Modified.Nsec),
		Changed: uint32(s.Changed.Sec ^ s.Changed.Nsec),
	}
}

// useExe returns what f is, inspecting it unless its content is known.
func (t *Tracer) useExe(f content.File) (usedExe, error) {
	c, key := &t.exes, exeKey(f.Stamp)
	e := c.known[key]
	for ; e != nil && !e.digest.Matches(f); e = c.known[key] {
		if e.idle != nil {
			t.evictExe(e)
		} else {
			key.Changed++ // Both are in use, and nothing but their content tells them apart.
		}
	}
	if e == nil {
		var err error
		if e, err = t.addExe(f, key); err != nil {
			return usedExe{}, err
		}
	}
	if e.idle != nil {
		c.idle.Remove(e.idle)
		e.idle = nil
	}
	e.users++
	return usedExe{e, f.Inode}, nil
}

func (t *Tracer) addExe(f content.File, key bpf.UsExe) (*exe, error) {
	c := &t.exes
	proxies, err := t.loader.Map(bpf.UsMapUsProxies)
	if err != nil {
		return nil, err
	}
	if oldest := c.idle.Front(); oldest != nil && len(c.known) >= int(t.maps.exes.MaxEntries()) {
		t.evictExe(oldest.Value.(*exe))
	}
	path, _ := os.Readlink(f.Name()) // Without it, curl is taken for any other program.
	e := &exe{key: key}
	if e.digest, err = content.Read(f, func(file io.ReaderAt) {
		e.Runtime = runtimes.Inspect(file, filepath.Base(strings.TrimSuffix(path, " (deleted)")))
		e.tls, e.tlsErr = tlslib.Inspect(file)
	}); err != nil {
		return nil, err
	}
	if e.Name == runtimes.Nginx || e.Name == runtimes.HAProxy {
		err = proxies.Put(&key, &bpf.UsProxy{Fdtab: e.FDTable})
	}
	if err := cmp.Or(err, t.maps.exes.Put(&key, t.addJobSites(e, t.describe(e)))); err != nil {
		t.dropJobSites(e)
		return nil, fmt.Errorf("note the executable: %w", err)
	}
	if c.known == nil {
		c.known = map[bpf.UsExe]*exe{}
	}
	c.known[key] = e
	return e, nil
}

// evictExe forgets one that has no users.
func (t *Tracer) evictExe(e *exe) {
	t.exes.idle.Remove(e.idle)
	delete(t.exes.known, e.key)
	defer t.dropJobSites(e)
	_ = t.maps.exes.Delete(&e.key) // If this fails, so does the next Put.
	if proxies, err := t.loader.Map(bpf.UsMapUsProxies); err == nil {
		_ = proxies.Delete(&e.key) // Most have no entry.
	}
}

// identify gives a process the key of its executable, if the kernel has made another for it.
func (t *Tracer) identify(pid uint32, p *process) error {
	state, _ := t.kernelState(pid)
	if p.exe == nil || state.Exe == p.exe.key {
		return nil
	}
	// After a further exec, which has an event of its own, either this finds another file or the kernel refuses.
	f, err := openExe(pid)
	if err != nil {
		return err
	}
	defer f.Close()
	if f.Inode == p.inode {
		_, err = t.control.run(&bpf.UsOrder{Subject: uint64(pid), Command: bpf.UsCommandCOMMAND_IDENTIFY, Seen: state.Exe, Exe: p.exe.key})
	}
	return err
}

func (c *exeCache) release(e *exe) {
	if e.users--; e.users == 0 {
		e.idle = c.idle.PushBack(e)
	}
}

var models = map[string]bpf.UsRunnerModel{
	runtimes.CPython: bpf.UsRunnerModelRUNS_CPYTHON, runtimes.Node: bpf.UsRunnerModelRUNS_NODE, runtimes.JVM: bpf.UsRunnerModelRUNS_JVM,
	runtimes.Nginx: bpf.UsRunnerModelRUNS_NGINX, runtimes.HAProxy: bpf.UsRunnerModelRUNS_HAPROXY, runtimes.Ruby: bpf.UsRunnerModelRUNS_RUBY,
	runtimes.PHP: 9, // RUNS_PHP
}

// describe returns what the kernel needs to know about an executable.
func (t *Tracer) describe(e *exe) *bpf.UsRuntime {
	r := &bpf.UsRuntime{Header: t.mayGetHeader(e), Model: bpf.UsRunnerModelRUNS_THREADS}
	r.Evented, r.NoKernelTls = e.Evented, e.NoKernelTLS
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
