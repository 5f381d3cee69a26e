// Package nats decodes what bpf/protocols/nats.h reports. Of the headers only a traceparent is exported.
package nats

import (
	"bytes"
	"hash/maphash"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/event"
)

// Bits of a message's Type.
const (
	hasHeaders = 0x02
	isDelivery = 0x10
)

// patience is how long a request's span waits for a reply. Nothing shows that its client has stopped waiting.
const patience = int64(30 * time.Second)

var seed = maphash.MakeSeed()

type decoder struct{ open dialog.Calls }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 8, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder { return &decoder{conn.Open} }

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

// split returns the words of a message's line, without its verb and its sizes, and its headers.
func split(m *dialog.Message) (words [][]byte, headers []byte) {
	line, headers, _ := bytes.Cut(m.Data, []byte("\n"))
	words, sizes := bytes.Fields(line), 1+int(m.Type&hasHeaders/hasHeaders)
	if len(words) < 2+sizes {
		return nil, nil
	}
	return words[1 : len(words)-sizes], headers
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	words, headers := split(m)
	if words == nil {
		return false
	}
	var traceparent []byte
	for line := range bytes.Lines(headers) {
		if name, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(name, []byte("traceparent")) {
			traceparent = bytes.TrimSpace(value)
		}
	}
	delivered := m.Type&isDelivery != 0
	messaging.DescribeOne(call, b, messaging.NATS, delivered, words[0], traceparent)
	// A request, or a message for JetStream, lasts until its reply.
	if !delivered && len(words) == 2 && bytes.HasPrefix(words[1], []byte("_INBOX.")) {
		call.Key = maphash.Bytes(seed, words[1])
	} else {
		call.Ended = m.Time
	}
	for oldest := d.open.Oldest(); oldest != nil && m.Time-oldest.Asked > patience; oldest = d.open.Oldest() {
		d.Abandon(oldest, nil)
		d.open.End(oldest)
	}
	return true
}

func (*decoder) Reply(m *dialog.Message, open dialog.Calls) {
	words, headers := split(m)
	if words == nil {
		return
	}
	if call := open.Find(maphash.Bytes(seed, words[0])); call != nil {
		if bytes.HasPrefix(headers, []byte("NATS/1.0 503")) {
			call.Failure = "no_responders"
		}
		open.End(call)
	}
}

// Abandon implements dialog.Abandoner. A request that has had no reply was sent all the same.
func (*decoder) Abandon(call *dialog.Call, _ *event.Event) bool {
	call.Ended = call.Asked
	return true
}
