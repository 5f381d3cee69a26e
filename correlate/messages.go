package correlate

import (
	"maps"
	"slices"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxSessions bounds the connections of the protocols other than HTTP.
	maxSessions = 64 << 10
	// maxDecoderBytes bounds what their decoders hold, and maxPartBytes their unfinished messages.
	maxDecoderBytes = 16 << 20
	maxPartBytes    = 16 << 20
)

// messages holds the connections of the protocols other than HTTP.
type messages struct {
	sessions map[event.Conn]*session
	shared   [len(messageProtocols)]any
	// These are totals over the sessions.
	calls, callBytes, decoderBytes, partBytes int

	message dialog.Message
	spare   []*call
}

// session is one connection.
type session struct {
	c        *Correlator
	protocol uint8
	role     span.Kind
	decoder  dialog.Decoder
	// size is the decoder's, when last asked.
	size int
	// parts holds the unfinished request and the unfinished reply.
	parts [2]partial

	open []*call
	// unsorted is set unless the keys of the open calls ascend.
	unsorted bool
	// doubtful is set from a loss until no request is pending, and lastKey is that of the latest call.
	doubtful   bool
	doubtedFor loss
	lastKey    uint64
	// goneAt is when the kernel was first found not to follow the connection, or 0.
	goneAt int64
}

type partial struct {
	data []byte
	// cut is set once there was no room for a part.
	cut bool
}

func (ms *messages) handle(c *Correlator, e *event.Event) {
	switch e.Kind {
	case event.Hangup:
		if s := ms.sessions[e.Conn]; s != nil {
			s.hangUp(e)
			ms.remove(e.Conn, s)
		}
	case event.MessagePart, event.MessageEnd, event.Call:
		if s := ms.session(c, e); s != nil {
			ms.take(s, e)
		} else if e.Kind == event.Call {
			c.lost[tooManyOpen].Add(1)
		}
	}
}

// session returns that of an event's connection, or nil if there is no room for it.
func (ms *messages) session(c *Correlator, e *event.Event) *session {
	m, s := &e.Message, ms.sessions[e.Conn]
	if s == nil {
		if len(ms.sessions) >= maxSessions || messageProtocols[m.Protocol] == nil {
			return nil
		}
		if ms.sessions == nil {
			ms.sessions = map[event.Conn]*session{}
		}
		s = &session{c: c}
		ms.sessions[e.Conn] = s
	}
	s.goneAt = 0
	if s.decoder == nil || m.AfterGap || s.protocol != m.Protocol {
		if messageProtocols[m.Protocol] == nil {
			return nil
		}
		s.loseAll(ringFull)
		s.protocol, s.role, s.doubtful, s.doubtedFor = m.Protocol, e.Role, m.AfterGap, ringFull
		ms.newDecoder(s, m.Fresh && !m.AfterGap)
	}
	return s
}

func (ms *messages) newDecoder(s *session, fresh bool) {
	conn := dialog.Conn{Role: s.role, Fresh: fresh, Shared: &ms.shared[s.protocol], HTTP: &s.c.http, Open: s}
	ms.decoderBytes -= s.size
	s.decoder, s.size = messageProtocols[s.protocol](conn), 0
}

func (ms *messages) take(s *session, e *event.Event) {
	m, part := &e.Message, &s.parts[0]
	if m.Reply {
		part = &s.parts[1]
	}
	if m.First {
		ms.empty(part)
	}
	data := e.Data
	if !m.First || e.Kind == event.MessagePart {
		// The start of a message that the session has missed cannot be made up for.
		part.cut = part.cut || !m.First && part.data == nil
		ms.extend(part, data)
		data = part.data
	}
	if e.Kind == event.MessagePart {
		return
	}

	ms.message = dialog.Message{Key: m.Key, Detail: m.Detail, Type: m.Type, Data: data, Time: e.Time}
	switch {
	case e.Kind == event.Call:
		s.begin(e)
	case m.Reply:
		s.decoder.Reply(&ms.message, s)
	default:
		s.decoder.Note(&ms.message)
	}
	ms.empty(part)

	size := s.decoder.Size()
	ms.decoderBytes, s.size = ms.decoderBytes+size-s.size, size
	if ms.decoderBytes > maxDecoderBytes {
		ms.dropLargest()
	}
}

// dropLargest replaces the decoders that hold most. It frees an eighth of the budget, so that the search is rare.
func (ms *messages) dropLargest() {
	for _, s := range slices.SortedFunc(maps.Values(ms.sessions), func(a, b *session) int { return b.size - a.size }) {
		if ms.decoderBytes <= maxDecoderBytes-maxDecoderBytes/8 {
			return
		}
		s.c.lost[decoderDropped].Add(1)
		ms.newDecoder(s, false)
	}
}

func (ms *messages) extend(p *partial, data []byte) {
	if p.cut = p.cut || ms.partBytes > maxPartBytes || len(p.data)+len(data) > event.MaxKept; !p.cut {
		ms.partBytes -= cap(p.data)
		p.data = append(p.data, data...)
		ms.partBytes += cap(p.data)
	}
}

func (ms *messages) empty(p *partial) {
	ms.partBytes -= cap(p.data)
	*p = partial{}
}

// remove takes a session that has no open calls.
func (ms *messages) remove(conn event.Conn, s *session) {
	ms.empty(&s.parts[0])
	ms.empty(&s.parts[1])
	ms.decoderBytes -= s.size
	delete(ms.sessions, conn)
}

// expire frees the sessions whose Hangup was lost.
func (ms *messages) expire(_ *Correlator, bootNow, readUpTo int64, pending func(event.Conn, uint32) bool) {
	for conn, s := range ms.sessions {
		switch {
		case pending(conn, 0):
			s.goneAt = 0
		case s.goneAt == 0:
			s.goneAt = bootNow
		case readUpTo-s.goneAt >= endGrace:
			s.loseAll(ringFull)
			ms.remove(conn, s)
		}
	}
}

func (ms *messages) close(*Correlator) {
	for _, s := range ms.sessions {
		s.loseAll(openAtShutdown)
	}
	*ms = messages{}
}
