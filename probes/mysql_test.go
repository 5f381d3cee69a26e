package probes

import (
	"encoding/binary"
	"strings"
	"testing"
)

const (
	mysqlFull  = 1<<24 - 1
	mysqlDecoy = "\x05\x00\x00\x01\xfe\x00\x00\x02\x00"
	mysqlOK    = "\x00\x00\x00\x02\x00\x00\x00"
	mysqlError = "\xff\x26\x04#23000" + secret
)

// packets numbers payloads from first on, and divides those that are too long for one packet.
func packets(first byte, payloads ...string) string {
	var out []byte
	for _, payload := range payloads {
		for n := mysqlFull; n == mysqlFull; payload, first = payload[n:], first+1 {
			n = min(len(payload), mysqlFull)
			out = append(binary.LittleEndian.AppendUint32(out, uint32(first)<<24|uint32(n)), payload[:n]...)
		}
	}
	return string(out)
}

// mysqlServer makes replies in one of their two forms.
type mysqlServer struct {
	*dialogue
	// modern is set if the two ends have agreed to do without EOF packets.
	modern bool
}

func (m mysqlServer) definitions(n int) (payloads []string) {
	for range n {
		payloads = append(payloads, "\x03def"+m.filler(mysqlDecoy))
	}
	if n > 0 && !m.modern {
		payloads = append(payloads, "\xfe\x00\x00\x02\x00")
	}
	return payloads
}

// results returns the reply to a query, and notes in want whether it fails.
func (m mysqlServer) results(want described) (payloads []string) {
	for more := true; more; {
		status := "\x02\x00"
		if more = m.oneIn(4); more {
			status = "\x0a\x00"
		}
		end := "\x00\xfc\x00\x01\xfe12345678" + status + "\x00\x00"
		if !m.oneIn(3) {
			columns := 1 + m.r.IntN(3)
			payloads = append(append(payloads, string(rune(columns))), m.definitions(columns)...)
			for range m.r.IntN(4) {
				payloads = append(payloads, pick(m.r, "\x00", "\xfb", "\x09")+m.filler(mysqlDecoy))
			}
			if end = "\xfe\x00\x00" + status; m.modern {
				end += "\x00\x00"
			}
		}
		if m.oneIn(6) {
			want["error.type"] = "1062"
			return append(payloads, mysqlError)
		}
		payloads = append(payloads, end)
	}
	return payloads
}

func (m mysqlServer) call() {
	text, want := m.statement()
	switch m.r.IntN(5) {
	case 0:
		m.say(client, packets(0, "\x03LOAD DATA LOCAL INFILE 'f' INTO TABLE t"))
		m.say(server, packets(1, "\xfbf"))
		m.say(client, packets(2, "\x03"+m.filler(mysqlDecoy), ""))
		m.say(server, packets(4, "\xff\xff\xffprogress", mysqlOK))
		want["name"] = "LOAD"
	case 1, 2:
		const id = "\x07\x00\x00\x00"
		m.say(client, packets(0, "\x16"+text))
		m.expect(described{"name": "PREPARE", "error.type": ""})
		described := append(m.definitions(2), m.definitions(1)...)
		m.say(server, packets(1, append([]string{"\x00" + id + "\x01\x00\x02\x00\x00\x00\x00"}, described...)...))
		m.say(client, packets(0, "\x18"+id+m.filler(mysqlDecoy))+packets(0, "\x17"+id+"\x00\x01\x00\x00\x00"+m.filler(mysqlDecoy)))
		m.say(server, packets(1, m.results(want)...))
		m.say(client, packets(0, "\x19"+id))
	default:
		// A command whose reply has another form goes first, in the same burst.
		m.expect(described{"name": "STATISTICS"})
		m.say(client, packets(0, "\x09")+packets(0, "\x03"+text))
		m.say(server, packets(1, "Uptime: 1")+packets(1, m.results(want)...))
	}
	m.expect(want)
}

func (d *dialogue) mysqlLogin() {
	d.say(server, packets(0, "\x0a11.4.2-MariaDB\x00"+strings.Repeat("s", 60)))
	d.say(client, packets(1, "\x08\x82\x00\x00"+strings.Repeat("\x00", 28)+"u\x00\x06"+secret+"shop\x00"))
	if d.oneIn(2) {
		d.say(server, packets(2, "\xfemysql_clear_password\x00"))
		d.say(client, packets(3, "\x03"+secret))
	}
	d.say(server, packets(4, mysqlOK))
	d.expect(described{"name": "CONNECT", "error.type": ""})
}

func (d *dialogue) mysql() {
	system, database := "mariadb", "shop"
	if d.Unix && d.oneIn(2) {
		// The connection is older than the agent.
		system, database = "mysql", ""
		d.say(client, packets(0, "\x0e"))
		d.say(server, packets(1, mysqlOK))
		d.expect(described{"name": "PING"})
	} else {
		d.mysqlLogin()
	}
	m := mysqlServer{d, d.oneIn(2)}
	for range 1 + d.r.IntN(5) {
		m.call()
	}
	d.say(client, packets(0, "\x01"))
	for _, want := range d.spans[client] {
		want["db.system.name"], want["db.namespace"] = system, database
	}
}

func TestMySQLDialogues(t *testing.T) { testDialogues(t, (*dialogue).mysql) }
func FuzzMySQL(f *testing.F)          { fuzzDialogues(f, (*dialogue).mysql) }
