// Package postgres decodes what bpf/protocols/postgres.h reports.
package postgres

import (
	"bytes"
	"cmp"
	"encoding/binary"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/sql"
)

const (
	system = "postgresql"
	// textKept and namesKept are how much the framer keeps of a message with a query, and of any other.
	textKept  = 32000
	namesKept = 128
	// maxName is how much of a name counts for the server.
	maxName = 63
	// skipped is the error.type of a call that the server passed over, as one before it in the pipeline failed.
	skipped = "pipeline_aborted"
)

// registry holds statements or portals. Most are unnamed.
type registry struct {
	unnamed sql.Statement
	named   sql.Prepared[string]
}

func (r *registry) get(name []byte) sql.Statement {
	if len(name) == 0 {
		return r.unnamed
	}
	return r.named.Get(string(name))
}

func (r *registry) put(name []byte, s sql.Statement) {
	switch {
	case len(name) == 0:
		r.unnamed = s
	case s == sql.Statement{}:
		r.named.Delete(string(name))
	default:
		r.named.Put(string(name), s)
	}
}

func (r *registry) size() int { return len(r.unnamed.Text) + r.named.Size() }

type decoder struct {
	parser              *sql.Parser
	database            string
	statements, portals registry
	// parsed names the statements that have been parsed since the last call, and first is the first of them.
	parsed []string
	first  sql.Statement
}

// The States of calls.
type (
	// simple is a Query, which lasts until the server is ready again.
	simple struct{}
	// parsed is a call that parses named statements, or several. They exist only if the server gets that far.
	parsed []string
)

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	if *conn.Shared == nil {
		*conn.Shared = new(sql.Parser)
	}
	return &decoder{parser: (*conn.Shared).(*sql.Parser)}
}

func (d *decoder) Size() int { return d.statements.size() + d.portals.size() + len(d.parsed)*maxName }

func (d *decoder) Note(m *dialog.Message) {
	d.read(m.Data)
	// Whether these succeed cannot be told any more.
	d.parsed = nil
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	var s sql.Statement
	switch m.Type {
	case 0:
		*d = decoder{parser: d.parser, database: databaseOf(m.Data)}
		s = sql.Named("CONNECT")
	case 'Q':
		s, call.State = d.read(m.Data), simple{}
	case 'E':
		s = d.read(m.Data)
	default:
		// Which of several statements will fail is not known yet.
		if d.read(m.Data); len(d.parsed) == 1 {
			s = d.first
		}
		s.Operation, s.Summary = "PREPARE", "PREPARE"
	}
	s.Describe(call, b, system, d.database)
	if m.Type != 'Q' && (len(d.parsed) > 1 || len(d.parsed) == 1 && d.parsed[0] != "") {
		call.Holds += len(d.parsed) * maxName
		call.State, d.parsed = parsed(d.parsed), nil
	}
	d.parsed = d.parsed[:0]
	return true
}

// databaseOf reads the parameters of a StartupMessage.
func databaseOf(data []byte) string {
	var user []byte
	for {
		name, rest, _ := bytes.Cut(data, []byte{0})
		value, rest, whole := bytes.Cut(rest, []byte{0})
		switch data = rest; {
		case len(name) == 0 && len(user) > 0 && rest == nil:
			return sql.Name(user)
		case !whole:
			return ""
		case string(name) == "database" && len(value) > 0:
			return sql.Name(value)
		case string(name) == "user":
			user = value
		}
	}
}

// cutName splits off the name of a statement or a portal.
func cutName(body []byte) (name, rest []byte, whole bool) {
	name, rest, whole = bytes.Cut(body, []byte{0})
	return name[:min(len(name), maxName)], rest, whole
}

// read follows the client's messages, and returns the statement that the last of them runs.
func (d *decoder) read(data []byte) (runs sql.Statement) {
	for len(data) >= 5 {
		kind, kept := data[0], uint32(namesKept)
		if kind == 'Q' || kind == 'P' {
			kept = textKept
		}
		end := min(5+int(min(binary.BigEndian.Uint32(data[1:])-4, kept)), len(data))
		runs, data = d.message(kind, data[5:end]), data[end:]
	}
	return runs
}

