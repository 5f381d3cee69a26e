// Package dialogtest plays messages to a decoder, for its tests.
package dialogtest

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// Span is an ended call. Its attributes are in decimal if they are integers, and "name" holds its name.
type Span map[string]string

// Session stands in for the correlator on one connection, from 192.0.2.1:1000 to 192.0.2.2:2000.
type Session struct {
	// Spans are those that have ended, and Raw the same as they are exported.
	Spans []Span
	Raw   []*span.Span
	// Open are the calls that have not.
	Open []*dialog.Call
	// Undecodable counts the calls that the decoder refused.
	Undecodable int
	// Faults are those that it has counted.
	Faults  map[string]int
	Decoder dialog.Decoder

	t    testing.TB
	ends event.Endpoints
	role span.Kind
	now  int64
}

// New makes a decoder for a connection that is seen from its start.
func New(t testing.TB, protocol func(dialog.Conn) dialog.Decoder, role span.Kind) *Session {
	ends := event.Endpoints{Local: netip.MustParseAddrPort("192.0.2.1:1000"), Remote: netip.MustParseAddrPort("192.0.2.2:2000")}
	if role == span.Server {
		ends.Local, ends.Remote = ends.Remote, ends.Local
	}
	s := &Session{t: t, role: role, ends: ends, Faults: map[string]int{}}
	s.Decoder = protocol(dialog.Conn{
		Role: role, Fresh: true, Shared: new(any), HTTP: new(httpconv.Describer), Cache: new(attrcache.Cache), Open: s,
		Count: func(fault string) { s.Faults[fault]++ },
	})
	return s
}

// Wait lets time pass before the next message.
func (s *Session) Wait(d time.Duration) { s.now += int64(d) }

// lend gives use a copy of m, and then spoils it, as the decoder may not keep it.
func (s *Session) lend(m dialog.Message, use func(*dialog.Message)) {
	s.now++
	m.Time, m.PID, m.Data = s.now, 1, slices.Clip(slices.Clone(m.Data))
	data := m.Data
	use(&m)
	clear(data)
}

// Note plays a message to the server that begins no call.
func (s *Session) Note(m dialog.Message) { s.lend(m, s.Decoder.Note) }

// Reply plays a message from the server.
func (s *Session) Reply(m dialog.Message) {
	s.lend(m, func(m *dialog.Message) { s.Decoder.Reply(m, s) })
}

// Request plays a message that begins a call.
func (s *Session) Request(m dialog.Message) {
	s.lend(m, func(m *dialog.Message) {
		var b attrs.Builder
		call := &dialog.Call{Key: m.Key, Asked: m.Time, Span: &span.Span{Kind: s.role}, Ends: &s.ends}
		if !s.Decoder.Request(m, call, &b) {
			s.Undecodable++
			return
		}
		call.Ends = nil
		call.Span.Attrs, _ = b.Finish()
		if s.Open = append(s.Open, call); call.Ended != 0 {
			s.End(call)
		}
	})
}

// Oldest implements dialog.Calls.
func (s *Session) Oldest() *dialog.Call {
	if len(s.Open) == 0 {
		return nil
	}
	return s.Open[0]
}

// Find implements dialog.Calls.
func (s *Session) Find(key uint64) *dialog.Call {
	if i := slices.IndexFunc(s.Open, func(c *dialog.Call) bool { return c.Key == key }); i >= 0 {
		return s.Open[i]
	}
	return nil
}

// Drop implements dialog.Calls.
func (s *Session) Drop(call *dialog.Call) {
	i := slices.Index(s.Open, call)
	if i < 0 {
		s.t.Fatalf("the call %q is not open", call.Span.Name)
	}
	s.Open = slices.Delete(s.Open, i, i+1)
}

// Reserve implements dialog.Calls. There is always room.
func (*Session) Reserve(*dialog.Call, int) bool { return true }

// Carries implements dialog.Calls.
func (*Session) Carries(call *dialog.Call, what sdk.Export) { call.Carries = what }

