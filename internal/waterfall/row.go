package waterfall

import (
	"cmp"
	"net"
	"slices"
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
	// maxDepth is the depth past which rows are indented no further.
	maxDepth = 12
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

	// Self is the time that no child covers, Path the span's own stretches of the critical path, and Note is escaped
	// text to put after the status. Only an analysed waterfall shows them.
	Self time.Duration
	Path [][2]int64
	Note string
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
	if target == "" && (s.Kind == span.Client || s.Kind == span.Producer) {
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

// Start returns when the span began.
func (r *Row) Start() int64 { return r.start }

// LacksParent reports whether a row's parent is of the same process, and so sure to follow, but not among the rows.
func LacksParent(rows []Row) bool {
	known := indexByID(rows)
	return slices.ContainsFunc(rows, func(r Row) bool {
		_, found := known[r.parent]
		return r.localParent && !found
	})
}

func indexByID(rows []Row) map[span.ID]int {
	index := make(map[span.ID]int, len(rows))
	for i, r := range rows {
		index[r.id] = i
	}
	return index
}

// node is a row with the lines of the tree that lead to it.
type node struct {
	*Row
	branch string
}

// tree returns every row once: parents before their children, siblings by their start.
func tree(rows []Row) []node {
	slices.SortStableFunc(rows, func(a, b Row) int { return cmp.Compare(a.start, b.start) })
	index := indexByID(rows)
	children := make([][]int, len(rows))
	var roots []int
	for i, r := range rows {
		if parent, ok := index[r.parent]; ok {
			children[parent] = append(children[parent], i)
		} else {
			roots = append(roots, i)
		}
	}

	nodes, seen := make([]node, 0, len(rows)), make([]bool, len(rows))
	var visit func(i, depth int, branch, indent string)
	visit = func(i, depth int, branch, indent string) {
		if seen[i] {
			return
		}
		seen[i] = true
		nodes = append(nodes, node{&rows[i], branch})
		for n, child := range children[i] {
			fork, below := "├ ", "│ "
			if n == len(children[i])-1 {
				fork, below = "└ ", "  "
			}
			if depth+1 >= maxDepth {
				below = ""
			}
			visit(child, depth+1, indent+fork, indent+below)
		}
	}
	for _, root := range roots {
		visit(root, 0, "", "")
	}
	// Parent IDs come off the wire, so they can form a circle, which no root leads to.
	for i := range rows {
		visit(i, 0, "", "")
	}
	return nodes
}
