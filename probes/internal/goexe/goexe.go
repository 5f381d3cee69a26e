// Package goexe finds probe sites and field offsets in a Go executable. It needs no symbols, no DWARF
// and no table of versions: functions come from the runtime's function table, and offsets from the type
// descriptors that those functions hand to the allocator.
package goexe

import (
	"cmp"
	"errors"
	"fmt"
	"io"
)

// ErrNotGo says that a file is no 64-bit Go program.
var ErrNotGo = errors.New("not a Go program")

// Exe is what the probes need to know about a Go program.
//
// A probe site is the file offset of an instruction that the kernel emulates, and at which the
// argument registers are intact. A site at the start of a function may be hit twice in one call.
type Exe struct {
	// Version is the toolchain's, such as "go1.26.8".
	Version string
	// Entry is the ELF entry point. AT_ENTRY minus Entry is the load bias.
	Entry uint64
	// G holds the offsets of goid, parentGoid (0 before Go 1.21), m, stack.lo, stack.hi, startpc and gopc
	// in runtime.g, and of curg in runtime.m.
	G struct{ Goid, ParentGoid, M, MCurg, StackLo, StackHi, StartPC, GoPC uint32 }
	// Server is nil if net/http's server is not linked in.
	Server *Server
	// Routes is nil if net/http's server is not linked in, or is older than Go 1.22.
	Routes *Routes
	// Routers has nil for each that is not linked in, or is named in Skipped.
	Routers [RouterKinds]*Router
	// HidesPatterns says that http.StripPrefix or http.TimeoutHandler is linked in, and QueriesUnderTimeout that the latter
	// is, beside the client of a database.
	HidesPatterns, QueriesUnderTimeout bool
	// Client is nil if net/http's Transport is not linked in.
	Client *Client
	// Dial is a probe site in net.(*netFD).connect, whose arguments are the netFD and the two words of
	// a context. It is 0 if that function is not linked in.
	Dial uint64
	// Spawn is a probe site that each go statement hits once, before the new goroutine can run, with the
	// new g in the second argument register. It is 0 if there is no such place.
	Spawn uint64
	// OwnCode has the go statements whose goroutines work for their creators: the program's own packages, errgroup,
	// sync.WaitGroup.Go and http.TimeoutHandler. It has at most MaxOwnCode ranges, so small parts of a large program
	// may be left out.
	OwnCode []CodeRange
	// JobSites are the calls in OwnCode beneath which a goroutine may be at work for others.
	JobSites []JobSite
	// GRPC, HTTP2 and XNetHTTP2 describe grpc-go, net/http's own HTTP/2 and golang.org/x/net/http2.
	// Each is nil if it has neither half.
	GRPC, HTTP2, XNetHTTP2 *Streams
	// TLS is nil if crypto/tls is not linked in, or is named in Skipped.
	TLS *TLS
	// Kafka is the same for franz-go.
	Kafka *Kafka
	// Skipped names each part that is linked in but not understood, and says why.
	Skipped []string
}

// Path leads from an argument register to a value: start with register Arg (0 is RAX or X0, up to 6),
// and for each of at most 5 offsets, load the word at the value plus the offset.
type Path struct {
	Arg     uint8
	Offsets []uint16
}

// Streams describes one implementation of HTTP/2. The sites of a half that is not linked in, or is named
// in Skipped, are 0. Where Serve or gRPC's Write has to be on a stack check, a stack that grows repeats it.
type Streams struct {
	// Serve is hit once per server stream, on the goroutine that runs its handler, before the handler.
	Serve uint64
	// These lead to the data word of the net.Conn; the stream ID, in the low 32 bits; the data word of a
	// context that is this stream's alone and from which the handler's derives; and the bytes and length
	// of :path. The ID is 0, and the net.Conn is void, for a gRPC stream that came through ServeHTTP.
	ServeConn, ServeID, ServeContext, ServePath, ServePathLen Path
	// Spawner is gRPC's function that starts a goroutine for one stream. The handlers of a server with a pool of
	// workers mostly run on others. It is empty if it was not found.
	Spawner CodeRange
	// Call is hit once per client stream, on the caller's goroutine.
	Call uint64
	// These lead to the data word of the call's context, and to a pointer that is unique to the call.
	CallContext, CallKey Path
	// Write is hit once per client stream, after its ID is assigned, on the goroutine that then writes
	// its HEADERS frame to the net.Conn.
	Write uint64
	// WriteKey equals CallKey. Servers of older gRPC hit Write too, and then it cannot be read. Outside
	// gRPC, WritePath is URL.Path: decoded, and without the query.
	WriteKey, WriteID, WritePath, WritePathLen Path
	// Frame is nil if there is no client, or if its write buffer is named in Skipped.
	Frame *Frame
	// ServeTables starts at Serve, and WriteTables at Write. Each is nil as Frame is.
	ServeTables, WriteTables *Tables
}

