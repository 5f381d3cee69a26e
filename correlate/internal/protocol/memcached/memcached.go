// Package memcached decodes what bpf/protocols/memcached.h reports, which has neither keys nor values.
package memcached

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const system = "memcached"

// Bits of a message's Type.
const (
	isBinary = 1 << iota
	isQuiet
	noReply
)

const headerSize = 24

var (
	commands = []string{
		"get", "gets", "gat", "gats", "set", "add", "replace", "append", "prepend", "cas", "delete", "incr", "decr", "touch", "flush_all",
		"stats", "version", "verbosity", "quit", "mg", "ms", "md", "ma", "me", "mn",
	}
	// opcodes have the names that the text protocol gives them. The second row is that of the quiet ones.
	opcodes = [256]string{
		"get", "set", "add", "replace", "delete", "incr", "decr", "quit", "flush_all", "get", "noop", "version", "get", "get", "append", "prepend", "stats",
		"set", "add", "replace", "delete", "incr", "decr", "quit", "flush_all", "append", "prepend",
		"verbosity", "touch", "gat", "gat", 0x20: "sasl_list_mechs", "sasl_auth", "sasl_step", "gat", "gat",
	}
	failures = []string{"ERROR", "CLIENT_ERROR", "SERVER_ERROR"}
	// outcomes are no failures: a miss, a conflict, a condition that does not hold, and a login that goes on.
	outcomes = []uint16{0, 1, 2, 5, 0x21}
)

// quiet is the State of a call that has a reply only if something is to be said. It is its opaque number, in binary.
type quiet uint32

type decoder struct{}

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 11, New: New}

// New returns the decoder of a connection.
func New(dialog.Conn) dialog.Decoder { return decoder{} }

func (decoder) Note(*dialog.Message) {}

func (decoder) Size() int { return 0 }

// known returns the word that data is, or "".
func known(words []string, data []byte) string {
	data = bytes.TrimSpace(data)
	if i := slices.IndexFunc(words, func(word string) bool { return word == string(data) }); i >= 0 {
		return words[i]
	}
	return ""
}

func (decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	name, opaque := known(commands, m.Data), uint32(0)
	if m.Type&isBinary != 0 {
		if len(m.Data) < headerSize {
			return false
		}
		name, opaque = opcodes[m.Data[1]], binary.BigEndian.Uint32(m.Data[12:])
	}
	call.Span.Protocol, call.Span.Name = span.Database, cmp.Or(name, system)
	b.Const(dialog.DBSystem, system)
	b.Const(dialog.DBOperation, cmp.Or(name, attrs.Other))
	call.AddServer(b)
	if m.Type&noReply != 0 || name == "quit" && m.Type != isBinary {
		call.Ended = m.Time
	} else if m.Type&isQuiet != 0 {
		call.State = quiet(opaque)
	}
	return true
}

func (decoder) Reply(m *dialog.Message, open dialog.Calls) {
	failure, opaque := known(failures, m.Data), uint32(0)
	if m.Type&isBinary != 0 && len(m.Data) >= headerSize {
		if status := binary.BigEndian.Uint16(m.Data[6:]); !slices.Contains(outcomes, status) {
			failure = strconv.Itoa(int(status))
		}
		opaque = binary.BigEndian.Uint32(m.Data[12:])
	}
	// Only an opaque number says which quiet command a reply is for. The earlier ones have had nothing to say.
	if m.Type&isQuiet != 0 && opaque == 0 {
		return
	}
	for call := open.Find(m.Key); call != nil; call = open.Find(m.Key) {
		own, isQuietCall := call.State.(quiet)
		if m.Type&isQuiet != 0 && !isQuietCall {
			return
		}
		answered := !isQuietCall || m.Type&isQuiet != 0 && uint32(own) == opaque
		if answered && failure != "" {
			call.FailWith(failure)
		}
		if open.End(call); answered {
			return
		}
	}
}

// Abandon implements dialog.Abandoner. Nobody need be waiting for a quiet command.
func (decoder) Abandon(call *dialog.Call, _ *event.Event) bool {
	if _, ok := call.State.(quiet); ok {
		call.Ended = call.Asked
	}
	return true
}
