// Package dns decodes what bpf/protocols/dns.h and bpf/driver/datagrams.h report. Answers are not read.
package dns

import (
	"cmp"
	"strconv"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	keyName = "dns.question.name"
	keyType = "dns.question.type"
	keyCode = "dns.response_code"

	headerSize = 12
	// timeout is the error of a query that its resolver has given up on.
	timeout = "timeout"
	// patience is longer than any resolver waits.
	patience = int64(time.Minute)
)

var (
	types = map[int16]string{
		1: "A", 2: "NS", 5: "CNAME", 6: "SOA", 12: "PTR", 15: "MX", 16: "TXT", 28: "AAAA", 33: "SRV", 35: "NAPTR", 64: "SVCB", 65: "HTTPS", 255: "ANY",
	}
	codes = [16]string{"NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED"}
)

type decoder struct{ open dialog.Calls }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 12, New: New}

// New returns the decoder of a connection, or of a socket for UDP.
func New(conn dialog.Conn) dialog.Decoder { return &decoder{conn.Open} }

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	r := dialog.Reader{Data: m.Data}
	r.Bytes(headerSize)
	name := []byte("DNS ")
	for size := r.Byte(); size > 0; size = r.Byte() {
		name = append(append(name, r.Bytes(int(size))...), '.')
	}
	kind := r.Int16()
	if r.Short {
		return false
	}
	if len(name) == len("DNS ") {
		name = append(name, ".."...)
	}
	s := call.Span
	s.Protocol, s.Name = span.DNS, text.Valid(string(name[:len(name)-1]))
	call.Holds = len(s.Name)
	b.Const(keyName, s.Name[len("DNS "):])
	b.Const(keyType, cmp.Or(types[kind], strconv.Itoa(int(uint16(kind)))))
	// A socket that is not connected has no peer.
	if call.Ends.Remote.Port() == 0 {
		*call.Ends = event.Endpoints{}
	}
	call.AddServer(b)

	// To ask again is how a resolver gives up on an answer.
	if earlier := d.open.Find(m.Key); earlier != nil {
		d.giveUp(earlier)
	}
	for oldest := d.open.Oldest(); oldest != nil && m.Time-oldest.Asked > patience; oldest = d.open.Oldest() {
		oldest.Ended = oldest.Asked + patience
		d.giveUp(oldest)
	}
	return true
}

func (d *decoder) giveUp(call *dialog.Call) {
	call.Failure = timeout
	d.open.End(call)
}

func (*decoder) Reply(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call == nil || len(m.Data) < headerSize {
		return
	}
	code := m.Data[3] & 0x0f
	name := cmp.Or(codes[code], strconv.Itoa(int(code)))
	if call.Span.Attrs = append(call.Span.Attrs, span.String(keyCode, name)); code != 0 {
		call.Failure = name
	}
	open.End(call)
}