// TLS describes crypto/tls.
type TLS struct {
	// Write is hit exactly once per call of (*Conn).Write, with the Conn, the bytes and their length in
	// the first three argument registers.
	Write uint64
	// Read is hit each time (*Conn).Read hands plaintext over. It is the call of runtime.memmove, with
	// the source and the length in the second and third argument registers.
	Read uint64
	// ReadConn is how far above the stack pointer the *Conn lies at Read.
	ReadConn uint32
	// Conn is the offset of the net.Conn in tls.Conn.
	Conn uint32
}

// Server describes net/http's HTTP/1 server.
type Server struct {
	// Goroutine is the link-time startpc of the goroutines that serve a connection. Each keeps its *conn
	// ConnDepth bytes below stack.hi, in the slot where (*conn).serve spills its receiver.
	Goroutine uint64
	ConnDepth uint32
	// ConnReader and ReaderConn are the offsets of conn.r and connReader.conn.
	ConnReader, ReaderConn uint32
	// ConnCancel is the offset of conn.cancelCtx.
	ConnCancel uint32
	// ConnCurReq is the offset in conn of the word of curReq that holds the *response.
	ConnCurReq uint32
	// ResponseCancel is the offset of response.cancelCtx.
	ResponseCancel uint32
	// ResponseRequest is the offset of response.req.
	ResponseRequest uint32
}

// Routes leads from an http.Request to the pattern that a ServeMux matched. Request.Pattern is not used, since
// for a redirection it holds the request's own path.
type Routes struct {
	// Pattern, Context and URI are the offsets of pat, ctx and RequestURI in Request, and Text that of pattern.str.
	Pattern, Context, URI, Text uint32
}

// Client describes net/http's HTTP/1 transport.
type Client struct {
	// RoundTrip is a probe site in (*persistConn).roundTrip, whose arguments are the persistConn and a
	// *transportRequest.
	RoundTrip uint64
	// ConnWriter and WriterBuf are the offsets of persistConn.bw and bufio.Writer.buf.
	ConnWriter, WriterBuf uint32
	// Request and RequestCtx are the offsets of transportRequest.Request and Request.ctx.
	Request, RequestCtx uint32
	// HeadEnd is the call in (*Request).write that writes the head's final CRLF, with the data word of the
	// io.Writer in the second argument register. It is 0 if there is no such place.
	HeadEnd uint64
	// WriterN is the offset of bufio.Writer.n.
	WriterN uint32
}

// Inspect reads f, without moving its offset. It returns ErrNotGo if f is no Go program. For a Go
// program that it does not understand, it returns an Exe with only Version and Entry, and an error.
//
// The file may be hostile, and may change meanwhile: Inspect reads at most 256 MiB, and holds about one.
func Inspect(file io.ReaderAt) (*Exe, error) {
	m, err := openImage(file)
	if err != nil {
		return nil, err
	}
	sections := m.sections()
	version, module := m.buildInfo(sections)
	bare := Exe{Version: version, Entry: m.elf.Header.Entry}
	if bare.Version == "" {
		return nil, cmp.Or(m.err, ErrNotGo)
	}
	exe := bare
	if p := openProgram(m, sections, exe.Version); m.err == nil {
		p.describe(&exe, module)
	}
	if m.err != nil {
		return &bare, fmt.Errorf("inspect a program built with %s: %w", bare.Version, m.err)
	}
	return &exe, nil
}
