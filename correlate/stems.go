package correlate

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"

	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// maxStemText bounds the bytes of a stem's key, and those of its attributes.
const maxStemText = 384

// stems remembers how recent requests were described. One that is like an earlier one in all that its description
// depends on gets a copy of that, and later stages can reuse their work too.
type stems struct {
	seed maphash.Seed
	// missed has, for each slot, the hash of the key that was last looked for there in vain, or 0 after a hit. A
	// description is kept the second time, so that paths which never come again do not push out those that do.
	missed [span.StemSlots]uint64
	slots  [span.StemSlots]*stem
	// key is that of the request at hand, and wanted says whether its description is to be kept, in the slot at.
	key    []byte
	at     int
	wanted bool
}

type stem struct {
	span.Stem
	key   []byte
	attrs []span.Attr
	size  int
	http2.Description
	served route.Recent
}

// begin starts the key of a request with what its socket contributes. The port of a server's client does not.
func (ss *stems) begin(protocol span.Protocol, role span.Kind, brief bool, ends *event.Endpoints) []byte {
	port := ends.Remote.Port()
	if role == span.Server {
		port = ends.Local.Port()
	}
	key := append(ss.key[:0], byte(protocol), byte(role), bit(brief), bit(ends.TLS), bit(ends.Unix), byte(port>>8), byte(port))
	key = appendAddr(appendAddr(key, ends.Local.Addr()), ends.Remote.Addr())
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

// find returns the stem with a key, or nil.
func (ss *stems) find(key []byte) *stem {
	if ss.key, ss.wanted = key, false; len(key) > maxStemText {
		return nil
	}
	hash := maphash.Bytes(ss.seed, key)
	ss.at = int(hash % span.StemSlots)
	if s := ss.slots[ss.at]; s != nil && string(s.key) == string(key) {
		ss.missed[ss.at] = 0
		return s
	}
	ss.wanted, ss.missed[ss.at] = ss.missed[ss.at] == hash, hash
	return nil
}

// keep takes the description for the key that find has just wanted. It returns nil if that is too large.
func (ss *stems) keep(d http2.Description, attrs []span.Attr, size int) *stem {
	if size > maxStemText {
		return nil
	}
	s := ss.slots[ss.at]
	if s == nil {
		s = new(stem)
	}
	clear(s.attrs)
	*s = stem{
		Stem: span.NewStem(ss.at, len(attrs)), key: append(s.key[:0], ss.key...), attrs: append(s.attrs[:0], attrs...),
		size: size, Description: d,
	}
	ss.slots[ss.at], ss.missed[ss.at] = s, 0
	return s
}

// forget is for when requests come to be described otherwise.
func (ss *stems) forget() { clear(ss.slots[:]) }

// describeOnce gives r and the builder, which must be empty, what describe adds and the peer's address. It calls
// describe only if no request with the same key is remembered.
func (c *Correlator) describeOnce(r *request, key []byte, ends *event.Endpoints, describe func() http2.Description) http2.Description {
	b := &c.builder
	s := c.stems.find(key)
	if s != nil {
		b.AddAll(s.attrs, s.size)
	} else {
		d := describe()
		if addPeerAddress(b, ends); c.stems.wanted {
			attrs, size := b.Finish()
			s = c.stems.keep(d, attrs, size)
		}
		if s == nil {
			return d
		}
	}
	r.stem, r.span.Stem = s, s.Stem
	return s.Description
}
