// Package mysql decodes what bpf/protocols/mysql.h reports.
package mysql

import (
	"bytes"
	"encoding/binary"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/sql"
)

// The framer's types of messages.
const (
	plain = iota
	login
	greeting
	done
	failed
	prepared
)

// The commands.
const (
	initDB          = 0x02
	query           = 0x03
	changeUser      = 0x11
	prepare         = 0x16
	execute         = 0x17
	closeStatement  = 0x19
	resetConnection = 0x1f
	bulkExecute     = 0xfa
)

// operations name the commands that hold no statement.
var operations = map[byte]string{
	0x04: "FIELD_LIST", 0x07: "REFRESH", 0x08: "SHUTDOWN", 0x09: "STATISTICS", 0x0a: "PROCESS_INFO", 0x0c: "KILL", 0x0d: "DEBUG",
	0x0e: "PING", changeUser: "CHANGE_USER", 0x1a: "RESET_STATEMENT", 0x1b: "SET_OPTION", 0x1c: "FETCH", resetConnection: "RESET_CONNECTION",
}

const (
	headerLen = 4
	// lastPrepared is MariaDB's ID for the statement that was prepared last.
	lastPrepared = 0xffffffff

	clientConnectsWithDB  = 0x08
	clientSecure          = 0x8000
	clientEncodesAuthSize = 0x200000
	noBackslashEscapes    = 0x200
)

type decoder struct {
	sql.Session
	parser     *sql.Parser
	dialect    sql.Dialect
	statements sql.Prepared[uint32]
	last       sql.Statement
	// countsUp is set if the server is known not to give a closed statement's ID to another.
	countsUp bool
}

// use is the State of a call that changes the database if it succeeds. That of a prepare is its statement.
type use string

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 4, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	return &decoder{Session: sql.NewSession(conn, "mysql"), parser: dialog.Shared[sql.Parser](conn), dialect: sql.Dialect{MySQL: true}}
}

func (d *decoder) Size() int { return d.statements.Size() + len(d.last.Text) }

// split returns a packet's command and what follows it, and whether there was more.
func split(packet []byte) (command byte, body []byte, cut bool) {
	if len(packet) <= headerLen {
		return 0, nil, true
	}
	declared := int(binary.LittleEndian.Uint32(packet) & 0xffffff)
	return packet[headerLen], packet[headerLen+1:], declared > len(packet)-headerLen
}

func (d *decoder) Note(m *dialog.Message) {
	if command, body, _ := split(m.Data); command == closeStatement && len(body) >= 4 {
		d.Forget(d.statements.Delete(binary.LittleEndian.Uint32(body)))
	}
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	var s sql.Statement
	// Only then has a session been kept.
	d.countsUp = d.Identify(m, call, m.Type == login) || d.countsUp
	switch command, body, cut := split(m.Data); {
	case m.Type == login:
		s, d.Database = sql.Named("CONNECT"), databaseOf(m.Data)
	case command == query:
		if s = d.query(body, cut); s.Operation == "USE" {
			call.State = use(s.Target)
		}
	case command == prepare:
		s = d.parser.Parse(body, cut, d.dialect)
		call.State, d.last = s, s
		s.Operation, s.Summary = "PREPARE", "PREPARE"
	case (command == execute || command == bulkExecute) && len(body) >= 4:
		s = d.statement(binary.LittleEndian.Uint32(body))
	case command == initDB:
		s, call.State = sql.Named("USE"), use(sql.Name(body))
	case command == changeUser:
		d.Database = ""
		fallthrough
	case command == resetConnection:
		d.statements, d.dialect.Backslash = sql.Prepared[uint32]{}, sql.BackslashUnknown
		fallthrough
	default:
		s = sql.Named(operations[command])
	}
	s.Describe(call, b, d.System, d.Database)
	return true
}

// query reads a text that may follow a list of attributes. That starts with their number and a 1.
func (d *decoder) query(body []byte, cut bool) sql.Statement {
	if len(body) >= 2 && (body[1] == 1 || body[0] == 0xfc) {
		if body[0] != 0 {
			return sql.Statement{}
		}
		body = body[2:]
	}
	return d.parser.Parse(body, cut, d.dialect)
}

// databaseOf reads a login, in which the database follows the user and the proof of the password.
func databaseOf(packet []byte) string {
	const fixed = headerLen + 32
	if len(packet) < fixed {
		return ""
	}
	capabilities := binary.LittleEndian.Uint32(packet[headerLen:])
	_, rest, _ := bytes.Cut(packet[fixed:], []byte{0})
	if capabilities&clientConnectsWithDB == 0 || capabilities&(clientSecure|clientEncodesAuthSize) == 0 || len(rest) < 3 {
		return ""
	}
	proof := 1 + int(rest[0])
	if capabilities&clientEncodesAuthSize != 0 && rest[0] >= 0xfb {
		if rest[0] != 0xfc {
			return ""
		}
		proof = 3 + int(binary.LittleEndian.Uint16(rest[1:]))
	}
	if name, _, whole := bytes.Cut(rest[min(proof, len(rest)):], []byte{0}); whole {
		return sql.Name(name)
	}
	return ""
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	switch {
	case m.Type == greeting:
		if bytes.Contains(m.Data, []byte("MariaDB")) {
			d.System = "mariadb"
		}
		d.countsUp = countsUp(m.Data)
		return
	case m.Type == done && m.Detail&noBackslashEscapes != 0:
		d.dialect.Backslash = sql.BackslashIsPlain
	case m.Type == done:
		d.dialect.Backslash = sql.BackslashEscapes
	}
	call := open.Find(m.Key)
	if call == nil {
		return
	}
	if s, ok := call.State.(sql.Statement); ok && m.Type == prepared {
		s.Key = d.key(m.Detail)
		d.statements.Put(m.Detail, s)
		d.Keep(&s, false)
	}
	if m.Type == failed {
		call.FailWith(strconv.Itoa(int(m.Detail)))
	} else if database, ok := call.State.(use); ok {
		d.Database = string(database)
	}
	open.End(call)
}
