package postgres

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
)

type (
	step = dialogtest.Step
	want = dialogtest.Span
)

// sent returns what the framer keeps of messages, each given as its type and body, that end at an index of group 0.
func sent(play byte, index uint64, messages ...string) step {
	s := step{Play: play, Message: dialog.Message{Key: index}}
	for _, m := range messages {
		if s.Type = m[0]; s.Detail != 'P' && strings.IndexByte("PBC", m[0]) >= 0 {
			s.Detail = uint32(m[0])
		}
		s.Data = binary.BigEndian.AppendUint32(append(s.Data, m[0]), uint32(len(m)+3))
		s.Data = append(s.Data, m[1:min(len(m), 1+textKept)]...)
	}
	return s
}

func startup(parameters string) step {
	return step{Play: 'q', Message: dialog.Message{Data: []byte(parameters)}}
}

func query(text string) step          { return sent('q', 0, "Q"+text+"\x00") }
func parse(name, text string) string  { return "P" + name + "\x00" + text + "\x00\x00\x00" }
func bind(portal, name string) string { return "B" + portal + "\x00" + name + "\x00\x00\x00secret" }
func complete(index uint64) step      { return step{Message: dialog.Message{Type: 'C', Key: index}} }

// run executes a named statement, after other messages.
func run(index uint64, name string, before ...string) step {
	bound := bind("", name)
	return sent('q', index, append(before, bound, "E\x00")...)
}

// fail is an error that comes after the server has accepted some Parses.
func fail(index uint64, accepted uint32, code string) step {
	return step{Message: dialog.Message{Type: 'E', Key: index, Detail: accepted, Data: []byte("SERROR\x00C" + code + "\x00Msecret")}}
}

// accept is the reply to a flushed Parse, or to a Bind.
func accept(kind byte) step { return step{Message: dialog.Message{Type: kind, Detail: 1}} }

var ready = step{Message: dialog.Message{Type: 'Z'}}

