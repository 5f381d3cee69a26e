// Package messaging describes the spans of queues by the OpenTelemetry conventions, and joins a consumer to the producers
// of its messages.
package messaging

import (
	"bytes"
	"encoding/hex"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

// Keys of the conventions, and of our own.
const (
	KeyClient        = "messaging.client.id"
	KeyCount         = "messaging.batch.message_count"
	KeyDestination   = "messaging.destination.name"
	KeyOperation     = "messaging.operation.name"
	KeyOperationType = "messaging.operation.type"
	KeyPartition     = "messaging.destination.partition.id"
	KeySystem        = "messaging.system.name"
	keyTemporary     = "messaging.destination.temporary"
	keyOffset        = "kafka.offset"
	keyOldOffset     = "messaging.kafka.offset"
	keyAge           = "underspan.message.age_us"
)

// The systems. Items number the first three from 1.
const (
	Kafka    = "kafka"
	RabbitMQ = "rabbitmq"
	NATS     = "nats"
	MQTT     = "mqtt"
)

// The types of operation.
const (
	Create  = "create"
	Send    = "send"
	Receive = "receive"
	Process = "process"
)

// MaxLinks is the conventions' default limit for one span.
const MaxLinks = 128

const maxDestination = 255

// Describe names a span, and adds the attributes that all have. The destination is empty if there is not just one.
func Describe(s *span.Span, b *attrs.Builder, system, operation string, destination []byte) {
	s.Protocol, s.Name = span.Messaging, operation
	b.Const(KeySystem, system)
	b.Const(KeyOperation, operation)
	b.Const(KeyOperationType, operation)
	switch {
	case len(destination) == 0:
	case isTemporary(system, destination):
		b.Add(span.Bool(keyTemporary, true))
	default:
		s.Name += " " + text.Valid(string(destination[:min(len(destination), maxDestination)]))
		b.Const(KeyDestination, s.Name[len(operation)+1:])
	}
}

// DescribeOne describes a call that sends one message, or that stands for the delivery of one.
func DescribeOne(call *dialog.Call, b *attrs.Builder, system string, delivered bool, destination, traceparent []byte) {
	s, operation := call.Span, Send
	if s.Kind = span.Producer; delivered {
		s.Kind, operation = span.Consumer, Receive
	}
	Describe(s, b, system, operation, destination)
	b.Int(KeyCount, 1)
	call.AddServer(b)
	if link, ok := ParseTraceparent(traceparent); ok {
		s.Links = []span.Link{link}
	}
	call.Holds = len(s.Name)
}

// isTemporary reports whether a client or a broker has made the name up, as for one reply.
func isTemporary(system string, destination []byte) bool {
	switch system {
	case NATS:
		return bytes.HasPrefix(destination, []byte("_INBOX."))
	case RabbitMQ:
		return bytes.Contains(destination, []byte("amq.gen-")) || bytes.Contains(destination, []byte("amq.rabbitmq.reply-to"))
	}
	return false
}

// AddOffset uses both names that the conventions have had for that of a record.
func AddOffset(to []span.Attr, offset int64) []span.Attr {
	return append(to, span.Int(keyOffset, offset), span.Int(keyOldOffset, offset))
}

// Age returns the attribute for how long ago, in nanoseconds, a message was made.
func Age(nanoseconds int64) span.Attr { return span.Int(keyAge, max(nanoseconds, 0)/1000) }

// ParseTraceparent returns the link that a header's value stands for.
func ParseTraceparent(v []byte) (link span.Link, ok bool) {
	const size = 55
	if len(v) < size || v[2] != '-' || v[35] != '-' || v[52] != '-' || bytes.ContainsAny(v[:size], "ABCDEF") {
		return link, false
	}
	decode := func(into, digits []byte) bool {
		_, err := hex.Decode(into, digits)
		return err == nil
	}
	var version, flags [1]byte
	ok = decode(version[:], v[:2]) && decode(link.TraceID[:], v[3:35]) && decode(link.ID[:], v[36:52]) && decode(flags[:], v[53:size])
	link.Sampled = flags[0]&1 != 0
	// A later version may have more fields.
	ends := len(v) == size || version[0] != 0 && v[size] == '-'
	return link, ok && ends && version[0] != 0xff && link.TraceID != span.TraceID{} && link.ID != span.ID{}
}
