package probes

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/http2/hpack"

	"github.com/underspan/underspan/internal/event"
)

// From RFC 9113.
const (
	preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

	frameData         = 0
	frameHeaders      = 1
	framePriority     = 2
	frameReset        = 3
	frameSettings     = 4
	framePushPromise  = 5
	framePing         = 6
	frameGoAway       = 7
	frameWindowUpdate = 8
	frameContinuation = 9
	frameExtension    = 0x42

	flagEndStream  = 0x01
	flagEndHeaders = 0x04
	flagPadded     = 0x08
	flagPriority   = 0x20

	refusedStream = 7
)

// multiplexer generates the frames of an HTTP/2 conversation.
type multiplexer struct {
	*conversation
	encoders [2]*hpack.Encoder
	encoded  bytes.Buffer
	open     []*expectation
	// indexed holds the valid traceparents that have entered the client's table.
	indexed []*traceparent
}

// http2 generates streams that interleave, and end in each possible way.
func (c *conversation) http2() {
	m := &multiplexer{conversation: c}
	for end := range m.encoders {
		m.encoders[end] = hpack.NewEncoder(&m.encoded)
	}
	// A server that speaks first is recognised only by whole frames, and its client by a whole preface.
	if c.oneIn(4) {
		m.frame(server, frameSettings, 0, 0, "")
		c.say(client, preface)
		c.Bursts[0].Whole, c.Bursts[1].Whole = true, true
	} else {
		c.say(client, preface)
		m.frame(server, frameSettings, 0, 0, "")
	}
	m.frame(client, frameSettings, 0, 0, "\x00\x04\x00\x10\x00\x00")

	id, steps := uint32(1), 40
	if c.small {
		steps = 8
	}
	for range 1 + c.r.IntN(steps) {
		if len(m.open) == 0 || c.oneIn(3) {
			m.request(id)
			id += pick[uint32](c.r, 2, 2, 2, 100)
		} else {
			m.advance(pick(c.r, m.open...))
		}
		if c.oneIn(4) {
			m.noise(c.r.IntN(2), id)
		}
	}
	if c.oneIn(2) {
		last := pick(c.r, c.want...).seq
		m.frame(server, frameGoAway, 0, 0, number(last)+number(0)+c.body())
		for _, s := range m.open {
			if s.seq > last {
				s.ending, s.status = event.Reset, refusedStream
			}
		}
	}
}

func number(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }

func (m *multiplexer) frame(from int, kind, flags byte, stream uint32, payload string) {
	m.say(from, number(uint32(len(payload)))[1:]+string([]byte{kind, flags})+number(stream)+payload)
}

func (m *multiplexer) padded(from int, kind, flags byte, stream uint32, payload string) {
	if m.oneIn(4) {
		n := pick(m.r, 0, 1, 9, 255)
		flags, payload = flags|flagPadded, string([]byte{byte(n)})+payload+strings.Repeat("\x00", n)
	}
	m.frame(from, kind, flags, stream, payload)
}

// block sends a header block in one frame or several.
func (m *multiplexer) block(from int, kind, flags byte, stream uint32, prefix, block string) {
	if kind == frameHeaders && m.oneIn(4) {
		flags, prefix = flags|flagPriority, number(0)+"\x0f"
	}
	send := m.padded
	for len(block) > 8<<10 || m.oneIn(4) {
		n := m.r.IntN(min(len(block), 8<<10) + 1)
		send(from, kind, flags, stream, prefix+block[:n])
		send, kind, flags, prefix, block = m.frame, frameContinuation, 0, "", block[n:]
	}
	send(from, kind, flags|flagEndHeaders, stream, prefix+block)
}

func (m *multiplexer) encode(from int, fields ...hpack.HeaderField) string {
	m.encoded.Reset()
	for _, f := range fields {
		_ = m.encoders[from].WriteField(f) // A buffer takes all.
	}
	return m.encoded.String()
}

// others returns fields that move the table on, and some that resemble a traceparent.
func (m *multiplexer) others(from int) (block string) {
	for range m.r.IntN(6) {
		block += m.encode(from, pick(m.r,
			hpack.HeaderField{Name: "cookie", Value: strings.Repeat(pick(m.r, "a", "~"), m.size()), Sensitive: m.oneIn(2)},
			hpack.HeaderField{Name: fmt.Sprint("x-", m.r.IntN(100)), Value: pick(m.r, "", "1")},
			hpack.HeaderField{Name: pick(m.r, "traceparenx", "traceparents", "tracestate"), Value: m.traceparent().value},
		))
	}
	return block
}

