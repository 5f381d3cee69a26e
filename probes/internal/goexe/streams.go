package goexe

import "slices"

const (
	pkgTransport = "google.golang.org/grpc/internal/transport"

	funcHandleStream    = "google.golang.org/grpc.(*Server).handleStream"
	funcServeStreams    = "google.golang.org/grpc.(*Server).serveStreams"
	funcServerTransport = pkgTransport + ".NewServerTransport"
	funcOperateHeaders  = pkgTransport + ".(*http2Server).operateHeaders"
	funcNewStream       = pkgTransport + ".(*http2Client).NewStream"
	funcHeaderFields    = pkgTransport + ".(*http2Client).createHeaderFields"
	funcClientHeaders   = pkgTransport + ".(*loopyWriter).clientHeaderHandler"
	funcOriginate       = pkgTransport + ".(*loopyWriter).originateStream"
	funcAnyHeaders      = pkgTransport + ".(*loopyWriter).headerHandler"
	funcLoopyHeader     = pkgTransport + ".(*loopyWriter).writeHeader"
	funcNewClient       = pkgTransport + ".NewHTTP2Client"
	funcOldNewClient    = pkgTransport + ".newHTTP2Client"
)

// grpcSpawners are the closures of which one starts a goroutine for a stream.
var grpcSpawners = []string{funcServeStreams + ".func1", funcServeStreams + ".func2"}

var grpcNames = []string{
	funcHandleStream, funcServerTransport, funcOperateHeaders, funcNewStream, funcHeaderFields, funcClientHeaders, funcOriginate, funcAnyHeaders,
	funcLoopyHeader, funcNewClient, funcOldNewClient,
}

// streams describes the halves that are linked in and understood, and returns nil if there are none.
func (p *program) streams(name string, server, client func(*Streams)) *Streams {
	var known Streams
	for i, half := range []func(*Streams){server, client} {
		if s := known; p.optional(name+[]string{" server", " client"}[i], func() { half(&s) }) {
			known = s
		}
	}
	if known.Serve == 0 && known.Call == 0 {
		return nil
	}
	return &known
}

func (p *program) grpcServer(s *Streams) {
	if !p.linked(funcHandleStream) && !p.linked(funcOperateHeaders) {
		return
	}
	stream := argument(3, p.allocated(funcOperateHeaders, pkgTransport, "ServerStream", "st", "cancel"))
	words := uint32(4) // the Server, a ServerTransport and the stream
	if stream.has("Stream") {
		stream = stream.into("Stream")
	} else if p.function(funcHandleStream).argSize == 5*8 {
		words++ // a *traceInfo
	}
	s.Serve = p.startSite(funcHandleStream, words)
	transport := argument(2, p.allocated(funcServerTransport, pkgTransport, "http2Server", "conn", "activeStreams"))
	s.ServeConn = transport.data("conn")
	s.ServeID, s.ServeContext = stream.id("id"), stream.data("ctx")
	s.ServePath, s.ServePathLen = stream.text("method")
	for _, name := range grpcSpawners {
		if f := p.funcs[name]; f.start != 0 && len(p.callsIn(f, "runtime.newproc")) > 0 {
			s.Spawner = CodeRange{uint32(f.start - p.m.codeStart()), uint32(f.end - f.start)}
		}
	}
	s.ServeTables = p.tables("gRPC's server", func() *Tables { return grpcTables(transport.into("loopy")) })
}

func (p *program) grpcClient(s *Streams) {
	if !p.linked(funcNewStream) && !p.linked(funcHeaderFields) {
		return
	}
	// By this call NewStream has derived the context that the stream keeps.
	p.taking(funcHeaderFields, 4) // the http2Client, the context and a *CallHdr
	s.Call = p.callSite(funcNewStream, funcHeaderFields)
	s.CallContext, s.CallKey = Path{Arg: 2}, Path{Arg: 2}

	frame := argument(1, p.allocated(funcNewStream, pkgTransport, "clientHeaders", "streamID", "onOrphaned"))
	switch {
	case p.linked(funcClientHeaders):
		s.Write = p.startSite(funcClientHeaders, 2)
	case p.funcs[funcOriginate].argSize == 3*8: // the loopyWriter, an *outStream and the frame
		s.Write, frame.path.Arg = p.startSite(funcOriginate, 3), 2
	default:
		s.Write = p.startSite(funcAnyHeaders, 2)
	}
	// The frame knows its stream only through onOrphaned, the closure that captures nothing else.
	closures := slices.DeleteFunc(p.closures(funcNewStream), func(r record) bool { return len(r.fields) != 2 })
	c := p.captured(closures, "a gRPC stream", "ct", "done")
	stream := frame.closure("onOrphaned", c.closure).into(c.name)
	if stream.has("Stream") {
		stream = stream.into("Stream")
	}
	s.WriteID, s.WriteKey = frame.id("streamID"), stream.data("ctx")
	s.WritePath, s.WritePathLen = stream.text("method")
	s.Frame = p.frame("gRPC", p.grpcFrame)
	s.WriteTables = p.tables("gRPC's client", p.grpcClientTables)
}

