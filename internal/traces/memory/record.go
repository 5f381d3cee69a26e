package memory

import (
	"encoding/binary"
	"strconv"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

// A record is a header, and then the name, the service and its namespace if it has no source, the trace state, the links and the attributes.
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
)

// The types of value, which an attribute has beside the number of its key.
const (
	typeString = iota
	typeInt
	typeList
	typeBits = 2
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
func (r record) trace() span.TraceID { return span.TraceID(r[atTrace:]) }
func (r record) id() span.ID         { return span.ID(r[atID:]) }
func (r record) parent() span.ID     { return span.ID(r[atParent:]) }
func (r record) start() int64        { return int64(order.Uint64(r[atStart:])) }
func (r record) end() int64          { return int64(order.Uint64(r[atEnd:])) }
func (r record) sequence() uint64    { return order.Uint64(r[atSequence:]) }

// body is what follows a header.
type body struct{ name, service, namespace, state, links, attrs []byte }

func (r record) body() (b body) {
	b.attrs = r[headerSize:]
	b.name, b.service, b.namespace = takeBytes(&b.attrs), takeBytes(&b.attrs), takeBytes(&b.attrs)
	b.state, b.links = takeBytes(&b.attrs), takeBytes(&b.attrs)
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
	rest, number := s.Attrs, uint16(inlineKey)
	if s.Stem.Len > 0 {
		stem, known := k.stems.Of(s.Stem)
		if !known {
			stem.bytes, stem.last = k.appendAttrs(stem.bytes[:0], rest[:s.Stem.Len], number)
		}
		b, rest, number = append(b, stem.bytes...), rest[s.Stem.Len:], stem.last
	}
	b, _ = k.appendAttrs(b, rest, number)
	order.PutUint16(b[atSize:], uint16(len(b)))
	return b
}

// appendAttrs takes the number of the key before the first, and returns that of the last.
func (k *keys) appendAttrs(b []byte, attrs []span.Attr, number uint16) ([]byte, uint16) {
	for i := range attrs {
		a, valueType := &attrs[i], uint64(typeString)
		number = k.number(a.Key, number)
		if tag := number<<typeBits + typeString; tag < 0x80 && number != inlineKey && len(a.Str) < 0x80 && !a.IsInt && !a.IsList {
			b = append(append(b, byte(tag), byte(len(a.Str))), a.Str...) // As below, but quicker.
			continue
		}
		if a.IsInt {
			valueType = typeInt
		} else if a.IsList {
			valueType = typeList
		}
		if b = binary.AppendUvarint(b, uint64(number)<<typeBits|valueType); number == inlineKey {
			b = appendString(b, a.Key)
		}
		if a.IsInt {
			b = binary.AppendUvarint(b, uint64(a.Int))
		} else {
			b = appendString(b, a.Str)
		}
	}
	return b, number
}

// shorten returns as much of s as fits a record. Long values are cut before any attribute is left out.
func shorten(s *span.Span) *span.Span {
	const maxValue, maxLinks, overhead = 2048, 64, 32
	short := *s
	short.Name, short.TraceState, short.Attrs, short.Stem = text.Clip(s.Name, maxName), "", nil, span.Stem{}
	short.Links = s.Links[:min(len(s.Links), maxLinks)]
	room := maxRecord - headerSize - 3*(maxName+overhead) - maxLinks*linkSize
	for _, a := range s.Attrs {
		a.Key, a.Str = text.Clip(a.Key, maxName), text.Clip(a.Str, maxValue)
		if size := len(a.Key) + len(a.Str) + overhead; size <= room {
			short.Attrs, room = append(short.Attrs, a), room-size
		}
	}
	return &short
}

// attr is an attribute that still lies in its record.
type attr struct {
	key       string
	valueType uint64
	text      []byte
	number    int64
}

func (a *attr) appendValue(b []byte) []byte {
	if a.valueType == typeInt {
		return strconv.AppendInt(b, a.number, 10)
	}
	return append(b, a.text...)
}

// take reads the first of a body's attributes into a, and reports whether there was one.
func (k *keys) take(attrs *[]byte, a *attr) bool {
	if len(*attrs) == 0 {
		return false
	}
	tag := takeNumber(attrs)
	if *a = (attr{valueType: tag & (1<<typeBits - 1)}); tag>>typeBits == inlineKey {
		a.key = string(takeBytes(attrs))
	} else {
		a.key = k.names[tag>>typeBits]
	}
	if a.valueType == typeInt {
		a.number = int64(takeNumber(attrs))
	} else {
		a.text = takeBytes(attrs)
	}
	return true
}

// first returns the value of the earliest of these keys that the attributes have, or "".
func (k *keys) first(attrs []byte, wanted ...string) string {
	var found attr
	for a := (attr{}); k.take(&attrs, &a); {
		for i, key := range wanted {
			if a.key == key {
				found, wanted = a, wanted[:i]
				break
			}
		}
	}
	if found.valueType == typeInt {
		return strconv.FormatInt(found.number, 10)
	}
	return string(found.text)
}

// decode needs the lock.
func (s *Store) decode(r record) span.Span {
	b := r.body()
	sp := span.Span{
		TraceID: r.trace(), ID: r.id(), Parent: r.parent(), RemoteParent: r[atFlags]&flagRemoteParent != 0, Sampled: true,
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
	for a := (attr{}); s.keys.take(&b.attrs, &a); {
		sp.Attrs = append(sp.Attrs, span.Attr{
			Key: a.key, Str: string(a.text), Int: a.number, IsInt: a.valueType == typeInt, IsList: a.valueType == typeList,
		})
	}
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
