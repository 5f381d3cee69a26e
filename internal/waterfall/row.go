package waterfall

import (
	"net"
	"strconv"
	"strings"
	"time"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	// maxText is the length in bytes past which a row keeps no more of a string.
	maxText = 200
	// maxEvents is how many of a span's events a row keeps.
	maxEvents = 8
)

// Row is as much of a span as a waterfall shows.
type Row struct {
	id, parent                          span.ID
	start, end                          int64
	service, name, target, status, flaw string
	// system is the database, the broker or the kind of RPC.
	system string
	// link is the trace of the first of links.
	link                span.TraceID
	links               int
	kind                span.Kind
	localParent, failed bool
	// earlier is set for a row that has been drawn before, and is here for its children.
	earlier bool
	// late is set for work after a response, once the row is in a tree.
	late bool
	// events is nil in nearly every row, so it takes only a pointer's room.
	events *[]event

	// Self is the time that no child covers, Path the span's own stretches of the critical path, and Note is escaped
	// text to put after the status. Only an analysed waterfall shows them.
	Self time.Duration
	Path [][2]int64
	Note string
}

// event is a line below its span's.
type event struct {
	time int64
	text string
}

// NewRow keeps nothing of s but strings.
func NewRow(s *span.Span) Row {
	r := Row{
		id: s.ID, parent: s.Parent, start: s.Start, end: max(s.End, s.Start), name: text.Clip(s.Name, maxText),
		localParent: s.Parent != span.ID{} && !s.RemoteParent, kind: s.Kind, failed: s.Failed, links: len(s.Links),
	}
	if r.links > 0 {
		r.link = s.Links[0].TraceID
	}
	if s.Resource != nil {
		r.service = text.Clip(span.Qualified(s.Resource.Namespace(), s.Resource.Service), maxText)
	}
	if len(s.Events) > 0 {
		r.events = new(eventsOf(s.Events))
	}
	var target, host, query string
	var port int64
	for _, a := range s.Attrs {
		switch a.Key {
		case string(semconv.URLPathKey), string(semconv.URLFullKey):
			target = strings.TrimPrefix(a.Str, "http://")
		case string(semconv.ServerAddressKey):
			host = a.Str
		case string(semconv.ServerPortKey):
			port = a.Int
		case string(semconv.HTTPResponseStatusCodeKey):
			r.status = strconv.FormatInt(a.Int, 10)
		case string(semconv.DBSystemNameKey), string(semconv.MessagingSystemNameKey), "messaging.system", string(semconv.RPCSystemNameKey):
			if a.Str != "grpc" {
				r.system = text.Clip(a.Str, maxText)
			}
		case string(semconv.DBQueryTextKey):
			query = a.Str
		case string(semconv.RPCStatusCodeKey), string(semconv.DBResponseStatusCodeKey):
			r.status = text.Clip(a.Str, maxText)
		case string(semconv.RPCMethodOriginalKey):
			target = a.Str
		case string(semconv.ErrorTypeKey):
			r.flaw = text.Clip(a.Str, maxText)
		}
	}
	// A query says all that its span's name does, and more.
	if query = strings.Join(strings.Fields(text.Clip(query, maxText)), " "); query != "" {
		r.name = query
		return r
	}
	if target == "" && s.Kind.Outgoing() {
		if target = host; port != 0 {
			target = net.JoinHostPort(host, strconv.FormatInt(port, 10))
		}
	}
	// A name of two words has its route, table or topic already, and one with a slash is an RPC method.
	if !strings.ContainsAny(s.Name, " /") {
		r.target = text.Clip(target, maxText)
	}
	return r
}

func eventsOf(events []span.Event) (lines []event) {
	for i, e := range events {
		if i == maxEvents {
			return append(lines, event{e.Time, "and " + strconv.Itoa(len(events)-i) + " more"})
		}
		words := []byte(text.Clip(e.Name, maxText))
		for _, a := range e.Attrs {
			if a.Str = text.Clip(a.Str, maxText); len(words) < maxText && a.Key != string(semconv.ExceptionStacktraceKey) {
				words = a.AppendText(append(words, " "+text.Clip(a.Key, maxText)+"="...))
			}
		}
		lines = append(lines, event{e.Time, text.Clip(string(words), maxText)})
	}
	return lines
}

func (r *Row) eventLines() []event {
	if r.events == nil {
		return nil
	}
	return *r.events
}

// Start returns when the span began.
func (r *Row) Start() int64 { return r.start }
