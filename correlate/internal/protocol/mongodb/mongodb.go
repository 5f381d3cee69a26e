// Package mongodb decodes what bpf/protocols/mongodb.h reports. Of a command only its name, its database and its
// collection are exported.
package mongodb

import (
	"bytes"
	"cmp"
	"math"
	"regexp"
	"slices"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	system = "mongodb"
	// compressed is the Type of an OP_COMPRESSED.
	compressed = 1
	// moreToCome is the flag of a request that has no reply.
	moreToCome = 0x02
	// maxInflated bounds what is decompressed of one message.
	maxInflated = 64 << 10
)

var (
	commandName = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]{0,47}$`)
	// onCollections have a collection as their value. That of another command may be anything, such as a user.
	onCollections = []string{
		"find", "insert", "update", "delete", "aggregate", "count", "distinct", "findAndModify", "findandmodify", "killCursors", "mapReduce",
		"create", "drop", "createIndexes", "dropIndexes", "listIndexes", "collMod", "collStats",
	}
	codecs = [256]inflate.Codec{1: inflate.Snappy, 2: inflate.Zlib, 3: inflate.Zstandard}
)

type decoder struct{ *inflate.Inflater }

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 10, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder { return decoder{dialog.Shared[inflate.Inflater](conn)} }

func (decoder) Note(*dialog.Message) {}

func (decoder) Size() int { return 0 }

// body returns what there is of a message's elements, and its flags.
func (d decoder) body(m *dialog.Message) (elements, uint32) {
	const compressedHeader = 9
	if m.Type != compressed {
		return elements{m.Data, true}, m.Detail
	}
	if len(m.Data) < compressedHeader {
		return elements{}, 0
	}
	data := m.Data[compressedHeader:]
	if codec := m.Data[compressedHeader-1]; codec != 0 {
		data = d.Inflate(codecs[codec], data, maxInflated)
	}
	r := dialog.Reader{Data: data}
	flags := uint32(int32Of(r.Bytes(4)))
	for kind, size := r.Byte(), int32Of(r.Bytes(4)); kind != 0; kind, size = r.Byte(), int32Of(r.Bytes(4)) {
		r.Bytes(size - 4)
	}
	return elements{data: r.Data}, flags
}

func (d decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	var command string
	var collection, database []byte
	body, flags := d.body(m)
	for e := range body.all {
		switch {
		case command == "":
			if command = attrs.Other; commandName.Match(e.name) {
				command = string(e.name)
			}
			if slices.Contains(onCollections, command) {
				collection = e.text()
			}
		case string(e.name) == "$db":
			database = e.text()
		case string(e.name) == "collection" && command == "getMore":
			collection = e.text()
		}
	}
	s := call.Span
	s.Protocol, s.Name = span.Database, command
	if command == "" || command == attrs.Other {
		s.Name = system
	}
	b.Const(dialog.DBSystem, system)
	b.Const(dialog.DBOperation, cmp.Or(command, attrs.Other))
	if len(collection) > 0 {
		s.Name += " " + text.Valid(string(collection))
		b.Text(dialog.DBCollection, collection)
	}
	if len(database) > 0 {
		b.Text(dialog.DBNamespace, database)
	}
	call.AddServer(b)
	if call.Holds = len(s.Name); flags&moreToCome != 0 {
		call.Ended = m.Time
	}
	return true
}

func (d decoder) Reply(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	if call == nil {
		return
	}
	failed, code := false, 0
	body, _ := d.body(m)
	for e := range body.all {
		switch string(e.name) {
		case "ok":
			failed = failed || e.number() == 0
		case "code":
			code = cmp.Or(code, int(e.number()))
		case "writeErrors", "writeConcernError":
			_, rest, _ := bytes.Cut(e.value[:min(len(e.value), errorsKept)], []byte("\x10code\x00"))
			failed, code = true, cmp.Or(code, int32Of(rest))
		}
	}
	if failed && code > 0 && code < math.MaxInt32 {
		call.FailWith(strconv.Itoa(code))
	} else if failed {
		call.Failure = attrs.Other
	}
	open.End(call)
}
