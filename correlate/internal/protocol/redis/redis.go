// Package redis decodes what bpf/protocols/redis.h reports. Of a command only the name is exported: a key can be
// as secret as a value.
package redis

import (
	"bytes"
	"cmp"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/span"
)

const (
	system = "redis"
	// wordKept is how much the framer keeps of an argument with its line end.
	wordKept = 32
	// maxShown is how many arguments the text has a mark for.
	maxShown = 32
)

type decoder struct {
	// database is the selected one's number, if that is known.
	database string
}

// selection is the State of a call that changes the database if it succeeds.
type selection struct{ from, to string }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 1, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	d := new(decoder)
	if conn.Fresh {
		d.database = "0"
	}
	return d
}

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	first, second, count := words(m)
	name := commandName(first)
	if sub := subcommand(name, second); sub != "" {
		name, count = sub, count-1
	}
	call.Span.Protocol, call.Span.Name = span.Database, cmp.Or(name, system)
	b.Const(dialog.DBSystem, system)
	b.Const(dialog.DBOperation, cmp.Or(name, attrs.Other))
	if d.database != "" {
		b.Const(dialog.DBNamespace, d.database)
	}
	if name != "" {
		b.Open(dialog.DBText)
		b.WriteConst(name)
		for range min(count, maxShown) {
			b.WriteConst(" ?")
		}
		if count > maxShown {
			b.WriteConst(attrs.Ellipsis)
		}
		b.Close()
	}
	call.AddServer(b)

	// Commands that are sent before the answer comes may run in either database.
	switch name {
	case "SELECT":
		if n, err := strconv.ParseUint(string(second), 10, 16); err == nil {
			call.State = selection{d.database, strconv.FormatUint(n, 10)}
			d.database = ""
		}
	case "RESET":
		call.State, d.database = selection{d.database, "0"}, ""
	}
	return true
}

// words returns a command's name and first argument, either of which is nil unless whole, and how many arguments
// it has.
func words(m *dialog.Message) (name, argument []byte, count int) {
	if !bytes.HasPrefix(m.Data, []byte("$")) {
		inline := bytes.Fields(m.Data)
		count = len(inline) - 1
		inline = append(inline, nil, nil)
		return inline[0], inline[1], count
	}
	name, rest := bulk(m.Data)
	argument, _ = bulk(rest)
	return name, argument, int(m.Detail)
}

func bulk(data []byte) (word, rest []byte) {
	line, rest, ok := bytes.Cut(data, []byte("\r\n"))
	if !ok || len(line) == 0 {
		return nil, nil
	}
	n, err := strconv.Atoi(string(line[1:]))
	if err != nil || n < 0 || n > wordKept-2 || n+2 > len(rest) {
		return nil, nil
	}
	return rest[:n], rest[n+2:]
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call == nil {
		return
	}
	// An error among other results fails only a transaction.
	if inner := m.Detail != 0; len(m.Data) > 0 && (!inner || call.Span.Name == "EXEC") {
		if code := errorCode(bytes.TrimPrefix(m.Data, []byte("-"))); code != "" {
			call.FailWith(code)
		} else {
			call.Failure = attrs.Other
		}
	}
	if change, ok := call.State.(selection); ok {
		if d.database = change.to; call.Failure != "" {
			d.database = change.from
		}
	}
	open.End(call)
}
