package goexe

import (
	"debug/elf"
	"reflect"
	"slices"
)

// Frame describes where a client's HEADERS frame lies between the Framer and the net.Conn.
type Frame struct {
	// Site is hit on the goroutine that hit Write, once Framer.WriteHeaders has returned and before anything
	// else is called. Other frames may hit it too. No argument is intact, so each Path starts from what
	// the first argument was at Write, which is on the heap.
	Site uint64
	// Conn leads to the data word of the net.Conn.
	Conn Path
	// Bytes and Len lead to the Framer's copy of its latest frame, and Sink to the data word of its io.Writer.
	Bytes, Len, Sink Path
	// Writer leads to the buffered writer, and the others to its buffer, that buffer's length, the count at
	// which it flushes, and the count of bytes in use.
	Writer, Buffer, Room, Batch, Used Path
}

// frame returns nil if describe fails, which costs nothing else.
func (p *program) frame(of string, describe func() *Frame) (f *Frame) {
	if !p.optional("the write buffer of "+of, func() { f = describe() }) {
		return nil
	}
	return f
}

// grpcLoopy stands at a client's loopyWriter, in the first argument.
func (p *program) grpcLoopy() cursor {
	client := p.allocated(p.firstOf(funcNewClient, funcOldNewClient), pkgTransport, "http2Client", "loopy", "framer")
	_, loopy := client.follow("loopy")
	return argument(0, loopy)
}

func (p *program) grpcFrame() *Frame {
	framer := p.grpcLoopy().into("framer")
	writer := framer.into("writer")
	f := buffered(framer.into("fr"), writer, "offset")
	f.Site = p.siteAfter(funcLoopyHeader, xnet.method(framerHeaders))
	f.Conn, f.Batch = writer.data("conn"), writer.load(writer.offset("batchSize", reflect.Int))
	if !writer.has("bufHandle") {
		f.Buffer, f.Room = writer.slice("buf")
		return f
	}
	handle := cursor{record: writer.record, path: writer.load(writer.offset("bufHandle", reflect.Pointer))}
	if p.m.kind(p.m.pointer(writer.fields["bufHandle"].typ+typeElemAt)) != reflect.Slice {
		p.m.fail("%s.bufHandle points to no slice", writer.name)
	}
	f.Buffer, f.Room = handle.load(0), handle.load(8)
	return f
}

func (p *program) http2Frame(h http2Copy, stream record) *Frame {
	conn := argument(0, stream).into("cc")
	writer := conn.into("bw")
	f := buffered(conn.into("fr"), writer, "n")
	f.Site = p.siteAfter(h.method(writeHeaders), h.method(framerHeaders))
	f.Conn = conn.data("tconn")
	f.Buffer, f.Room = writer.slice("buf")
	f.Batch = f.Room
	return f
}

// buffered describes what all implementations have in common.
func buffered(framer, writer cursor, count string) *Frame {
	f := &Frame{Sink: framer.data("w"), Writer: writer.path, Used: writer.load(writer.offset(count, reflect.Int))}
	f.Bytes, f.Len = framer.slice("wbuf")
	return f
}

// siteAfter returns the first emulated instruction that follows the one call of callee in caller. Direct
// jumps and calls are all emulated, so none lies between the two.
func (p *program) siteAfter(caller, callee string) uint64 {
	f := p.function(caller)
	if calls := p.callsIn(f, callee); len(calls) == 1 {
		steps := p.machine.steps(p.table.code(f))
		i := slices.IndexFunc(steps, func(s step) bool { return f.start+s.at > calls[0] && (s.emulated || s.kind == ret) })
		if i >= 0 && steps[i].emulated {
			return p.m.offset(f.start+steps[i].at, 1, elf.PF_X)
		}
	}
	p.m.fail("%s has no one call of %s that an emulated instruction follows", caller, callee)
	return 0
}
