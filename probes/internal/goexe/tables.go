package goexe

import "reflect"

// Tables leads from the arguments of a probe to a connection's two HPACK tables. The last word that each Path loads is the
// first of an hpack.dynamicTable.
type Tables struct {
	Encoder, Decoder Path
	// For a client, Conn leads to the data word of the net.Conn, and Key to a pointer that is unique to the connection.
	// A Key without offsets is the first argument.
	Conn, Key Path
}

// tables returns nil if describe fails, which costs nothing else.
func (p *program) tables(of string, describe func() *Tables) (t *Tables) {
	if !p.optional("the header tables of "+of, func() { t = describe() }) {
		return nil
	}
	return t
}

// tablesOf describes those of an hpack.Encoder and an http2.Framer.
func tablesOf(encoder, framer cursor) *Tables {
	return &Tables{Encoder: dynamicTable(encoder), Decoder: dynamicTable(framer.into("ReadMetaHeaders"))}
}

// dynamicTable checks the layout that bpf/runtimes/go/tables.h has.
func dynamicTable(coder cursor) Path {
	const evictedAt, sizeAt, maxSizeAt, valueAt, fieldBytes = 24, 48, 52, 16, 40
	dynamic := coder.into("dynTab")
	table, m := dynamic.into("table"), coder.m
	if dynamic.offset("table", reflect.Struct) != 0 || table.offset("ents", reflect.Slice) != 0 ||
		table.offset("evictCount", reflect.Uint64) != evictedAt || dynamic.offset("size", reflect.Uint32) != sizeAt ||
		dynamic.offset("maxSize", reflect.Uint32) != maxSizeAt {
		m.fail("%s has another layout", dynamic.name)
		return Path{}
	}
	element := m.pointer(table.fields["ents"].typ + typeElemAt)
	entry := record{m, "an entry of " + table.name, m.fieldsOf(element)}
	if entry.offset("Name", reflect.String) != 0 || entry.offset("Value", reflect.String) != valueAt || m.word(element+typeSizeAt) != fieldBytes {
		m.fail("%s has another layout", entry.name)
	}
	return table.load(0)
}

// grpcTables takes a loopyWriter.
func grpcTables(loopy cursor) *Tables {
	return tablesOf(loopy.into("hEnc"), loopy.into("framer", "fr"))
}

func (p *program) grpcClientTables() *Tables {
	loopy := p.grpcLoopy()
	t := grpcTables(loopy)
	t.Conn = loopy.into("framer", "writer").data("conn")
	return t
}

// http2ClientTables takes a clientStream.
func http2ClientTables(stream record) *Tables {
	conn := argument(0, stream).into("cc")
	t := tablesOf(conn.into("henc"), conn.into("fr"))
	t.Conn, t.Key = conn.data("tconn"), conn.path
	return t
}
