package goexe

import (
	"debug/elf"
	"fmt"
	"go/version"
	"reflect"
	"slices"
	"strings"
)

// The functions that are probed, or that allocate a type whose layout is needed.
const (
	funcMalg        = "runtime.malg"
	funcNewproc     = "runtime.newproc.func1"
	funcRunqput     = "runtime.runqput"
	funcConnect     = "net.(*netFD).connect"
	funcServe       = "net/http.(*conn).serve"
	funcReadRequest = "net/http.(*conn).readRequest"
	funcTransport   = "net/http.(*Transport).roundTrip"
	funcDialConn    = "net/http.(*Transport).dialConn"
	funcRoundTrip   = "net/http.(*persistConn).roundTrip"
	funcWrite       = "net/http.(*Request).write"
	// inServe starts the names of the closures in Serve, one of which its go statement runs.
	inServe = "net/http.(*Server).Serve."
)

var funcNames = []string{
	funcMalg, funcNewproc, funcRunqput, funcConnect, funcServe, funcReadRequest, funcTransport, funcDialConn, funcRoundTrip,
}

// optionalNames are the functions of the parts that can be skipped.
var optionalNames = slices.Concat([]string{funcWrite}, tlsNames, grpcNames, grpcSpawners, bundled.names(), moved.names(), xnet.names(), takerNames(),
	routerNames, kafkaNames)

const oldest = "go1.19"

// program is a Go executable whose function table has been read. Its methods record failures in m.
type program struct {
	m       *image
	machine machine
	table   *funcTable
	funcs   map[string]function
	skipped []string
}

func openProgram(m *image, sections map[string]extent, built string) *program {
	p := &program{m: m}
	var known bool
	if p.machine, known = machines[m.elf.Machine()]; !known {
		m.fail("%v is not supported", m.elf.Machine())
	}
	if release, _, _ := strings.Cut(built, " "); version.IsValid(release) && version.Compare(release, oldest) < 0 {
		m.fail("the oldest supported version is %s", oldest)
	}
	p.table = findFuncTable(m, sections)
	p.funcs = p.table.lookup(slices.Concat(funcNames, optionalNames), inServe)
	return p
}

func (p *program) describe(exe *Exe, module string) {
	g := p.allocated(funcMalg, "runtime", "g", "goid", "stackguard0")
	exe.G.Goid = g.offset("goid", reflect.Uint64, reflect.Int64)
	if g.has("parentGoid") {
		exe.G.ParentGoid = g.offset("parentGoid", reflect.Uint64)
	}
	exe.G.StartPC, exe.G.GoPC = g.offset("startpc", reflect.Uintptr), g.offset("gopc", reflect.Uintptr)
	var m record
	exe.G.M, m = g.follow("m")
	exe.G.MCurg = m.offset("curg", reflect.Pointer)
	at, stack := g.inner("stack")
	exe.G.StackLo, exe.G.StackHi = at+stack.offset("lo", reflect.Uintptr), at+stack.offset("hi", reflect.Uintptr)

	// Either function shows that a part is linked in, so that one which is renamed is a failure.
	if p.linked(funcServe) || p.linked(funcReadRequest) {
		response := p.allocated(funcReadRequest, "net/http", "response", "conn", "cancelCtx")
		exe.Server = p.server(response)
		if !p.optional("ServeMux's patterns", func() { exe.Routes = routes(response) }) {
			exe.Routes = nil
		}
		p.routers(exe, response)
	}
	if p.linked(funcRoundTrip) || p.linked(funcTransport) {
		exe.Client = p.client()
	}
	if p.linked(funcConnect) {
		exe.Dial = p.entrySite(funcConnect, 7) // the netFD, a context and two addresses
	}
	exe.Spawn = p.spawn()
	if exe.Dial != 0 && !p.optional("the program's own code", func() {
		exe.OwnCode = p.table.ownCode(module)
		exe.JobSites = p.jobSites(exe.OwnCode)
	}) {
		exe.OwnCode, exe.JobSites = nil, nil
	}

	exe.GRPC = p.streams("gRPC", p.grpcServer, p.grpcClient)
	own := bundled
	if slices.ContainsFunc(moved.names(), p.linked) {
		own = moved
	}
	exe.HTTP2, exe.XNetHTTP2 = p.http2("net/http's HTTP/2", own), p.http2(xnet.pkg, xnet)
	if (p.linked(funcTLSRead) || p.linked(funcTLSWrite)) && !p.optional("crypto/tls", func() { exe.TLS = p.tls() }) {
		exe.TLS = nil
	}
	if (p.linked(funcProduce) || p.linked(funcPollRecords)) && !p.optional("franz-go", func() { exe.Kafka = p.kafka() }) {
		exe.Kafka = nil
	}
	exe.Skipped = p.skipped
}

// optional runs describe and says whether it succeeded. Its failure costs only that part, unless the file
// cannot be read.
func (p *program) optional(part string, describe func()) bool {
	if p.m.err != nil {
		return false
	}
	if describe(); p.m.err == nil {
		return true
	}
	if !p.m.unreadable {
		p.skipped, p.m.err = append(p.skipped, fmt.Sprintf("%s: %v", part, p.m.err)), nil
	}
	return false
}

