// Package mqtt decodes what bpf/protocols/mqtt.h reports. Of the properties only a traceparent is exported.
package mqtt

import (
	"cmp"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/span"
)

const (
	keyQoS = "messaging.mqtt.qos"

	topicKept = 255
	// maxAliases bounds the topics that are remembered by their numbers, in each direction.
	maxAliases   = 1024
	firstFailure = 0x80

	propertyAlias = 0x23
	propertyUser  = 0x26
)

var reasons = map[uint32]string{
	0x80: "UNSPECIFIED_ERROR", 0x83: "IMPLEMENTATION_SPECIFIC_ERROR", 0x87: "NOT_AUTHORIZED", 0x90: "TOPIC_NAME_INVALID",
	0x91: "PACKET_IDENTIFIER_IN_USE", 0x92: "PACKET_IDENTIFIER_NOT_FOUND", 0x97: "QUOTA_EXCEEDED", 0x99: "PAYLOAD_FORMAT_INVALID",
}

type alias struct {
	number    int16
	delivered bool
}

type decoder struct{ topics map[alias][]byte }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 13, New: New}

// New returns the decoder of a connection.
func New(dialog.Conn) dialog.Decoder { return new(decoder) }

func (*decoder) Note(*dialog.Message) {}

func (d *decoder) Size() int { return len(d.topics) * topicKept }

func sized(r *dialog.Reader) []byte { return r.Bytes(int(uint16(r.Int16()))) }

// properties reads those of a PUBLISH, as far as they go.
func properties(r dialog.Reader) (number int16, traceparent []byte) {
	for len(r.Data) > 0 {
		switch r.Byte() {
		case 0x01:
			r.Byte()
		case 0x02:
			r.Int32()
		case 0x03, 0x08, 0x09:
			sized(&r)
		case 0x0b:
			r.Uvarint()
		case propertyAlias:
			number = r.Int16()
		case propertyUser:
			if name, value := sized(&r), sized(&r); string(name) == "traceparent" {
				traceparent = value
			}
		default:
			return number, traceparent
		}
	}
	return number, traceparent
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	r, delivered, qos := dialog.Reader{Data: m.Data}, m.Detail != 0, int(m.Type>>1&3)
	topic := r.Bytes(min(int(uint16(r.Int16())), topicKept))
	if r.Short {
		return false
	}
	number, traceparent := properties(r)
	switch key := (alias{number, delivered}); {
	case number == 0:
	case len(topic) == 0:
		topic = d.topics[key]
	case uint16(number) <= maxAliases:
		if d.topics == nil {
			d.topics = map[alias][]byte{}
		}
		d.topics[key] = append([]byte(nil), topic...)
	}
	messaging.DescribeOne(call, b, messaging.MQTT, delivered, topic, traceparent)
	if b.Add(span.Int(keyQoS, int64(qos))); delivered || qos == 0 {
		call.Ended = m.Time
	}
	return true
}

func (*decoder) Reply(m *dialog.Message, open dialog.Calls) {
	if call := open.Find(m.Key); call != nil {
		if m.Detail >= firstFailure {
			call.Failure = cmp.Or(reasons[m.Detail], strconv.Itoa(int(m.Detail)))
		}
		open.End(call)
	}
}
