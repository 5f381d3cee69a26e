// Package amqp decodes what bpf/protocols/amqp.h reports. Of a message's properties only a traceparent is exported.
package amqp

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/span"
)

// The methods, as in the framer.
const (
	connectionClose = 10<<16 | 50
	channelOpen     = 20<<16 | 10
	channelClose    = 20<<16 | 40
	channelClosed   = 20<<16 | 41
	publish         = 60<<16 | 40
	returned        = 60<<16 | 50
	deliver         = 60<<16 | 60
	got             = 60<<16 | 71
	ack             = 60<<16 | 80
	nack            = 60<<16 | 120
	confirm         = 85<<16 | 10
)

const (
	// fromServer is the Type of what a client receives.
	fromServer = 1
	// channelSize is about that of a channel with its destinations.
	channelSize = 256
	// A call's key is its channel, above so many bits of its number there.
	tagBits = 48
)

var replies = map[int16]string{
	311: "CONTENT_TOO_LARGE", 312: "NO_ROUTE", 313: "NO_CONSUMERS", 320: "CONNECTION_FORCED", 403: "ACCESS_REFUSED", 404: "NOT_FOUND",
	406: "PRECONDITION_FAILED", 506: "RESOURCE_ERROR", 530: "NOT_ALLOWED", 541: "INTERNAL_ERROR",
}

type channel struct {
	// destinations are those that a method has named for the next message, by its Type.
	destinations [2][]byte
	// confirms says that the server answers each message. published is the number of the latest, and all up to settled
	// have been answered.
	confirms           bool
	published, settled uint64
	// answered says that the server has answered a message although it was not seen to be asked to. Its numbers are unknown.
	answered bool
}

type decoder struct{ channels map[uint64]*channel }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 9, New: New}

// New returns the decoder of a connection.
func New(dialog.Conn) dialog.Decoder { return &decoder{map[uint64]*channel{}} }

func (d *decoder) Size() int { return len(d.channels) * channelSize }

func (d *decoder) channel(m *dialog.Message) *channel {
	number := m.Key & 0xffff
	if d.channels[number] == nil {
		d.channels[number] = new(channel)
	}
	return d.channels[number]
}

func short(r *dialog.Reader) []byte { return r.Bytes(int(r.Byte())) }

// announce reads an exchange and a routing key.
func (d *decoder) announce(m *dialog.Message, r *dialog.Reader) {
	to := &d.channel(m).destinations[m.Type&fromServer]
	exchange, key := short(r), short(r)
	if *to = append((*to)[:0], exchange...); len(exchange) > 0 && len(key) > 0 {
		*to = append(*to, ':')
	}
	*to = append(*to, key...)
}

func (d *decoder) Note(m *dialog.Message) {
	switch r := (dialog.Reader{Data: m.Data}); m.Detail {
	case channelOpen:
		delete(d.channels, m.Key)
	case confirm:
		d.channel(m).confirms = true
	case publish:
		r.Int16()
		d.announce(m, &r)
	}
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	c, delivered := d.channel(m), m.Type == fromServer
	messaging.DescribeOne(call, b, messaging.RabbitMQ, delivered, c.destinations[m.Type&fromServer], traceparentIn(m.Data))
	if delivered || !c.confirms {
		if call.Ended = m.Time; c.answered && !delivered {
			call.Span.Unknown = span.UnknownStatus
		}
	} else {
		c.published++
		call.Key = m.Key<<tagBits | c.published
	}
	return true
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	r := dialog.Reader{Data: m.Data}
	switch m.Detail {
	case deliver, got:
		if m.Detail == deliver {
			short(&r) // The consumer.
		}
		r.Bytes(9) // The delivery's number, and whether it is not the first.
		d.announce(m, &r)
	case ack, nack:
		tag, many := uint64(r.Int64()), r.Byte()&1 != 0
		c := d.channel(m)
		c.answered = !c.confirms
		c.settle(m.Key, tag, many, map[uint32]string{nack: "NACK"}[m.Detail], open)
	case returned:
		// Its acknowledgement follows. Which message it is can be told only if just one is waiting.
		if c := d.channel(m); c.published == c.settled+1 {
			if call := open.Find(m.Key<<tagBits | c.published); call != nil {
				call.Failure = replyName(&r)
			}
		}
	case channelClose, channelClosed:
		failure := "cancelled"
		if m.Detail == channelClose {
			failure = replyName(&r)
		}
		c := d.channel(m)
		c.settle(m.Key, c.published, true, failure, open)
		delete(d.channels, m.Key)
	case connectionClose:
		failure := replyName(&r)
		for call := open.Oldest(); call != nil; call = open.Oldest() {
			call.Failure = cmp.Or(call.Failure, failure)
			open.End(call)
		}
	}
}

func replyName(r *dialog.Reader) string {
	code := r.Int16()
	return cmp.Or(replies[code], strconv.Itoa(int(code)))
}

// settle ends the message with a number or, with many, all up to that.
func (c *channel) settle(number, tag uint64, many bool, failure string, open dialog.Calls) {
	first := tag
	if many {
		first, tag = c.settled+1, min(cmp.Or(tag, c.published), c.published)
	}
	for at := first; at <= tag && at <= c.published; at++ {
		if call := open.Find(number<<tagBits | at); call != nil {
			call.Failure = cmp.Or(call.Failure, failure)
			open.End(call)
		}
	}
	for c.settled < c.published && open.Find(number<<tagBits|(c.settled+1)) == nil {
		c.settled++
	}
}

// fieldSizes has one more than the size of each type of field that has no length, as RabbitMQ spells them.
var fieldSizes = [256]int{'V': 1, 't': 2, 'b': 2, 'B': 2, 's': 3, 'u': 3, 'I': 5, 'i': 5, 'f': 5, 'D': 6, 'l': 9, 'd': 9, 'T': 9}

// traceparentIn reads the header of some content, as far as that goes.
func traceparentIn(header []byte) []byte {
	const hasType, hasEncoding, hasHeaders = 1 << 15, 1 << 14, 1 << 13
	r := dialog.Reader{Data: header}
	r.Bytes(12) // The class, a weight and the size of the body.
	flags := uint16(r.Int16())
	for _, flag := range []uint16{hasType, hasEncoding} {
		if flags&flag != 0 {
			short(&r)
		}
	}
	if flags&hasHeaders == 0 {
		return nil
	}
	size := int(uint32(r.Int32()))
	for r.Data = r.Data[:min(size, len(r.Data))]; len(r.Data) > 0; {
		name, kind := short(&r), r.Byte()
		if size = fieldSizes[kind] - 1; slices.Contains([]byte("SxAF"), kind) {
			size = int(r.Int32())
		}
		if value := r.Bytes(size); string(name) == "traceparent" {
			return value
		}
	}
	return nil
}
