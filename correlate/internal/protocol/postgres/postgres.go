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

// The types of two replies.
const (
	parseComplete = '1'
	bindComplete  = '2'
)

type decoder struct {
	sql.Session
	parser              *sql.Parser
	open                dialog.Calls
	statements, portals registry
	// parsed names the statements that have been parsed since the last call, and first is the first of them.
	parsed []string
	first  sql.Statement
	// bound is the statement of the latest Bind.
	bound sql.Statement
}

// The States of calls.
type (
	// simple is a Query, which lasts until the server is ready again.
	simple struct{}
	// login is the start of a connection.
	login struct{}
)

// steps is the State of a call that runs no statement, or that parses named statements or several.
type steps struct {
	// parsed names the statements, which exist only if the server gets that far. It has accepted so many.
	parsed   []string
	accepted int
	// preliminary is set if the call runs no statement. If a Flush has sent it, it ends with a reply of type endsAt.
	preliminary bool
	endsAt      byte
}

// preliminaries name the calls that run no statement, by the type of the message that they are for.
var preliminaries = map[uint32]string{'P': "PREPARE", 'B': "BIND", 'D': "DESCRIBE", 'C': "CLOSE"}

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 3, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	return &decoder{Session: sql.NewSession(conn, system), parser: dialog.Shared[sql.Parser](conn), open: conn.Open}
}

func (d *decoder) Size() int { return d.statements.size() + d.portals.size() + len(d.parsed)*maxName }

func (d *decoder) Note(m *dialog.Message) {
	if call := d.open.Oldest(); m.Type == 'p' && call != nil && call.State == (login{}) {
		call.Ended = 0 // The client has answered, and waits again.
	}
	d.read(m.Data)
	// Whether these succeed cannot be told any more.
	d.parsed = nil
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	var s sql.Statement
	d.Identify(m, call, m.Type == 0)
	switch m.Type {
	case 0:
		*d = decoder{Session: d.Session, parser: d.parser, open: d.open}
		d.Database = databaseOf(m.Data)
		s, call.State = sql.Named("CONNECT"), login{}
	case 'Q':
		s, call.State = d.read(m.Data), simple{}
	case 'E':
		if s = d.read(m.Data); len(d.parsed) > 1 || len(d.parsed) == 1 && d.parsed[0] != "" {
			call.State = &steps{}
		}
	default:
		s, call.State = d.preliminary(m)
	}
	s.Describe(call, b, system, d.Database)
	if taken, ok := call.State.(*steps); ok {
		call.Holds += len(d.parsed) * maxName
		taken.parsed, d.parsed = d.parsed, nil
	}
	d.parsed, d.bound = d.parsed[:0], sql.Statement{}
	return true
}

// preliminary describes a Sync or a Flush that runs no statement, or a FunctionCall.
func (d *decoder) preliminary(m *dialog.Message) (s sql.Statement, state *steps) {
	d.read(m.Data)
	name := cmp.Or(preliminaries[m.Detail], "SYNC")
	state = &steps{preliminary: true}
	switch {
	case m.Type == 'F':
		name = "FUNCTION"
	case m.Detail == 'P' && len(d.parsed) == 1:
		s = d.first
	case m.Detail == 'B':
		s = d.bound
	}
	if m.Type == 'H' {
		if state.endsAt = parseComplete; m.Detail == 'B' {
			state.endsAt = bindComplete
		}
	}
	s.Operation, s.Summary = name, name
	return s, state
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
		if s := d.prepare(name, rest); len(d.parsed) == 0 {
			d.first = s
		}
		d.parsed = append(d.parsed, string(name))
	case 'B':
		portal, rest, _ := cutName(body)
		var s sql.Statement
		if name, _, whole := cutName(rest); whole || len(name) == maxName {
			s = d.use(name)
		}
		d.portals.put(portal, s)
		d.bound = s
	case 'E':
		portal, _, _ := cutName(body)
		var bound bool
		if runs, bound = d.portals.get(portal); !bound {
			runs = d.Unseen("portal "+string(portal), false)
		}
	case 'C':
		if len(body) > 0 {
			if name, _, _ := cutName(body[1:]); body[0] == 'S' {
				d.Forget(d.statements.remove(string(name)))
			} else {
				d.portals.remove(string(name))
			}
		}
	}
	// SQL can give a name to another statement.
	if runs.Operation == "PREPARE" {
		d.statements.named = sql.Prepared[string]{}
	}
	return runs
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	switch m.Type {
	case 'Z':
		d.ready(m, open)
	case 'E':
		d.failed(m, open)
	case 'R':
		challenged(m, open)
	case parseComplete, bindComplete:
		stepped(m, open)
	default:
		completed(m, open)
	}
}

func group(key uint64) uint32 { return uint32(key >> 32) }

// challenged takes a request for authentication. A client may leave at that, as psql does to ask for the password,
// and its login has then not failed.
func challenged(m *dialog.Message, open dialog.Calls) {
	const accepted, saslFinal = 0, 12
	r := dialog.Reader{Data: m.Data}
	if call, method := open.Find(m.Key), r.Int32(); call != nil && call.State == (login{}) && method != accepted && method != saslFinal {
		call.Ended = m.Time
	}
}

// stepped takes the end of Parses or of a Bind, which may be all that a Flush has asked for.
func stepped(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call == nil {
		return
	}
	if s, ok := call.State.(*steps); ok {
		if m.Type == parseComplete {
			s.accepted += int(m.Detail)
		}
		if s.endsAt == m.Type && s.accepted >= len(s.parsed) {
			open.End(call)
		}
	}
}

// completed takes the end of an Execute. That stays open until the next ends, as the commit may yet fail.
func completed(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call == nil {
		return
	}
	for earlier := open.Oldest(); earlier != call && earlier.Ended != 0; earlier = open.Oldest() {
		open.End(earlier)
	}
	if s, _ := call.State.(*steps); call.State != (simple{}) && (s == nil || !s.preliminary) {
		call.Ended, call.State = m.Time, nil
	}
}

func (d *decoder) failed(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call != nil {
		if s, ok := call.State.(*steps); ok {
			s.accepted += int(m.Detail)
			if oldest := open.Oldest(); s.preliminary && len(s.parsed) > 0 && s.accepted >= len(s.parsed) && oldest.Ended != 0 {
				call.Ended, call = m.Time, nil
			}
		}
	}
	if call == nil {
		// It is a later statement of a Query, or the commit after the last Execute.
		if call = open.Oldest(); call == nil || group(call.Key) != group(m.Key) {
			return
		}
	}
	d.unparse(call)
	if code := errorCode(m.Data); code != "" {
		call.FailWith(code)
	}
	call.Failure, call.Ended = cmp.Or(call.Failure, attrs.Other), m.Time
}

// unparse forgets the statements of a call but for those that the server has accepted.
func (d *decoder) unparse(call *dialog.Call) {
	if s, ok := call.State.(*steps); ok {
		for _, name := range s.parsed[min(s.accepted, len(s.parsed)):] {
			d.Forget(d.statements.named.Delete(name))
		}
		call.State = nil
	}
}

// ready ends the calls of a group.
func (d *decoder) ready(m *dialog.Message, open dialog.Calls) {
	failed := false
	for call := open.Oldest(); call != nil && int32(group(call.Key)-group(m.Key)) <= 0; call = open.Oldest() {
		if failed && call.Ended == 0 {
			d.unparse(call)
			call.Failure = skipped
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