// End implements dialog.Calls. It checks what must hold of any span.
func (s *Session) End(call *dialog.Call) {
	s.Drop(call)
	got := Span{"name": call.Span.Name}
	if call.Failure != "" {
		got[attrs.ErrorType] = call.Failure
	}
	if call.Status != 0 {
		got[attrs.StatusCode] = strconv.Itoa(call.Status)
	}
	for _, a := range call.Span.Attrs {
		if _, repeated := got[a.Key]; repeated {
			s.t.Fatalf("%s is set twice in %+v", a.Key, call.Span)
		}
		if got[a.Key] = a.Str; a.IsInt {
			got[a.Key] = strconv.FormatInt(a.Int, 10)
		}
	}
	for key, value := range got {
		if !utf8.ValidString(value) || len(value) > attrs.MaxValue {
			s.t.Fatalf("%s is %q", key, value)
		}
	}
	if call.Span.Name == "" || call.Span.Protocol == 0 {
		s.t.Fatalf("a span has no name or no protocol: %+v", call.Span)
	}
	s.Spans, s.Raw = append(s.Spans, got), append(s.Raw, call.Span)
}

// Expect checks the spans that have ended since the last call, and that no call is open. An attribute that is
// wanted as "" must be absent, and one that is not mentioned may be anything.
func (s *Session) Expect(want ...Span) {
	s.t.Helper()
	if len(s.Spans) != len(want) || len(s.Open) > 0 {
		s.t.Fatalf("%d calls are open, and the spans are %q; want %q", len(s.Open), s.Spans, want)
	}
	for i, got := range s.Spans {
		for key, value := range want[i] {
			if got[key] != value {
				s.t.Errorf("span %d has %s %q, want %q: %q", i, key, got[key], value, got)
			}
		}
	}
	s.Spans, s.Raw = nil, nil
}

// Step is one message of a conversation.
type Step struct {
	// Play is 'n' for a note, 'q' for a request and anything else for a reply.
	Play byte
	dialog.Message
}

// Play plays messages in order.
func (s *Session) Play(steps ...Step) {
	for _, step := range steps {
		switch step.Play {
		case 'n':
			s.Note(step.Message)
		case 'q':
			s.Request(step.Message)
		default:
			s.Reply(step.Message)
		}
	}
}

// Cases are conversations that a client sees, each with its spans.
type Cases []struct {
	Name  string
	Steps []Step
	Want  []Span
}

// Run plays each case to a decoder of its own.
func (cases Cases) Run(t *testing.T, protocol func(dialog.Conn) dialog.Decoder) {
	for _, c := range cases {
		t.Run(c.Name, func(t *testing.T) {
			s := New(t, protocol, span.Client)
			s.Play(c.Steps...)
			s.Expect(c.Want...)
		})
	}
}

// Fuzz takes the cases as seeds.
func (cases Cases) Fuzz(f *testing.F, protocol func(dialog.Conn) dialog.Decoder) {
	var seeds [][]Step
	for _, c := range cases {
		seeds = append(seeds, c.Steps)
	}
	Fuzz(f, protocol, seeds...)
}

// Fuzz plays arbitrary messages in both roles, starting from the given conversations.
func Fuzz(f *testing.F, protocol func(dialog.Conn) dialog.Decoder, seeds ...[]Step) {
	const header = 7
	for _, steps := range seeds {
		var input []byte
		for _, s := range steps {
			input = append(input, s.Play, s.Type, byte(s.Key>>32), byte(s.Key), byte(s.Detail), byte(len(s.Data)>>8), byte(len(s.Data)))
			input = append(input, s.Data...)
		}
		for end := len(input); end > 0; end -= 1 + len(input)/10 {
			f.Add(input[:end])
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		for _, role := range []span.Kind{span.Client, span.Server} {
			s := New(t, protocol, role)
			for rest := input; len(rest) >= header; {
				end := min(header+int(rest[5])<<8+int(rest[6]), len(rest))
				m := dialog.Message{Type: rest[1], Key: uint64(rest[2])<<32 | uint64(rest[3]), Detail: uint32(rest[4]), Data: rest[header:end]}
				s.Play(Step{rest[0], m})
				rest = rest[end:]
			}
			for len(s.Open) > 0 {
				s.End(s.Oldest())
			}
			if size := s.Decoder.Size(); size < 0 || size > 100*len(input)+1024 {
				t.Fatalf("after %d bytes the decoder holds %d", len(input), size)
			}
		}
	})
}
