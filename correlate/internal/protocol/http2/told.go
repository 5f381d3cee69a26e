package http2

import (
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
)

// This file takes what a program itself says of a stream. It only ever stands in for fields that are unknown.

// told is what a helper has said of a response. That may not have crossed the socket yet.
type told struct {
	// expected is set if a helper has spoken of the request, and so will of the response.
	expected     bool
	status, code int
	hasCode      bool
}

// Note takes a Table, a Path or Fields. Those of a request may come before its stream.
func (d *decoder) Note(m *dialog.Message) {
	call := d.Open.Find(m.Key)
	switch e := m.Event; {
	case e.Kind == event.Table:
		d.takeCopy(m)
	case e.Kind == event.Fields && e.Message.Reply:
		if call != nil {
			d.toldResponse(call, m)
		}
	case call != nil:
		d.toldRequest(call, newPath(m))
	case !d.early.add(newPath(m)):
		d.Count(pathDropped)
	}
}

func (d *decoder) toldRequest(call *dialog.Call, p path) {
	s := call.State.(*state)
	s.copied = d.copies.response
	d.hpack.Complete(&d.in.table, &s.request)
	if s.request.Values[hpack.Path] == nil && !d.Open.Reserve(call, len(p.text)) {
		d.Count(pathDropped)
		p.text = nil
	}
	if d.takePath(&s.stream, p); call.Carries == sdk.NoExport {
		d.Open.Carries(call, s.carries())
	}
}

// takePath fills in what the request's block did not say.
func (d *decoder) takePath(s *stream, p path) {
	var f hpack.Fields
	if p.listed {
		f = d.hpack.ReadFields(p.text)
		s.told.expected, s.typed = true, s.typed || p.text != nil
	} else {
		f.Values[hpack.Path] = p.text
	}
	for name, value := range &f.Values {
		if s.request.Values[name] == nil && (s.request.Partial || !p.listed) {
			s.request.Values[name] = value
		}
	}
	contentType := s.request.Values[hpack.ContentType]
	s.grpc, s.typed = s.grpc || p.grpc || isGRPC(contentType), s.typed || contentType != nil
}

func (d *decoder) toldResponse(call *dialog.Call, m *dialog.Message) {
	s, f := call.State.(*state), d.hpack.ReadFields(m.Data)
	if status, ok := number(f.Values[hpack.Status]); ok && isFinal(status) {
		s.told.status = status
	}
	s.told.code, s.told.hasCode = number(f.Values[hpack.GRPCStatus])
	if call.Ended != 0 && !s.awaitsHelper() {
		d.Open.End(call)
	}
}

// takeTold fills in what the server's blocks did not say. whole says that they have all passed.
func (s *stream) takeTold(whole bool) {
	if s.answered && s.status == 0 {
		s.status = s.told.status
	}
	if whole && s.endUnknown && !s.hasCode {
		s.code, s.hasCode = s.told.code, s.told.hasCode
	}
}

// awaitsHelper reports whether a stream whose response is whole has an outcome that its helper has yet to tell, as a
// client reads the bytes first.
func (s *stream) awaitsHelper() bool {
	if !s.told.expected {
		return false
	}
	s.takeTold(true)
	return s.lacksStatus() && s.status <= 200
}
