package correlate

import (
	"cmp"
	"slices"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
)

// maxUnsorted bounds the open calls of a connection whose keys do not ascend, and so the time that one event can
// take. Those of all connections have the same bounds as HTTP's requests.
const maxUnsorted = 4096

// call is an open call of a session.
type call struct {
	dialog.Call
	request *request
}

func (ms *messages) blank(r *request) *call {
	var c *call
	if n := len(ms.spare) - 1; n >= 0 {
		c, ms.spare = ms.spare[n], ms.spare[:n]
	} else {
		c = new(call)
	}
	c.Span, c.request = &r.span, r
	return c
}

func (s *session) recycle(call *call) {
	ms := &s.c.messages
	s.c.open.recycle(call.request)
	if call.Call, call.request = (dialog.Call{}), nil; len(ms.spare) < maxSpare {
		ms.spare = append(ms.spare, call)
	}
}

func (s *session) begin(e *event.Event) {
	c, ms := s.c, &s.c.messages
	r := c.open.blank()
	call := ms.blank(r)
	call.Key, call.Ends, r.span.Kind = e.Message.Key, &e.Endpoints, e.Role
	call.Asked = e.Time
	c.builder.Reset(r.span.Attrs)
	if !s.decoder.Request(&ms.message, &call.Call, &c.builder) {
		s.lose(call, undecodable)
		return
	}
	call.Ends = nil
	c.begin(r, e, e.Began)
	r.size += call.Holds
	if call.Ended != 0 {
		s.emit(call, 0)
		return
	}

	// Where keys repeat, the reply to a call that was lost would be taken for this one's.
	s.doubtful = s.doubtful && !e.Message.Alone
	ambiguous := s.doubtful && call.Key == s.lastKey
	s.lastKey = call.Key
	s.unsorted = len(s.open) > 0 && (s.unsorted || call.Key < s.open[len(s.open)-1].Key)
	switch {
	case ambiguous:
		s.lose(call, s.doubtedFor)
	case ms.calls >= maxOpen || ms.callBytes+r.size > maxOpenBytes || s.unsorted && len(s.open) >= maxUnsorted:
		s.doubtful, s.doubtedFor = true, tooManyOpen
		s.lose(call, tooManyOpen)
	default:
		s.open = append(s.open, call)
		ms.calls++
		ms.callBytes += r.size
	}
}

func (s *session) lose(call *call, why loss) {
	s.c.lost[why].Add(1)
	s.recycle(call)
}

func (s *session) emit(call *call, now int64) {
	if call.Uncounted {
		s.c.lost[recordsUncounted].Add(1)
	}
	call.request.responseHead = append(call.request.responseHead, call.ResponseHead...)
	s.c.end(call.request, cmp.Or(call.Ended, now), call.Status, call.Failure)
	s.recycle(call)
}

// index returns the place of the first open call with this key, or len(s.open).
func (s *session) index(key uint64) int {
	if len(s.open) == 0 || s.open[0].Key == key {
		return 0
	}
	if s.unsorted {
		if i := slices.IndexFunc(s.open, func(c *call) bool { return c.Key == key }); i >= 0 {
			return i
		}
	} else if i, ok := slices.BinarySearchFunc(s.open, key, func(c *call, key uint64) int { return cmp.Compare(c.Key, key) }); ok {
		return i
	}
	return len(s.open)
}

// remove takes a call out of those that are open.
func (s *session) remove(wanted *dialog.Call) *call {
	i := s.index(wanted.Key)
	for &s.open[i].Call != wanted {
		i++
	}
	call := s.open[i]
	// Calls mostly end oldest first. The last to end leaves its room for the next.
	copy(s.open[1:], s.open[:i])
	if s.open[0] = nil; len(s.open) == 1 {
		s.open = s.open[:0]
	} else {
		s.open = s.open[1:]
	}
	s.c.messages.calls--
	s.c.messages.callBytes -= call.request.size
	return call
}

// Oldest implements dialog.Calls.
func (s *session) Oldest() *dialog.Call {
	if len(s.open) == 0 {
		return nil
	}
	return &s.open[0].Call
}

// Find implements dialog.Calls.
func (s *session) Find(key uint64) *dialog.Call {
	if i := s.index(key); i < len(s.open) {
		return &s.open[i].Call
	}
	return nil
}

// End implements dialog.Calls.
func (s *session) End(call *dialog.Call) { s.emit(s.remove(call), s.c.messages.message.Time) }

// Drop implements dialog.Calls.
func (s *session) Drop(call *dialog.Call) { s.recycle(s.remove(call)) }

func (s *session) loseAll(why loss) {
	for len(s.open) > 0 {
		s.lose(s.remove(s.Oldest()), why)
	}
}

func (s *session) hangUp(e *event.Event) {
	switch {
	case e.Message.AfterGap:
		s.loseAll(ringFull)
	case e.Cause == event.FramingLost && e.Message.Unseen:
		s.loseAll(closeUnseen)
	case e.Cause == event.FramingLost && e.Message.SwitchedOff:
		s.loseAll(switchedOff)
	case e.Cause == event.FramingLost:
		s.loseAll(framingLost)
	}
	for len(s.open) > 0 {
		call := s.remove(s.Oldest())
		if a, ok := s.decoder.(dialog.Abandoner); ok && !a.Abandon(&call.Call, e.Cause) {
			s.recycle(call)
			continue
		}
		if call.Ended == 0 && call.Failure == "" && call.Status == 0 {
			call.request.leavePosition()
		}
		if call.Ended == 0 {
			call.Failure = cmp.Or(call.Failure, errorType(e))
		}
		s.emit(call, e.Time)
	}
}