func (m *multiplexer) request(id uint32) {
	want := &expectation{seq: id, ending: event.Abort}
	if m.oneIn(10) {
		m.encoders[client].SetMaxDynamicTableSize(pick[uint32](m.r, 0, 200, 4096))
	}
	want.head = m.encode(client,
		hpack.HeaderField{Name: ":method", Value: pick(m.r, "GET", "POST", "PUT")},
		hpack.HeaderField{Name: ":path", Value: fmt.Sprint("/", m.r.IntN(5))},
	) + m.others(client)
	if m.oneIn(2) {
		want.head += m.traceparentField(want) + m.others(client)
	}
	want.mayInsert = want.header == nil
	m.block(client, frameHeaders, 0, id, "", want.head)
	// The frame's length must change too, so a field is certain only if the frame is not cut.
	if want.mayInsert && m.oneIn(3) {
		m.Bursts[len(m.Bursts)-1].Whole, want.mustInsert = true, true
	}
	m.want, m.open = append(m.want, want), append(m.open, want)
}

func (m *multiplexer) traceparentField(want *expectation) string {
	want.header = m.traceparent()
	field := hpack.HeaderField{Name: "traceparent", Value: want.header.value}
	switch m.r.IntN(4) {
	case 0: // Without Huffman codes.
		return "\x00\x0btraceparent" + string([]byte{byte(len(field.Value))}) + field.Value
	case 1:
		field.Sensitive = true
		return m.encode(client, field)
	case 2: // By its index, if it is still in the table.
		if len(m.indexed) > 0 {
			again := *m.indexed[m.r.IntN(len(m.indexed))]
			want.header, again.repeated, field.Value = &again, true, again.value
		}
	}
	if want.header.valid {
		m.indexed = append(m.indexed, want.header)
	}
	return m.encode(client, field)
}

// advance sends one more thing on an open stream.
func (m *multiplexer) advance(s *expectation) {
	headers := func(from int, flags byte, name, value string) {
		block := m.encode(from, hpack.HeaderField{Name: name, Value: value}) + m.others(from)
		s.later[from] = append(s.later[from], block)
		m.block(from, frameHeaders, flags, s.seq, "", block)
	}
	switch step := m.r.IntN(10); {
	case step == 0:
		s.ending, s.status = event.Reset, pick(m.r, 0, 2, 8)
		m.frame(m.r.IntN(2), frameReset, 0, s.seq, number(uint32(s.status)))
	case step == 1 && s.later[client] == nil:
		headers(client, flagEndStream, "checksum", "1")
	case step <= 3 && s.later[client] == nil:
		m.padded(client, frameData, 0, s.seq, m.body())
	case step == 4:
		promise := m.encode(server, hpack.HeaderField{Name: ":method", Value: "GET"})
		m.block(server, framePushPromise, 0, s.seq, number(2*uint32(len(m.Bursts))), promise)
	case s.later[server] == nil && step < 9:
		headers(server, 0, ":status", pick(m.r, "200", "503"))
	case s.later[server] == nil:
		s.ending = event.Response
		headers(server, flagEndStream, ":status", "204")
	case step <= 6:
		m.padded(server, frameData, 0, s.seq, m.body())
	case step <= 8:
		s.ending = event.Response
		m.padded(server, frameData, flagEndStream, s.seq, m.body())
	default:
		s.ending = event.Response
		headers(server, flagEndStream, "grpc-status", "0")
	}
	m.open = slices.DeleteFunc(m.open, func(s *expectation) bool { return s.ending != event.Abort })
}

// noise sends a frame that concerns no request.
func (m *multiplexer) noise(from int, idle uint32) {
	switch m.r.IntN(5) {
	case 0:
		m.frame(from, framePing, 1, 0, "12345678")
	case 1:
		m.frame(from, frameWindowUpdate, 0, 0, number(1))
	case 2:
		m.frame(from, framePriority, 0, idle, number(0)+"\x01")
	case 3:
		m.frame(from, frameSettings, 1, 0, "")
	default:
		m.frame(from, frameExtension, 0xff, 1, m.body())
	}
}
