package correlate

import (
	"cmp"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/httpconv"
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
	event.FromTask:            {"tokio_task", false},
	event.FromHelper:          {"helper", false},
	event.FromProxy:           {"proxy", false},
	event.FromParentProcess:   {"parent_process", true},
	event.FromGuess:           {"guessed", false},
	event.FromGuessedProcess:  {"guessed", true},
}

// startAttrs readies the builder for r. A server's span that cannot be exported needs few attributes.
func (c *Correlator) startAttrs(r *request, sampled bool) {
	c.builder.Reset(r.span.Attrs)
	c.builder.Brief = r.span.Kind == span.Server && !sampled && !c.tail.On()
}

// place sets a request's trace, start and process.
func (c *Correlator) place(r *request, e *event.Event, began int64) {
	s := &r.span
	s.TraceID, s.ID, s.Parent = e.Context.TraceID, e.Context.ID, e.Context.Parent
	s.OwnContext = e.Context.Source == event.FromApplication
	s.Sampled, s.TraceState = e.Context.Sampled && !s.OwnContext, e.Context.State
	s.Start, r.began, r.source = began+c.bootToWall, began, e.Context.Source
	r.connect, r.retransmissions = e.Facts.Connect, e.Facts.Retransmissions
	// Now and not at the end, by when the process may be gone and its PID reused.
	s.Resource = c.resource(e.PID)
	c.sdks.Begin(s, began, e.Context.Source, r.Carries)
}

// finishAttrs gives r the builder's attributes and those that all protocols share, and returns the length of their text.
func (c *Correlator) finishAttrs(r *request) (size int) {
	s, source := &r.span, &sources[r.source]
	if !c.builder.Brief {
		addNetwork(&c.builder, s.Kind, r.Ends)
	}
	if source.name != "" && s.Parent != (span.ID{}) {
		s.RemoteParent = source.remote
		c.builder.Const(attrs.ParentSource, source.name)
	}
	s.Attrs, size = c.builder.Finish()
	return size
}

func addNetwork(b *attrs.Builder, role span.Kind, ends *event.Endpoints) {
	if ends.Remote.IsValid() {
		b.Peer(ends.Remote)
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

// hasEntry reports whether r.Entry is r's own in the attribute cache. Another may have taken its place meanwhile.
func (r *request) hasEntry() bool {
	return r.span.Cached != (span.CacheRef{}) && r.Entry.Ref == r.span.Cached
}

// end emits r.
func (c *Correlator) end(r *request, ended int64) {
	s, failure := &r.span, r.Failure
	// The duration comes from the boot clock alone, so no step of the wall clock changes it.
	s.End = s.Start + max(ended-r.began, 0)
	before := len(s.Attrs)
	if r.Status != 0 {
		failure = cmp.Or(failure, httpconv.AddStatus(s, r.Status))
	}
	if len(r.ResponseHead) > 0 {
		c.builder.Resume(s.Attrs)
		c.http.ResponseHead(&c.builder, r.ResponseHead, r.Status)
		s.Attrs, _ = c.builder.Finish()
	}
	if s.Protocol == span.HTTP {
		if found := c.addRoute(r); r.hasEntry() && r.Status != 0 && len(r.ResponseHead) == 0 {
			r.Entry.Complete(s, attrcache.Outcome{Status: r.Status, Route: found, Added: len(s.Attrs) - before})
		}
		if r.Title != "" {
			s.Name = r.Title
		}
		if r.bodies != nil {
			failure = cmp.Or(failure, c.describeBodies(r))
		}
	} else if s.Protocol == span.Database && sql.LostTables(s) {
		c.lost[statementCut].Add(1)
	}
	if s.Unknown != 0 {
		c.markUnknown(s)
	}
	if failure != "" {
		s.Failed = true
		s.Attrs = append(s.Attrs, span.String(attrs.ErrorType, failure))
	}
	if s.Sampled || c.tail.On() {
		end := &c.statistics
		if ended != c.statisticsTime {
			end = &event.Facts{}
		}
		addStatistics(r, end)
	}
	if r.position == nil || !c.positions.hold(r, ended) {
		c.emit(s)
	}
}

// markUnknown says on a span what it lacks, and counts that.
func (c *Correlator) markUnknown(s *span.Span) {
	s.Attrs = append(s.Attrs, span.String(attrs.Unknown, s.Unknown.String()))
	for i, fault := range [...]loss{methodUnknown, statusUnknown, statementUnknown} {
		if s.Unknown&(1<<i) != 0 {
			c.lost[fault].Add(1)
		}
	}
}

// errorType names the cause of an Abort, a Hangup or a ConnectFailed.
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
