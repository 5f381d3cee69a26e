// Package thrift decodes what bpf/protocols/thrift.h reports. Arguments, results and the text of exceptions are
// never exported.
package thrift

import (
	"strings"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	system = "thrift"
	// maxMethods bounds the methods that are remembered, over all connections.
	maxMethods = 4096
	// patience is how long a call that may be one-way waits for a reply.
	patience = int64(10 * time.Second)
)

// method is the State of a call.
//
// Go's library sends a one-way call as an ordinary one, so that only the lack of replies tells them apart.
type method struct {
	// name is the rpc.method, or empty if that is unknown.
	name string
	// answered is set once any call has had a reply, and followed once one had another sent after it.
	answered, followed bool
	// unanswered is set once a call has outlasted the patience.
	unanswered bool
}

func (m *method) mayBeOneWay() bool { return m.followed && !m.answered }

// methodKey has the server's port, as services may use the same names.
type methodKey struct {
	port uint16
	name string
}

type shared struct {
	methods map[methodKey]*method
	inflater
}

type decoder struct {
	*shared
	open dialog.Calls
	port uint16
	// latest is the method of the last request.
	latest *method
}

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 6, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	if *conn.Shared == nil {
		*conn.Shared = &shared{methods: map[methodKey]*method{}}
	}
	return &decoder{shared: (*conn.Shared).(*shared), open: conn.Open}
}

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	h, ok := d.header(m)
	if ok && (h.kind != kindCall && h.kind != kindOneWay || !isName(h.name)) || !ok && m.Type != kindTransformed {
		return false
	}
	if d.port = call.Ends.Remote.Port(); call.Span.Kind == span.Server {
		d.port = call.Ends.Local.Port()
	}
	if d.latest != nil {
		d.latest.followed = true
	}
	d.endOneWay(m.Time)

	called := d.method(h.name)
	d.latest, call.State, call.Holds = called, called, len(called.name)
	call.Span.Protocol, call.Span.Name = span.RPC, called.name
	b.Const(attrs.RPCSystem, system)
	if ok {
		b.Const(attrs.RPCMethod, called.name)
	} else {
		call.Span.Name = system
		b.Const(attrs.RPCMethod, attrs.Other)
	}
	call.AddServer(b)
	if h.kind == kindOneWay || called.unanswered && !called.answered {
		call.Ended = m.Time
	}
	return true
}

// isName reports whether name is an identifier, or several as a multiplexed service has them.
func isName(name []byte) bool {
	for _, c := range name {
		letter, digit := 'a' <= c|0x20 && c|0x20 <= 'z', '0' <= c && c <= '9'
		if !letter && !digit && strings.IndexByte("_.:-", c) < 0 {
			return false
		}
	}
	return len(name) > 0
}

func (d *decoder) method(name []byte) *method {
	m := d.methods[methodKey{d.port, string(name)}]
	if m != nil {
		return m
	}
	if len(d.methods) >= maxMethods {
		for key := range d.methods {
			delete(d.methods, key)
			break
		}
	}
	key := methodKey{d.port, string(name)}
	m = &method{name: strings.Replace(key.name, ":", "/", 1)}
	d.methods[key] = m
	return m
}

// endOneWay ends the oldest calls if they have proved to be one-way.
func (d *decoder) endOneWay(now int64) {
	for call := d.open.Oldest(); call != nil; call = d.open.Oldest() {
		m := call.State.(*method)
		if !m.mayBeOneWay() || !m.unanswered && now-call.Asked < patience {
			return
		}
		m.unanswered, call.Ended = true, call.Asked
		d.open.End(call)
	}
}

// Abandon implements dialog.Abandoner.
func (*decoder) Abandon(call *dialog.Call, end *event.Event) bool {
	if call.State.(*method).mayBeOneWay() && (end.Cause == event.LocalClosed || end.Cause == event.PeerClosed) {
		call.Ended = call.Asked
	}
	return true
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	h, ok := d.header(m)
	if call := open.Find(m.Key); call != nil {
		call.State.(*method).answered = true
		if ok {
			describeOutcome(call, h)
		}
		open.End(call)
	} else {
		// It was wrong to take this for one-way. A multiplexed service's replies do not name the service.
		for _, late := range [...]*method{d.methods[methodKey{d.port, string(h.name)}], d.latest} {
			if late != nil && late.name[strings.IndexByte(late.name, '/')+1:] == string(h.name) {
				late.answered = true
			}
		}
	}
	d.endOneWay(m.Time)
}

func describeOutcome(call *dialog.Call, h header) {
	s, status := call.Span, h.status()
	if status != "" {
		s.Attrs = append(s.Attrs, span.String(attrs.RPCStatusCode, status))
	}
	switch {
	case status == "" && h.kind == kindException:
		call.Failure = attrs.Other
	case status != statusOK:
		call.Failure = status
	}
	// Any client can make up methods.
	if status != unknownMethod || s.Kind != span.Server || call.State.(*method).name == "" {
		return
	}
	for i := range s.Attrs {
		if s.Attrs[i].Key == attrs.RPCMethod {
			s.Attrs[i].Str = attrs.Other
		}
	}
	s.Attrs, s.Name = append(s.Attrs, span.String(attrs.RPCMethodOriginal, s.Name)), system
}
