package memory

import (
	"encoding/binary"
	"slices"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

// A record is a header, and then the name, the service and its namespace if it has no source, the trace state, the links,
// the events if it has any, and the attributes.
type record []byte

// The offsets in a header.
const (
	atSize     = 0
	atSource   = 2
	atKind     = 4
	atFlags    = 5
	atPin      = 6
	atTrace    = 10
	atID       = 26
	atParent   = 34
	atStart    = 42
	atEnd      = 50
	atSequence = 58
	headerSize = 66
)

const (
	maxRecord = chunkSize / 4

	flagFailed       = 1
	flagRemoteParent = 2
	flagEvents       = 4
)

var order = binary.LittleEndian

// next takes the first record off a chunk.
func next(chunk *[]byte) record {
	size := order.Uint16((*chunk)[atSize:])
	r := (*chunk)[:size]
	*chunk = (*chunk)[size:]
	return r
}

func (r record) source() uint16      { return order.Uint16(r[atSource:]) }
func (r record) kind() span.Kind     { return span.Kind(r[atKind]) }
func (r record) failed() bool        { return r[atFlags]&flagFailed != 0 }
func (r record) remoteParent() bool  { return r[atFlags]&flagRemoteParent != 0 }
func (r record) trace() span.TraceID { return span.TraceID(r[atTrace:]) }
func (r record) id() span.ID         { return span.ID(r[atID:]) }
func (r record) parent() span.ID     { return span.ID(r[atParent:]) }
func (r record) start() int64        { return int64(order.Uint64(r[atStart:])) }
func (r record) end() int64          { return int64(order.Uint64(r[atEnd:])) }
func (r record) sequence() uint64    { return order.Uint64(r[atSequence:]) }

// body is what follows a header.
type body struct{ name, service, namespace, state, links, events, attrs []byte }

func (r record) body() (b body) {
	b.attrs = r[headerSize:]
	b.name, b.service, b.namespace = takeBytes(&b.attrs), takeBytes(&b.attrs), takeBytes(&b.attrs)
	b.state, b.links = takeBytes(&b.attrs), takeBytes(&b.attrs)
	if r[atFlags]&flagEvents != 0 {
		b.events = takeBytes(&b.attrs)
	}
	return b
}

func takeNumber(b *[]byte) uint64 {
	n, size := binary.Uvarint(*b)
	*b = (*b)[size:]
	return n
}

func takeBytes(b *[]byte) []byte {
	n := takeNumber(b)
	value := (*b)[:n]
	*b = (*b)[n:]
	return value
}

func appendString(b []byte, s string) []byte {
	return append(binary.AppendUvarint(b, uint64(len(s))), s...)
}

const linkSize = len(span.TraceID{}) + len(span.ID{}) + 1

func (k *keys) encode(b []byte, s *span.Span, source uint16, sequence uint64) []byte {
	b = append(b, make([]byte, headerSize)...)
	h := (*[headerSize]byte)(b)
	order.PutUint16(h[atSource:], source)
	h[atKind] = byte(s.Kind)
	if s.Failed {
		h[atFlags] |= flagFailed
	}
	if s.RemoteParent {
		h[atFlags] |= flagRemoteParent
	}
	*(*span.TraceID)(h[atTrace:]), *(*span.ID)(h[atID:]), *(*span.ID)(h[atParent:]) = s.TraceID, s.ID, s.Parent
	order.PutUint64(h[atStart:], uint64(s.Start))
	order.PutUint64(h[atEnd:], uint64(max(s.Start, s.End)))
	order.PutUint64(h[atSequence:], sequence)

	if b = appendString(b, s.Name); source == noSource {
		of := serviceOf(s.Resource)
		b = appendString(appendString(b, of.name), of.namespace)
	} else {
		b = append(b, 0, 0)
	}
	b = binary.AppendUvarint(appendString(b, s.TraceState), uint64(len(s.Links)*linkSize))
	for _, l := range s.Links {
		if b = append(append(append(b, l.TraceID[:]...), l.ID[:]...), 0); l.Sampled {
			b[len(b)-1] = 1
		}
	}
	if len(s.Events) > 0 {
		b[atFlags] |= flagEvents
		b = k.appendEvents(b, s.Events)
	}
	rest, number := s.Attrs, uint16(inlineKey)
	if s.Cached.Len > 0 {
		cached, known := k.cached.Of(s.Cached)
		if !known {
			cached.bytes, cached.last = k.appendAttrs(cached.bytes[:0], rest[:s.Cached.Len], number)
		}
		b, rest, number = append(b, cached.bytes...), rest[s.Cached.Len:], cached.last
	}
	b, _ = k.appendAttrs(b, rest, number)
	order.PutUint16(b[atSize:], uint16(len(b)))
	return b
}

// appendEvents appends their size and then, for each, its time, its name and its attributes.
func (k *keys) appendEvents(b []byte, events []span.Event) []byte {
	start := len(b)
	for _, e := range events {
		b = appendString(binary.AppendUvarint(b, uint64(e.Time)), e.Name)
		attrs := len(b)
		b, _ = k.appendAttrs(b, e.Attrs, inlineKey)
		b = prefixSize(b, attrs)
	}
	return prefixSize(b, start)
}

// prefixSize makes the end of b, from start on, something that takeBytes reads.
func prefixSize(b []byte, start int) []byte {
	var size [binary.MaxVarintLen64]byte
	return slices.Insert(b, start, binary.AppendUvarint(size[:0], uint64(len(b)-start))...)
}

// takeEvent reads the first of a body's events.
func takeEvent(events *[]byte) (time int64, name, attrs []byte) {
	return int64(takeNumber(events)), takeBytes(events), takeBytes(events)
}

// shorten returns as much of s as fits a record. Long values are cut before any attribute is left out, and the span's own
// attributes come before events, but leave those a third of the room.
func shorten(s *span.Span) *span.Span {
	const maxValue, maxLinks, overhead = 2048, 64, 32
	short := *s
	short.Name, short.TraceState, short.Events, short.Cached = text.Clip(s.Name, maxName), "", nil, span.CacheRef{}
	short.Links = s.Links[:min(len(s.Links), maxLinks)]
	room := maxRecord - headerSize - 3*(maxName+overhead) - maxLinks*linkSize - overhead
	fits := func(size int) bool {
		if size += overhead; size > room {
			return false
		}
		room -= size
		return true
	}
	fit := func(attrs []span.Attr) (kept []span.Attr) {
		for _, a := range attrs {
			if a.Key, a.Str = text.Clip(a.Key, maxName), text.Clip(a.Str, maxValue); fits(len(a.Key) + len(a.Str)) {
				kept = append(kept, a)
			}
		}
		return kept
	}
	reserved := min(len(s.Events), 1) * room / 3
	room -= reserved
	short.Attrs = fit(s.Attrs)
	room += reserved
	for _, e := range s.Events {
		if e.Name = text.Clip(e.Name, maxName); fits(len(e.Name)) {
			e.Attrs = fit(e.Attrs)
			short.Events = append(short.Events, e)
		}
	}
	return &short
}

// decode needs the lock.
func (s *Store) decode(r record) span.Span {
	b := r.body()
	sp := span.Span{
		TraceID: r.trace(), ID: r.id(), Parent: r.parent(), RemoteParent: r.remoteParent(), Sampled: true,
		Kind: r.kind(), Failed: r.failed(), Name: string(b.name), Start: r.start(), End: r.end(),
		Resource: s.sources.list[r.source()].resource, TraceState: string(b.state),
	}
	if r.source() == noSource {
		sp.Resource = &span.Resource{Service: string(b.service)}
		if len(b.namespace) > 0 {
			sp.Resource.Attrs = []span.Attr{span.String("service.namespace", string(b.namespace))}
		}
	}
	for l := b.links; len(l) > 0; l = l[linkSize:] {
		sp.Links = append(sp.Links, span.Link{TraceID: span.TraceID(l), ID: span.ID(l[len(sp.TraceID):]), Sampled: l[linkSize-1] != 0})
	}
	for len(b.events) > 0 {
		time, name, attrs := takeEvent(&b.events)
		sp.Events = append(sp.Events, span.Event{Name: string(name), Time: time, Attrs: s.keys.decode(attrs)})
	}
	sp.Attrs = s.keys.decode(b.attrs)
	return sp
}

// service needs the lock.
func (s *Store) service(r record) service {
	if r.source() == noSource {
		b := r.body()
		return service{string(b.namespace), string(b.service)}
	}
	return s.sources.list[r.source()].service
}
