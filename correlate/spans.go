package correlate

import (
	"cmp"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/http1"
	"github.com/underspan/underspan/correlate/internal/sql"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// sources describes each way to find a parent. Those with no name get no attribute.
var sources = [256]struct {
	name   string
	remote bool
}{
	event.FromHeader:          {"header", true},
	event.FromSameNode:        {"same_node", true},
	event.FromTCPOption:       {"tcp_option", true},
	event.FromThread:          {"thread", false},
	event.FromGoroutine:       {"goroutine", false},
	event.FromGoContext:       {"go_context", false},
	event.FromForwardedHeader: {"forwarded_header", false},
	event.FromPythonTask:      {"python_task", false},
	event.FromHelper:          {"helper", false},
	event.FromProxy:           {"proxy", false},
	event.FromParentProcess:   {"parent_process", true},
	event.FromGuess:           {"guessed", false},
	event.FromGuessedProcess:  {"guessed", true},
}

// describe starts the attributes of an HTTP request. A server's span that cannot be exported needs few.
func (c *Correlator) describe(into []span.Attr, role span.Kind, sampled bool) {
	c.builder.Reset(into)
	c.builder.Brief = role == span.Server && !sampled && !c.keeper.On()
}

// begin fills in what all protocols share, and takes the attributes that the builder holds. HTTP does that in steps.
func (c *Correlator) begin(r *request, e *event.Event, began int64) {
	c.place(r, e, began)
	addPeerAddress(&c.builder, &e.Endpoints)
	r.size = c.finishAttrs(&r.span, &e.Endpoints, e.Context.Source)
}

// place sets a request's trace, start and process.
func (c *Correlator) place(r *request, e *event.Event, began int64) {
	s := &r.span
	s.TraceID, s.ID, s.Parent = e.Context.TraceID, e.Context.ID, e.Context.Parent
	s.OwnContext = e.Context.Source == event.FromApplication
	s.Sampled, s.TraceState = e.Context.Sampled && !s.OwnContext, e.Context.State
	s.Start, r.began, r.facts = began+c.bootToWall, began, e.Facts
	// Now and not at the end, by when the process may be gone and its PID reused.
	s.Resource = c.resource(e.PID)
	if e.Doubt.Unproven {
		r.position = c.positions.begin(e, began)
	}
	c.judge.Begin(s, began, e.Context.Source, r.carries)
}

// finishAttrs gives s the builder's attributes and the shared ones, and returns the length of their text.
func (c *Correlator) finishAttrs(s *span.Span, ends *event.Endpoints, from event.Source) (size int) {
	source := sources[from]
	if !c.builder.Brief {
		addNetwork(&c.builder, s.Kind, ends)
	}
	if source.name != "" && s.Parent != (span.ID{}) {
		s.RemoteParent = source.remote
		c.builder.Const(attrs.ParentSource, source.name)
	}
	s.Attrs, size = c.builder.Finish()
	return size
}

func addPeerAddress(b *attrs.Builder, ends *event.Endpoints) {
	if ends.Remote.IsValid() && !b.Brief {
		b.Addr(attrs.PeerAddress, ends.Remote.Addr())
	}
}

// addNetwork adds what is left to say of a socket after addPeerAddress.
func addNetwork(b *attrs.Builder, role span.Kind, ends *event.Endpoints) {
	if ends.Remote.IsValid() {
		b.Int(attrs.PeerPort, int(ends.Remote.Port()))
	}
	if !ends.Unix {
		return
	}
	b.Const(attrs.Transport, "unix")
	if ends.Path != "" {
		key := attrs.PeerAddress
		if role == span.Server {
			key = attrs.LocalAddress
		}
		b.Text(key, []byte(ends.Path))
	}
}

// end emits r. An HTTP status of 0 was not seen, and failure, unless empty, is how the exchange broke off.
func (c *Correlator) end(r *request, ended int64, status int, failure string) {
	s := &r.span
	// The duration comes from the boot clock alone, so no step of the wall clock changes it.
	s.End = s.Start + max(ended-r.began, 0)
	if status != 0 {
		failure = cmp.Or(failure, http1.AddStatus(s, status))
	}
	if len(r.responseHead) > 0 {
		c.addResponseHeaders(r, status)
	}
	if s.Protocol == span.HTTP {
		c.addRoute(r, status)
	} else if s.Protocol == span.Database && sql.LostTables(s) {
		c.statementsCut.Add(1)
	}
	if failure != "" {
		s.Failed = true
		s.Attrs = append(s.Attrs, span.String(attrs.ErrorType, failure))
	}
	if s.Sampled || c.keeper.On() {
		end := &c.facts
		if ended != c.factsTime {
			end = &event.Facts{}
		}
		addFacts(r, end)
	}
	if r.position == nil || !c.positions.hold(r, ended) {
		c.emit(s)
	}
}

// errorType names the cause of an Abort or a ConnectFailed.
func errorType(e *event.Event) string {
	switch e.Cause {
	case event.PeerClosed:
		return "connection_closed"
	case event.LocalClosed:
		return "cancelled"
	default:
		return cmp.Or(unix.ErrnoName(e.Errno), attrs.Other)
	}
}
