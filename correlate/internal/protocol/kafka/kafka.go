// Package kafka decodes what bpf/protocols/kafka.h reports. Of a record only the context in its traceparent is
// exported.
package kafka

import (
	"cmp"
	"strconv"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	system = "kafka"
	send   = "send"
	poll   = "poll"

	keyUnread = "underspan.links.unread"
)

// kind is the Type of a message, and the State of a call.
type kind uint8

const (
	produce  kind = 0x20
	fetch    kind = 0x40
	metadata kind = 0x60
	// malformed is set by the framer.
	malformed kind = 0x80
	// single takes its place in the State of a call that sends one record.
	single = malformed
)

func (k kind) api() kind    { return k & 0x60 }
func (k kind) version() int { return int(k & 0x1f) }

// shared is the same for all connections.
type shared struct {
	topics topics
	links  links
}

type decoder struct {
	*shared
	positions positions
}

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 5, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	if *conn.Shared == nil {
		*conn.Shared = &shared{topics: newTopics()}
	}
	return &decoder{shared: (*conn.Shared).(*shared)}
}

func (*decoder) Note(*dialog.Message) {}

func (d *decoder) Size() int { return d.positions.size }

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	k, s := kind(m.Type), call.Span
	if k&malformed != 0 || k.api() != produce && k.api() != fetch {
		return false
	}
	c := d.read(m)
	b.Const(messaging.KeySystem, system)
	if len(c.client) > 0 {
		b.Text(messaging.KeyClient, c.client)
	}
	call.AddServer(b)
	if s.Protocol, call.State = span.Messaging, k; k.api() == fetch {
		s.Name = poll
		d.positions.learn(c.fetch, k.version())
		b.Const(messaging.KeyOperation, poll)
		b.Const(messaging.KeyOperationType, "receive")
		return true
	}

	s.Kind, s.Name, s.Links = span.Producer, send, d.links.take()
	call.Uncounted = c.count < 0
	call.Holds = len(s.Links) * int(unsafe.Sizeof(span.Link{}))
	b.Const(messaging.KeyOperation, send)
	b.Const(messaging.KeyOperationType, send)
	if c.topic != nil {
		s.Name = c.topic.send
	}
	var described [3]span.Attr
	for _, a := range c.describe(described[:0]) {
		b.Add(a)
	}
	if c.count == 1 {
		call.State = k | single
	}
	if c.hasCode && c.code == 0 {
		call.Ended = m.Time
	}
	return true
}

// describe appends the attributes that hold for all of the records.
func (c *contents) describe(to []span.Attr) []span.Attr {
	if c.topic != nil {
		to = append(to, span.String(messaging.KeyDestination, c.topic.name()))
	}
	if c.partition >= 0 {
		to = append(to, span.String(messaging.KeyPartition, strconv.Itoa(int(c.partition))))
	}
	if c.count > 0 {
		to = append(to, span.Int(messaging.KeyCount, c.count))
	}
	return to
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	k, call := kind(m.Type), open.Find(m.Key)
	if call == nil {
		if k.api() == metadata {
			d.topics.learn(m.Data)
		}
		return
	}
	switch asked := call.State.(kind); {
	case k != asked&^single:
		// The reply is malformed, or so many requests were pending that the framer has forgotten this one.
	case k.api() == produce:
		code, offset := readAcks(m.Data, k.version())
		if call.Failure = errorName(code); code == 0 && offset >= 0 && asked&single != 0 {
			call.Span.Attrs = messaging.AddOffset(call.Span.Attrs, offset)
		}
	case !d.describePoll(m, call):
		open.Drop(call)
		return
	}
	open.End(call)
}

// describePoll returns false if the poll has brought nothing.
func (d *decoder) describePoll(m *dialog.Message, call *dialog.Call) bool {
	c, s := d.read(m), call.Span
	call.Failure, call.Uncounted = errorName(cmp.Or(c.code, c.failure)), c.count < 0
	s.Links, s.Attrs = d.links.take(), c.describe(s.Attrs)
	// The headers of the other records were not read.
	if unread := c.count - messaging.MaxLinks; unread > 0 && len(s.Links) > 0 {
		s.Attrs = append(s.Attrs, span.Int(keyUnread, unread))
	}
	if c.topic != nil {
		s.Name = c.topic.poll
	}
	if c.count == 1 && c.offset >= 0 {
		s.Attrs = messaging.AddOffset(s.Attrs, c.offset)
	}
	return c.count != 0 || call.Failure != ""
}

// Abandon implements dialog.Abandoner. To close its connection is how a consumer stops waiting.
func (*decoder) Abandon(call *dialog.Call, end *event.Event) bool {
	return call.State.(kind).api() != fetch || end.Cause != event.LocalClosed
}
