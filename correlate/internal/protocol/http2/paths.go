package http2

import (
	"bytes"
	"slices"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// MaxEarlyPaths bounds the paths of a connection that wait for their streams, and so the time that one event can take.
const MaxEarlyPaths = 4096

// path is what a program itself holds of a stream.
type path struct {
	id uint64
	// text is nil if it is not known.
	text []byte
	// listed says that text has several fields of the request, from a helper.
	grpc, listed bool
}

func newPath(m *dialog.Message) path {
	p := path{id: m.Key, grpc: m.Event.Protocol == span.GRPC, listed: m.Event.Kind == event.Fields}
	if len(m.Data) > 0 {
		p.text = bytes.Clone(m.Data[:min(len(m.Data), hpack.MaxValue)])
	}
	return p
}

func (p path) bytes() int { return int(unsafe.Sizeof(p)) + len(p.text) }

// earlyPaths are those whose streams are not open. A client has a path before it sends the request.
type earlyPaths struct {
	all   []path
	bytes int
}

// add reports whether there was room.
func (ps *earlyPaths) add(p path) bool {
	if len(ps.all) >= MaxEarlyPaths {
		return false
	}
	ps.all, ps.bytes = append(ps.all, p), ps.bytes+p.bytes()
	return true
}

// take returns the path of a stream that opens. It drops those of lower IDs too, as no such stream can open later.
func (ps *earlyPaths) take(id uint64) (taken path, found bool) {
	if len(ps.all) == 0 {
		return path{}, false
	}
	ps.all = slices.DeleteFunc(ps.all, func(p path) bool {
		if p.id > id {
			return false
		}
		if ps.bytes -= p.bytes(); p.id == id && !found {
			taken, found = p, true
		}
		return true
	})
	if len(ps.all) == 0 && cap(ps.all) > 16 {
		ps.all = nil // Size does not count idle room.
	}
	return taken, found
}