var cases = dialogtest.Cases{
	{"a query", []step{startup("user\x00u\x00database\x00shop\x00\x00"), ready, query("SELECT * FROM t WHERE a = 'x'"), complete(0), ready}, []want{{"name": "CONNECT", "error.type": ""}, {
		"name": "SELECT t", dialog.DBSystem: "postgresql", dialog.DBNamespace: "shop", dialog.DBOperation: "SELECT", dialog.DBCollection: "t",
		dialog.DBSummary: "SELECT t", dialog.DBText: "SELECT * FROM t WHERE a = ?", "server.port": "2000", "error.type": "",
	}}},
	{"a refused login", []step{startup("user\x00u\x00\x00"), fail(0, 0, "28P01"), ready}, []want{
		{"name": "CONNECT", dialog.DBNamespace: "u", dialog.DBStatusCode: "28P01"},
	}},
	{"parameters that are cut", []step{startup("user\x00u\x00datab"), ready, query(""), ready}, []want{{"name": "CONNECT"}, {"name": "postgresql", dialog.DBNamespace: ""}}},
	{"a long query", []step{query("SELECT '" + strings.Repeat("x", 2*textKept) + "'"), ready}, []want{{dialog.DBText: "SELECT ?…"}}},
	{"a later statement fails", []step{query("BEGIN; SELECT 1/0"), complete(0), fail(1, 0, "22012"), ready}, []want{{"name": "BATCH", "error.type": "22012"}}},
	{"a code that is none", []step{query("END"), fail(0, 0, "oops!"), ready}, []want{{dialog.DBStatusCode: "", "error.type": "_OTHER"}}},
	{"a procedure", []step{run(0, "", parse("", "CALL p($1)")), complete(0), ready}, []want{{dialog.DBProcedure: "p", dialog.DBCollection: ""}}},
	{"prepared, run and closed", []step{
		sent('q', 0, parse("s", "DELETE FROM t"), "S"), ready, run(0, "s"), complete(0), ready,
		sent('n', 0, "CSs\x00"), run(0, "s"), fail(0, 0, "26000"), ready,
	}, []want{{"name": "PREPARE", dialog.DBText: "DELETE FROM t", "error.type": ""}, {"name": "DELETE t"}, {dialog.DBText: "", "error.type": "26000"}}},
	{"prepared before the agent", []step{run(0, "old"), complete(0), ready}, []want{{"name": "postgresql", dialog.DBText: "", dialog.DBOperation: ""}}},
	{"a failed prepare", []step{sent('q', 0, parse("s", "TABLE t"), "S"), fail(0, 0, "42P01"), ready, run(0, "s"), ready}, []want{
		{"name": "PREPARE", dialog.DBText: "TABLE t", "error.type": "42P01"}, {dialog.DBText: ""},
	}},
	{"one of several prepares fails", []step{
		sent('q', 0, parse("a", "TABLE a"), parse("b", "TABLE b"), "S"), fail(0, 1, "42P01"), ready, run(0, "a"), ready, run(0, "b"), ready,
	}, []want{{"name": "PREPARE", dialog.DBText: ""}, {"name": "TABLE a"}, {dialog.DBText: ""}}},
	{"flushed, and then failed", []step{sent('q', 0, parse("s", "TABLE t"), "H"), accept(parseComplete), run(0, "s"), fail(0, 0, "22012"), ready}, []want{
		{"name": "PREPARE", "error.type": ""}, {"name": "TABLE t", "error.type": "22012"},
	}},
	{"a flushed prepare ends at its last reply", []step{sent('q', 0, parse("a", "TABLE a"), parse("b", "TABLE b"), "H"), accept(parseComplete), accept(parseComplete)}, []want{
		{"name": "PREPARE"},
	}},
	{"a flushed prepare fails", []step{sent('q', 0, parse("s", "TABLE t"), "H"), run(0, "s"), fail(0, 0, "55P03"), ready}, []want{
		{"name": "PREPARE", "error.type": "55P03"}, {"error.type": skipped},
	}},
	{"a portal is bound alone", []step{sent('n', 0, parse("s", "TABLE t")), sent('q', 0, bind("c", "s"), "H"), accept(bindComplete)}, []want{
		{"name": "BIND", dialog.DBText: "TABLE t"},
	}},
	{"other waits", []step{sent('q', 0, "CSs\x00", "S"), ready, sent('q', 0, "S"), ready, sent('q', 0, "F"), fail(0, 0, "42883"), ready}, []want{
		{"name": "CLOSE"}, {"name": "SYNC"}, {"name": "FUNCTION", "error.type": "42883"},
	}},
	{"the commit fails after a prepare", []step{run(0, "a"), sent('q', 1, parse("s", "TABLE t"), "S"), complete(0), fail(1, 1, "40001"), ready}, []want{
		{"error.type": "40001"}, {"name": "PREPARE", "error.type": ""},
	}},
	{"a pipeline fails midway", []step{
		run(0, "", parse("", "TABLE a")), run(1, "", parse("", "TABLE b")), run(2, "", parse("", "TABLE c")), complete(0), fail(1, 1, "23505"), ready,
	}, []want{{"name": "TABLE a", "error.type": ""}, {"error.type": "23505"}, {"error.type": skipped, dialog.DBStatusCode: ""}}},
	{"the commit fails", []step{run(0, "a"), run(1, "b"), complete(0), complete(1), fail(2, 0, "40001"), ready}, []want{
		{"error.type": ""}, {"error.type": "40001"},
	}},
	{"a query follows with no Sync", []step{run(0, "a"), sent('q', 1, "QBEGIN; END\x00"), complete(0), complete(1), fail(2, 0, "40001"), ready}, []want{
		{"error.type": ""}, {"name": "BATCH", "error.type": "40001"},
	}},
	{"a cursor", []step{
		sent('q', 0, parse("", "TABLE t"), bind("c", ""), "Ec\x00"), complete(0), ready,
		run(0, "", parse("", "TABLE other")), sent('q', 1, "Ec\x00"), complete(0), complete(1), ready,
	}, []want{{"name": "TABLE t"}, {"name": "TABLE other"}, {"name": "TABLE t"}}},
	{"SQL reuses a name", []step{sent('q', 0, parse("s", "TABLE t"), "S"), ready, query("PREPARE s AS TABLE u"), ready, run(0, "s"), ready}, []want{
		{"name": "PREPARE"}, {"name": "PREPARE"}, {dialog.DBText: ""},
	}},
	{"a call ends twice", []step{run(0, "a"), fail(0, 0, "57014"), complete(0), ready}, []want{{"error.type": "57014"}}},
}

func TestDialogues(t *testing.T) { cases.Run(t, New) }
func FuzzDecoder(f *testing.F)   { cases.Fuzz(f, New) }