// http2Copy is one copy of golang.org/x/net/http2: where it is, and what is put before its types' names.
type http2Copy struct{ pkg, prefix string }

var (
	xnet    = http2Copy{"golang.org/x/net/http2", ""}
	bundled = http2Copy{"net/http", "http2"}
	moved   = http2Copy{"net/http/internal/http2", ""}
)

// The methods of each copy that are needed.
const (
	runHandler        = "serverConn).runHandler"
	processHeaders    = "serverConn).processHeaders"
	newResponseWriter = "serverConn).newResponseWriter"
	newWriter         = "serverConn).newWriterAndRequestNoBody"
	outerRoundTrip    = "ClientConn).RoundTrip"
	innerRoundTrip    = "ClientConn).roundTrip"
	innermostTrip     = "ClientConn).internalRoundTrip"
	writeHeaders      = "ClientConn).writeHeaders"
	writeRequest      = "clientStream).writeRequest"
	encodeHeaders     = "clientStream).encodeAndWriteHeaders"
	framerHeaders     = "Framer).WriteHeaders"
)

func (h http2Copy) method(name string) string { return h.pkg + ".(*" + h.prefix + name }

func (h http2Copy) names() (names []string) {
	for _, name := range []string{
		runHandler, processHeaders, newResponseWriter, newWriter, outerRoundTrip, innerRoundTrip, innermostTrip,
		writeHeaders, writeRequest, encodeHeaders,
	} {
		names = append(names, h.method(name))
	}
	return names
}

func (p *program) http2(name string, h http2Copy) *Streams {
	return p.streams(name, func(s *Streams) { p.http2Server(s, h) }, func(s *Streams) { p.http2Client(s, h) })
}

func (p *program) http2Server(s *Streams, h http2Copy) {
	if !p.linked(h.method(runHandler)) && !p.linked(h.method(processHeaders)) {
		return
	}
	s.Serve = p.startSite(h.method(runHandler), 4) // the serverConn, the responseWriter, the request and a handler
	maker := p.firstOf(h.method(newResponseWriter), h.method(newWriter))
	state := argument(1, p.allocated(maker, h.pkg, "responseWriter", "rws")).into("rws")
	stream := state.into("stream")
	conn := argument(0, stream.into("sc").record)
	s.ServeConn = conn.data("conn")
	s.ServeID, s.ServeContext = stream.id("id"), stream.data("ctx")
	s.ServePath, s.ServePathLen = argument(2, state.into("req").record).text("RequestURI")
	s.ServeTables = p.tables(h.pkg+"'s server", func() *Tables { return tablesOf(conn.into("hpackEncoder"), conn.into("framer")) })
}

func (p *program) http2Client(s *Streams, h http2Copy) {
	if !p.linked(h.method(encodeHeaders)) && !p.linked(h.method(writeHeaders)) {
		return
	}
	roundTrip := p.firstOf(h.method(innermostTrip), h.method(innerRoundTrip), h.method(outerRoundTrip))
	// Calls may share a Request, so the key is the clientStream. It is in the closure of the go statement
	// that starts the request's writer.
	s.Call = p.callSite(roundTrip, "runtime.newproc")
	c := p.captured(p.closures(roundTrip), "a clientStream", "cc", "ID")
	stream := argument(0, c.closure).into(c.name)
	s.CallKey, s.CallContext = stream.path, stream.data("ctx")

	p.taking(h.method(encodeHeaders), 2) // the clientStream and the request
	s.Write = p.callSite(h.method(writeRequest), h.method(encodeHeaders))
	s.WriteKey, s.WriteID = Path{Arg: 0}, argument(0, stream.record).id("ID")
	request := p.captured([]record{c.closure}, "a request", "URL", "Method").target
	s.WritePath, s.WritePathLen = argument(1, request).into("URL").text("Path")
	s.Frame = p.frame(h.pkg, func() *Frame { return p.http2Frame(h, stream.record) })
	s.WriteTables = p.tables(h.pkg+"'s client", func() *Tables { return http2ClientTables(stream.record) })
}
