// Package attrcache remembers how recent requests were described. One that is like an earlier one in all that its
// description depends on gets a copy of that, and later stages can reuse their work too.
package attrcache

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// MaxText bounds the bytes of an entry's key, and those of its attributes.
const MaxText = 384

// Each entry has a slot for the request alone, and one for the request with its usual outcome.
const entries = span.CacheSlots / 2

var seed = maphash.MakeSeed()

// Cache is empty as a zero value.
type Cache struct {
	// missed has, for each slot, the hash of the key that was last looked for there in vain, or 0 after a hit. A
	// description is kept the second time, so that paths which never come again do not push out those that do.
	missed [entries]uint64
	slots  [entries]*Entry
	// key and unkept are scratch memory.
	key    []byte
	unkept Entry
}

// Description is what is found of a request beside its attributes.
type Description struct {
	Protocol span.Protocol
	Name     string
	// Title is that of a dialog.Call.
	Title string
	// Status is an HTTP status that is yet to be added, and may be a failure; or 0.
	Status int
	// Failure is the error.type, if it is known without Status.
	Failure string
	Unknown span.Unknown
}

// Entry is overwritten when another takes its slot, which its Ref shows.
type Entry struct {
	Description
	// Ref is zero if the description was not kept.
	Ref span.CacheRef
	// Served is the route that such requests have had.
	Served route.Recent

	slot  int
	key   []byte
	attrs []span.Attr
	size  int

	// whole stands for attrs and those of the usual outcome.
	whole         span.CacheRef
	usual, latest Outcome
}

// Outcome is all that decides the attributes which a span gains from its response.
type Outcome struct {
	Status int
	Route  *route.Route
	// Added is their number.
	Added int
}

// Complete takes a span that starts with the entry's attributes and ends with those of an outcome. If that is the usual
// one, or has now come twice in a row, it joins the two groups, and makes the span's CacheRef stand for both.
func (e *Entry) Complete(s *span.Span, o Outcome) {
	again := o == e.latest
	if e.latest = o; o != e.usual {
		if !again {
			return
		}
		e.usual, e.whole = o, span.NewCacheRef(entries+e.slot, e.Ref.Len+o.Added)
	}
	for to, from := e.Ref.Len, len(s.Attrs)-e.usual.Added; from < len(s.Attrs); to, from = to+1, from+1 {
		s.Attrs[to], s.Attrs[from] = s.Attrs[from], s.Attrs[to]
	}
	s.Cached = e.whole
}

// Key starts the key of a request with what its socket contributes. The port of a server's client does not.
func (c *Cache) Key(protocol span.Protocol, role span.Kind, brief bool, ends *event.Endpoints) []byte {
	port := ends.Remote.Port()
	if role == span.Server {
		port = ends.Local.Port()
	}
	key := append(c.key[:0], byte(protocol), byte(role), bit(brief), bit(ends.TLS), bit(ends.Unix), byte(port>>8), byte(port))
	key = appendAddr(appendAddr(key, ends.Local.Addr()), ends.Remote.Addr())
	if ends.Client.IsValid() {
		key[1] |= 0x80
		key = appendAddr(key, ends.Client)
	}
	return append(append(key, byte(len(ends.Path))), ends.Path...)
}

func bit(b bool) byte {
	if b {
		return 1
	}
	return 0
}

func appendAddr(key []byte, addr netip.Addr) []byte {
	key = append(key, byte(addr.BitLen()))
	if addr.Is4() {
		raw := addr.As4()
		return binary.LittleEndian.AppendUint32(key, binary.LittleEndian.Uint32(raw[:]))
	}
	raw := addr.As16()
	return append(key, raw[:]...)
}

// Describe gives b, which must be empty, what describe adds and the peer's address. It calls describe only if no
// request with the same key is remembered.
func (c *Cache) Describe(b *attrs.Builder, key []byte, ends *event.Endpoints, describe func() Description) *Entry {
	at, again := 0, false
	if c.key = key; len(key) <= MaxText {
		hash := maphash.Bytes(seed, key)
		at = int(hash % entries)
		if e := c.slots[at]; e != nil && string(e.key) == string(key) {
			c.missed[at] = 0
			b.AddAll(e.attrs, e.size)
			return e
		}
		again, c.missed[at] = c.missed[at] == hash, hash
	}
	c.unkept.Description = describe()
	if b.Peer(ends.Remote); again {
		if described, size := b.Finish(); size <= MaxText {
			return c.keep(at, described, size)
		}
	}
	return &c.unkept
}

// keep puts the description at hand in a slot.
func (c *Cache) keep(at int, described []span.Attr, size int) *Entry {
	e := c.slots[at]
	if e == nil {
		e = new(Entry)
	}
	clear(e.attrs)
	*e = Entry{
		Description: c.unkept.Description, Ref: span.NewCacheRef(at, len(described)), slot: at,
		key: append(e.key[:0], c.key...), attrs: append(e.attrs[:0], described...), size: size,
	}
	c.slots[at], c.missed[at] = e, 0
	return e
}

// Forget is for when requests come to be described otherwise.
func (c *Cache) Forget() {
	clear(c.slots[:])
	clear(c.missed[:])
}
