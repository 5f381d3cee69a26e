package mysql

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

// sent returns what the framer keeps of a packet.
func sent(play, command byte, body string) step {
	data := append(binary.LittleEndian.AppendUint32(nil, uint32(1+len(body))), command)
	return step{Play: play, Message: dialog.Message{Data: append(data, body[:min(len(body), 4096)]...)}}
}

func logIn(capabilities uint32, rest string) step {
	fixed := append(binary.LittleEndian.AppendUint32(make([]byte, headerLen), capabilities), make([]byte, 28)...)
	return step{Play: 'q', Message: dialog.Message{Type: login, Data: append(fixed, rest...)}}
}

func reply(kind uint8, detail uint32) step {
	return step{Message: dialog.Message{Type: kind, Detail: detail}}
}
func ask(text string) step { return sent('q', query, text) }

const (
	seven  = "\x07\x00\x00\x00"
	withDB = clientConnectsWithDB | clientSecure
)

var (
	ok      = reply(done, 0)
	greeted = step{Message: dialog.Message{Type: greeting, Data: []byte("\x0a5.5.5-10.11.6-MariaDB\x00")}}
)

var cases = dialogtest.Cases{
	{"a query", []step{greeted, logIn(withDB, "u\x00\x03a\x00bshop\x00"), ok, ask("SELECT * FROM `t` WHERE a = \"x\""), ok}, []want{{"name": "CONNECT", "error.type": ""}, {
		"name": "SELECT t", dialog.DBSystem: "mariadb", dialog.DBNamespace: "shop", dialog.DBOperation: "SELECT", dialog.DBCollection: "t",
		dialog.DBText: "SELECT * FROM `t` WHERE a = ?", "server.port": "2000", "error.type": "",
	}}},
	{"a long proof", []step{logIn(withDB|clientEncodesAuthSize, "u\x00\xfc\x00\x01"+strings.Repeat("p", 256)+"shop\x00"), reply(failed, 1045)}, []want{
		{"name": "CONNECT", dialog.DBSystem: "mysql", dialog.DBNamespace: "shop", dialog.DBStatusCode: "1045", "error.type": "1045"},
	}},
	{"no database", []step{logIn(clientSecure, "u\x00\x01pplugin\x00"), ok, sent('q', 0x0e, ""), ok}, []want{{"name": "CONNECT"}, {"name": "PING", dialog.DBNamespace: ""}}},
	{"changes of database", []step{
		ask("USE `a`"), ok, ask("use b"), reply(failed, 1049), sent('q', initDB, "c"), ok, ask("DO 1"), ok, sent('q', changeUser, ""), ok, ask("DO 1"), ok,
	}, []want{{dialog.DBCollection: ""}, {dialog.DBNamespace: "a"}, {dialog.DBNamespace: "a"}, {dialog.DBNamespace: "c"}, {"name": "CHANGE_USER"}, {dialog.DBNamespace: ""}}},
	{"prepared, run and closed", []step{
		sent('q', prepare, "DELETE FROM t"), reply(prepared, 7), sent('q', execute, seven), ok, sent('q', 0x1c, seven), ok,
		sent('n', closeStatement, seven), sent('q', execute, seven), reply(failed, 1243),
	}, []want{{"name": "PREPARE", dialog.DBText: "DELETE FROM t", "error.type": ""}, {"name": "DELETE t"}, {"name": "FETCH"}, {"name": "mysql", dialog.DBText: "", "error.type": "1243"}}},
	{"a reset", []step{sent('q', prepare, "DO 1"), reply(prepared, 7), sent('q', resetConnection, ""), ok, sent('q', execute, seven), ok}, []want{
		{"name": "PREPARE"}, {"name": "RESET_CONNECTION"}, {dialog.DBText: ""},
	}},
	{"run before it has an ID", []step{sent('q', prepare, "DO 1"), sent('q', bulkExecute, "\xff\xff\xff\xff"), reply(prepared, 7), ok}, []want{
		{"name": "PREPARE"}, {"name": "DO", dialog.DBText: "DO ?"},
	}},
	{"a failed prepare", []step{sent('q', prepare, "DO x"), reply(failed, 1054)}, []want{{"name": "PREPARE", dialog.DBText: "DO x", "error.type": "1054"}}},
	{"attributes", []step{ask("\x00\x01DO 1"), ok, ask("\x01\x01\x00\x01\xfe\x00\x01k\x06secretDO 1"), ok}, []want{{dialog.DBText: "DO ?"}, {dialog.DBText: ""}}},
	{"backslashes", []step{ask(`DO 'a\', b`), reply(done, noBackslashEscapes), ask(`DO 'a\', b`), ok, ask(`DO 'a\', b', c`), ok}, []want{
		{dialog.DBText: "DO ?…"}, {dialog.DBText: "DO ?, b"}, {dialog.DBText: "DO ?, c"},
	}},
	{"a long query", []step{ask("DO '" + strings.Repeat("x", 9000) + "'"), ok}, []want{{dialog.DBText: "DO ?…"}}},
}

func TestDialogues(t *testing.T) { cases.Run(t, New) }
func FuzzDecoder(f *testing.F)   { cases.Fuzz(f, New) }