func (p *program) server(response record) *Server {
	serve := p.taking(funcServe, 3) // the conn and a context
	s := &Server{}
	for name, f := range p.funcs {
		if !strings.HasPrefix(name, inServe) || f.start == 0 {
			continue
		}
		for _, at := range p.machine.calls(p.table.code(f), f.start, serve.start) {
			if s.Goroutine != 0 {
				p.m.fail("%s has two callers", funcServe)
			}
			s.Goroutine, s.ConnDepth = f.start, p.machine.stackTop+p.table.frameSize(f, at, p.machine.quantum)
		}
	}
	if s.Goroutine == 0 {
		p.m.fail("no go statement runs %s", funcServe)
	}

	s.ResponseCancel, s.ResponseRequest = response.offset("cancelCtx", reflect.Func), response.offset("req", reflect.Pointer)
	_, conn := response.follow("conn")
	s.ConnCancel = conn.offset("cancelCtx", reflect.Func)
	var reader record
	s.ConnReader, reader = conn.follow("r")
	s.ReaderConn = reader.offset("conn", reflect.Pointer)
	// curReq is an atomic.Pointer or, before Go 1.20, an atomic.Value.
	at, current := conn.inner("curReq")
	s.ConnCurReq = at + current.offset("v", reflect.UnsafePointer, reflect.Interface)
	if current.fields["v"].kind == reflect.Interface {
		s.ConnCurReq += 8
	}
	return s
}

func routes(response record) *Routes {
	_, request := response.follow("req")
	if !request.has("pat") {
		return nil
	}
	at, pattern := request.follow("pat")
	return &Routes{
		Pattern: at, Text: pattern.offset("str", reflect.String),
		Context: request.offset("ctx", reflect.Interface), URI: request.offset("RequestURI", reflect.String),
	}
}

func (p *program) client() *Client {
	c := &Client{RoundTrip: p.entrySite(funcRoundTrip, 2)}
	var writer, request record
	c.ConnWriter, writer = p.allocated(funcDialConn, "net/http", "persistConn", "bw", "writech").follow("bw")
	c.WriterBuf = writer.offset("buf", reflect.Slice)
	c.Request, request = p.allocated(funcTransport, "net/http", "transportRequest", "Request", "extra").follow("Request")
	c.RequestCtx = request.offset("ctx", reflect.Interface)
	if !p.optional("the end of net/http's request heads", func() { c.HeadEnd, c.WriterN = p.headEnd(), writer.offset("n", reflect.Int) }) {
		c.HeadEnd, c.WriterN = 0, 0
	}
	return c
}

// headEnd finds the one io.WriteString in (*Request).write, and checks that it follows the load of a CRLF.
func (p *program) headEnd() uint64 {
	const setup = 32 // bytes of code that load the last arguments
	site, f := p.callSite(funcWrite, "io.WriteString"), p.function(funcWrite)
	from := f.start + site - p.m.offset(f.start, 1, elf.PF_X) - setup
	if !slices.ContainsFunc(p.machine.references(p.m.bytes(from, setup), from), func(addr uint64) bool {
		return p.m.has(addr, 2) && string(p.m.bytes(addr, 2)) == "\r\n"
	}) {
		p.m.fail("%s writes no empty line", funcWrite)
	}
	return site
}

// spawn finds where newproc hands the new goroutine to runqput(p, g, next).
func (p *program) spawn() uint64 {
	newproc, runqput := p.funcs[funcNewproc], p.funcs[funcRunqput]
	if newproc.start == 0 || runqput.start == 0 || runqput.argSize != 3*8 {
		return 0
	}
	calls := p.machine.calls(p.table.code(newproc), newproc.start, runqput.start)
	if len(calls) != 1 {
		return 0
	}
	return p.m.offset(newproc.start+calls[0], 1, elf.PF_X)
}

func (p *program) linked(name string) bool { return p.funcs[name].name != "" }

// firstOf returns the first of the functions that has code of its own, or else the last.
func (p *program) firstOf(names ...string) string {
	for _, name := range names {
		if p.funcs[name].start != 0 {
			return name
		}
	}
	return names[len(names)-1]
}

// function returns a function that has to be there.
func (p *program) function(name string) function {
	if p.funcs[name].start == 0 {
		p.m.fail("function %s is missing or inlined", name)
	}
	return p.funcs[name]
}

// taking returns a function whose arguments have to be so many words.
func (p *program) taking(name string, words uint32) function {
	f := p.function(name)
	if f.argSize != 8*words {
		p.m.fail("%s takes %d bytes of arguments, not %d", name, f.argSize, 8*words)
	}
	return f
}

func (p *program) entrySite(name string, argWords uint32) uint64 {
	f := p.taking(name, argWords)
	at, ok := p.machine.entrySite(p.table.code(f))
	if !ok {
		p.m.fail("%s does not start with a stack check", name)
	}
	return p.m.offset(f.start+at, 1, elf.PF_X)
}

// startSite is entrySite, but prefers a site that is hit once even if the stack has to grow.
func (p *program) startSite(name string, argWords uint32) uint64 {
	site, f := p.entrySite(name, argWords), p.function(name)
	if at, ok := onceSite(p.machine.steps(p.table.code(f)), int(argWords)); ok {
		return p.m.offset(f.start+at, 1, elf.PF_X)
	}
	return site
}

// callsIn returns the addresses at which f calls the function of this name.
func (p *program) callsIn(f function, callee string) (addrs []uint64) {
	for _, s := range p.machine.steps(p.table.code(f)) {
		if s.kind == call && p.table.named(f.start+s.target, callee) {
			addrs = append(addrs, f.start+s.at)
		}
	}
	return addrs
}

// callSite returns the one call of callee in caller.
func (p *program) callSite(caller, callee string) uint64 {
	calls := p.callsIn(p.function(caller), callee)
	if len(calls) != 1 {
		p.m.fail("%s has %d calls of %s, not one", caller, len(calls), callee)
		return 0
	}
	return p.m.offset(calls[0], 1, elf.PF_X)
}

// allocated returns the struct type with these fields that a function allocates.
func (p *program) allocated(by, pkg, name string, fields ...string) record {
	f := p.function(by)
	return p.m.findRecord(p.machine.references(p.table.code(f), f.start), pkg, name, fields...)
}
