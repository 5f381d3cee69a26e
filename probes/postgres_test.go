package probes

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
)

// pg returns a message. Its type is the first byte of text.
func pg(text string) string {
	return string(binary.BigEndian.AppendUint32([]byte{text[0]}, uint32(len(text)+3))) + text[1:]
}

var (
	pgDecoy = pg("QSELECT 1\x00") + pg("ZI")
	pgReady = pg("ZI")
	pgSync  = pg("S")
)

func pgError(code string) string {
	return pg("ESERROR\x00VERROR\x00C" + code + "\x00M" + secret + "\x00\x00")
}

func (d *dialogue) pgRows() string {
	rows := pg("T" + d.filler(pgDecoy))
	for range d.r.IntN(4) {
		rows += pg(pick(d.r, "D", "D", "D", "N", "A", "S") + d.filler(pgDecoy))
	}
	return rows
}

// statement returns a query with a literal of any size, and what its span must have.
func (d *dialogue) statement() (string, described) {
	table := fmt.Sprint("t", d.r.IntN(100))
	return "SELECT a FROM " + table + " WHERE b = '" + d.filler(" ") + "'", described{"name": "SELECT " + table, "error.type": ""}
}

func (d *dialogue) pgQuery() (request, reply string) {
	text, want := d.statement()
	end := pg("CSELECT 1\x00")
	if d.oneIn(4) {
		end, want["error.type"] = pgError("57014"), "57014"
	}
	d.expect(want)
	return pg("Q" + text + "\x00"), d.pgRows() + end + pgReady
}

// pgGroup returns Executes up to a Sync, of which one may fail.
func (d *dialogue) pgGroup() (request, reply string) {
	failed := false
	for range pick(d.r, 1, 1, 3, 20) {
		text, want := d.statement()
		name := pick(d.r, "", "s1", strings.Repeat("n", 70))
		request += pg("P"+name+"\x00"+text+"\x00\x00\x00") + pg("B\x00"+name+"\x00"+d.filler(pgDecoy)) + pg("DP\x00") + pg("E\x00\x00\x00\x00\x00")
		switch {
		case failed:
			want["error.type"] = "pipeline_aborted"
		case d.oneIn(8):
			failed, want["error.type"] = true, "23505"
			reply += pick(d.r, "", pg("1"), pg("1")+pg("2")+d.pgRows()) + pgError("23505")
		default:
			reply += pg("1") + pg("2") + d.pgRows() + pg(pick(d.r, "CSELECT 1\x00", "s"))
		}
		d.expect(want)
	}
	return request + pgSync, reply + pgReady
}

// pgCopy has the Sync that libpq sends too soon.
func (d *dialogue) pgCopy() {
	d.say(client, pg("P\x00COPY t FROM stdin\x00\x00\x00")+pg("B\x00\x00\x00\x00")+pg("E\x00\x00\x00\x00\x00")+pgSync)
	d.say(server, pg("1")+pg("2")+pg("G\x00\x00\x00"))
	d.say(client, pg("d"+d.filler(pgDecoy))+pg("c")+pgSync)
	d.say(server, pgError("22P02")+pgReady)
	d.expect(described{"name": "COPY t", "error.type": "22P02"})
}

// pgPrepare takes each step of a statement in a round of its own, which a Sync ends or a Flush.
func (d *dialogue) pgPrepare() {
	text, want := d.statement()
	end, ready := pgSync, pgReady
	if d.oneIn(2) {
		end, ready = pg("H"), ""
	}
	for _, round := range [][3]string{
		{"PREPARE", pg("Pp\x00"+text+"\x00\x00\x00") + pg("DSp\x00") + end, pg("1") + pg("t\x00\x00") + pg("n") + ready},
		{"BIND", pg("Bc\x00p\x00\x00\x00") + end, pg("2") + ready},
		{want["name"], pg("Ec\x00\x00\x00\x00\x00") + pgSync, d.pgRows() + pg("CSELECT 1\x00") + pgReady},
		{"DESCRIBE", pg("DSp\x00") + pgSync, pg("n") + pgReady},
		{"CLOSE", pg("CSp\x00") + pgSync, pg("3") + pgReady},
	} {
		d.say(client, round[1])
		d.say(server, round[2])
		d.expect(described{"name": round[0], "error.type": ""})
	}
}

func TestALoginFailsOnlyIfTheClientWasWaiting(t *testing.T) {
	startup, challenge := pg("-\x00\x03\x00\x00user\x00u\x00\x00")[1:], pg("R\x00\x00\x00\x03")
	for _, c := range []struct {
		bursts []string
		want   string
	}{
		{[]string{startup}, "CONNECT connection_closed"},
		{[]string{startup, challenge}, "CONNECT"},
		{[]string{startup, challenge, pg("p" + secret + "\x00")}, "CONNECT connection_closed"},
	} {
		if spans, lost := playWhole(t, c.bursts); summary(spans[client]) != c.want || lost != 0 {
			t.Errorf("%q gave %q, and %d losses", c.bursts, spans, lost)
		}
	}
}

func (d *dialogue) postgres() {
	database := "shop"
	if d.Unix && d.oneIn(2) {
		// The connection is older than the agent.
		database = ""
		d.say(client, pgSync)
		d.say(server, pgReady)
		d.expect(described{"name": "SYNC"})
	} else {
		if d.oneIn(2) {
			d.say(client, "\x00\x00\x00\x08\x04\xd2\x16\x2f")
			d.say(server, "N")
		}
		d.say(client, pg("-\x00\x03\x00\x00user\x00u\x00database\x00shop\x00options\x00" + secret + "\x00\x00")[1:])
		d.say(server, pg("R\x00\x00\x00\x03"))
		d.say(client, pg("p"+secret+"\x00"))
		d.say(server, pg("R\x00\x00\x00\x00")+pg("K12345678")+pgReady)
		d.expect(described{"name": "CONNECT", "error.type": ""})
	}
	for range 1 + d.r.IntN(3) {
		if d.oneIn(5) {
			d.pgCopy()
		}
		if d.oneIn(3) {
			d.pgPrepare()
		}
		var replies string
		for range pick(d.r, 1, 1, 3) {
			request, reply := pick(d.r, d.pgQuery, d.pgGroup)()
			d.say(client, request)
			replies += reply
		}
		d.say(server, replies)
	}
	d.say(client, pg("X"))
	for _, want := range d.spans[client] {
		want["db.namespace"] = database
	}
}

func TestPostgresDialogues(t *testing.T) { testDialogues(t, (*dialogue).postgres) }
func FuzzPostgres(f *testing.F)          { fuzzDialogues(f, (*dialogue).postgres) }
