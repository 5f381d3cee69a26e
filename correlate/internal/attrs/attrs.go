// Package attrs builds a span's attributes from traced bytes. Whatever goes in comes out as valid
// UTF-8 of bounded length, and all the values of one span share one allocation.
package attrs

import (
	"net/netip"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/span"
)

const (
	// MaxValue is the most bytes in a value, Ellipsis included.
	MaxValue = 4096
	// Ellipsis ends a value that is not whole.
	Ellipsis = "…"
	// Redacted stands for what may be a secret.
	Redacted = "REDACTED"
)

// Find returns the string that s has for a key, or "".
func Find(s *span.Span, key string) string {
	for i := range s.Attrs {
		if s.Attrs[i].Key == key {
			return s.Attrs[i].Str
		}
	}
	return ""
}

// AppendKeyPart appends one of the inputs from which attributes are made, unless it is nil, to a key that stands for all of
// them. Each input has a number of its own, and less than 64 KiB.
func AppendKeyPart(key []byte, number byte, input []byte) []byte {
	if input == nil {
		return key
	}
	return append(append(key, number, byte(len(input)>>8), byte(len(input))), input...)
}

// Builder collects the attributes of one span at a time. The zero value is ready for Reset.
//
// A value made of parts is written with Open, any of the Write methods, then Close.
type Builder struct {
	// Brief, until the next Reset, says that the span feeds metrics alone, so what gives no label may be left out.
	Brief bool
	// hasPeer is set once Peer has nothing left to add.
	hasPeer bool

	attrs []span.Attr
	text  []byte
	// values are the attributes whose strings are still in text, in order.
	values []value
	opened int
	// size is the length of the strings that have left text, or that never were in it.
	size int
	// addr is the latest address that was added, and addrText its text.
	addr     netip.Addr
	addrText []byte
}

type value struct{ attr, end int }

// Reset starts a span, whose attributes will reuse the memory of into.
func (b *Builder) Reset(into []span.Attr) {
	b.Brief, b.hasPeer, b.attrs, b.text, b.values, b.size = false, false, into[:0], b.text[:0], b.values[:0], 0
}

// Resume goes on with a span that Finish has given these attributes.
func (b *Builder) Resume(attrs []span.Attr) {
	b.Reset(attrs)
	b.attrs = attrs
}

// Finish returns the attributes so far, and how many bytes of text they keep alive. More may be added afterwards.
func (b *Builder) Finish() (attrs []span.Attr, size int) {
	if len(b.values) == 0 {
		return b.attrs, b.size
	}
	text, start := string(b.text), 0
	for _, v := range b.values {
		b.attrs[v.attr].Str = text[start:v.end]
		start = v.end
	}
	b.text, b.values, b.size = b.text[:0], b.values[:0], b.size+len(text)
	return b.attrs, b.size
}

// AddAll adds what Finish has returned for another span, after Peer.
func (b *Builder) AddAll(attrs []span.Attr, size int) {
	b.attrs, b.size, b.hasPeer = append(b.attrs, attrs...), b.size+size, true
}

// Peer adds network.peer.address, unless that has been done.
func (b *Builder) Peer(remote netip.AddrPort) {
	if !b.hasPeer && !b.Brief && remote.IsValid() {
		b.Addr(PeerAddress, remote.Addr())
	}
	b.hasPeer = true
}

// Const adds a value that is the agent's own, not traced.
func (b *Builder) Const(key, value string) { b.attrs = span.AppendString(b.attrs, key, value) }

// Add adds an attribute whose value is valid already.
func (b *Builder) Add(a span.Attr) { b.attrs = append(b.attrs, a) }

// Int adds an integer.
func (b *Builder) Int(key string, value int) { b.attrs = span.AppendInt(b.attrs, key, int64(value)) }

// Text adds traced bytes, with U+FFFD for each one that is not UTF-8.
func (b *Builder) Text(key string, value []byte) {
	b.Open(key)
	b.WriteText(value)
	b.Close()
}

// Addr adds an IP address.
func (b *Builder) Addr(key string, value netip.Addr) {
	if value != b.addr {
		b.addr, b.addrText = value, value.AppendTo(b.addrText[:0])
	}
	b.Open(key)
	b.text = append(b.text, b.addrText...)
	b.Close()
}

// Open starts a value.
func (b *Builder) Open(key string) {
	b.Const(key, "")
	b.opened = len(b.text)
}

// OpenList starts a list of strings, between which a newline is to be written.
func (b *Builder) OpenList(key string) {
	b.Open(key)
	b.attrs[len(b.attrs)-1].IsList = true
}

// WriteText appends traced bytes, with U+FFFD for each one that is not UTF-8.
func (b *Builder) WriteText(part []byte) {
	b.write(part, func(text []byte, _ byte) []byte { return utf8.AppendRune(text, utf8.RuneError) })
}

// WriteConst appends the agent's own text to the open value.
func (b *Builder) WriteConst(s string) { b.text = append(b.text, s...) }

// WriteAddrPort appends an address as a URL has it.
func (b *Builder) WriteAddrPort(a netip.AddrPort) { b.text = a.AppendTo(b.text) }

// WriteURL appends a traced part of a URL, percent-encoding each byte that is not UTF-8.
func (b *Builder) WriteURL(part []byte) {
	const hex = "0123456789ABCDEF"
	b.write(part, func(text []byte, c byte) []byte { return append(text, '%', hex[c>>4], hex[c&15]) })
}

func (b *Builder) write(p []byte, escape func([]byte, byte) []byte) {
	if utf8.Valid(p) {
		b.text = append(b.text, p...)
		return
	}
	for len(p) > 0 {
		r, n := utf8.DecodeRune(p)
		if r == utf8.RuneError && n == 1 {
			b.text = escape(b.text, p[0])
		} else {
			b.text = append(b.text, p[:n]...)
		}
		p = p[n:]
	}
}

// Close ends the open value, and cuts it to MaxValue.
func (b *Builder) Close() {
	if len(b.text)-b.opened > MaxValue {
		end := b.opened + MaxValue - len(Ellipsis)
		for !utf8.RuneStart(b.text[end]) {
			end--
		}
		b.text = append(b.text[:end], Ellipsis...)
	}
	b.values = append(b.values, value{attr: len(b.attrs) - 1, end: len(b.text)})
}