func (d *decoder) message(kind byte, body []byte) (runs sql.Statement) {
	switch kind {
	case 'Q':
		runs = d.parse(body)
	case 'P':
		name, rest, _ := cutName(body)
		s := d.parse(rest)
		if d.statements.put(name, s); len(d.parsed) == 0 {
			d.first = s
		}
		d.parsed = append(d.parsed, string(name))
	case 'B':
		portal, rest, _ := cutName(body)
		var s sql.Statement
		if name, _, whole := cutName(rest); whole || len(name) == maxName {
			s = d.statements.get(name)
		}
		d.portals.put(portal, s)
	case 'E':
		portal, _, _ := cutName(body)
		runs = d.portals.get(portal)
	case 'C':
		if len(body) > 0 {
			closed := &d.portals
			if body[0] == 'S' {
				closed = &d.statements
			}
			name, _, _ := cutName(body[1:])
			closed.put(name, sql.Statement{})
		}
	}
	// SQL can give a name to another statement.
	if runs.Operation == "PREPARE" {
		d.statements.named = sql.Prepared[string]{}
	}
	return runs
}

func (d *decoder) parse(body []byte) sql.Statement {
	text, _, whole := bytes.Cut(body, []byte{0})
	return d.parser.Parse(text, !whole, sql.Dialect{})
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	switch m.Type {
	case 'Z':
		d.ready(m, open)
	case 'E':
		d.failed(m, open)
	default:
		completed(m, open)
	}
}

func group(key uint64) uint32 { return uint32(key >> 32) }

// completed takes the end of an Execute. That stays open until the next ends, as the commit may yet fail.
func completed(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	for ; call != nil && call.Tentative; call = open.Find(m.Key) {
		open.Drop(call)
	}
	if call == nil {
		return
	}
	for earlier := open.Oldest(); earlier != call && earlier.Ended != 0; earlier = open.Oldest() {
		open.End(earlier)
	}
	if call.State != (simple{}) {
		call.Ended, call.State = m.Time, nil
	}
}

func (d *decoder) failed(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	// Statements that were parsed and flushed earlier have succeeded, if that many have.
	succeeded := int(m.Detail)
	for call != nil && call.Tentative {
		names, _ := call.State.(parsed)
		if succeeded < max(len(names), 1) {
			break
		}
		succeeded -= max(len(names), 1)
		open.Drop(call)
		call = open.Find(m.Key)
	}
	if call == nil {
		// It is a later statement of a Query, or the commit after the last Execute.
		if call = open.Oldest(); call == nil || group(call.Key) != group(m.Key) {
			return
		}
	}
	d.unparse(call, succeeded)
	if code := errorCode(m.Data); code != "" {
		call.FailWith(code)
	}
	call.Failure, call.Ended = cmp.Or(call.Failure, attrs.Other), m.Time
}

// unparse forgets the statements of a call but for those that the server has accepted.
func (d *decoder) unparse(call *dialog.Call, accepted int) {
	if names, ok := call.State.(parsed); ok {
		for _, name := range names[min(accepted, len(names)):] {
			d.statements.named.Delete(name)
		}
		call.State = nil
	}
}

// ready ends the calls of a group.
func (d *decoder) ready(m *dialog.Message, open dialog.Calls) {
	failed := false
	for call := open.Oldest(); call != nil && int32(group(call.Key)-group(m.Key)) <= 0; call = open.Oldest() {
		if failed && call.Ended == 0 {
			if d.unparse(call, 0); !call.Tentative {
				call.Failure = skipped
			}
		}
		failed, call.Ended = failed || call.Failure != "", 0
		open.End(call)
	}
}

// errorCode returns the SQLSTATE among an error's fields, or "".
func errorCode(fields []byte) string {
	for field := range bytes.SplitSeq(fields, []byte{0}) {
		if len(field) == 6 && field[0] == 'C' && !bytes.ContainsFunc(field, func(r rune) bool { return (r < '0' || r > '9') && (r < 'A' || r > 'Z') }) {
			return string(field[1:])
		}
	}
	return ""
}
