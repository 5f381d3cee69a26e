package probes

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"testing"
)

const thriftDecoy = "\x00\x00\x00\x0e\x80\x01\x00\x01\x00\x00\x00\x01a\x00\x00\x00\x01\x00"

func be16(n int) string    { return string(binary.BigEndian.AppendUint16(nil, uint16(n))) }
func be32(n int) string    { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }
func be64(n int) string    { return string(binary.BigEndian.AppendUint64(nil, uint64(n))) }
func uvarint(n int) string { return string(binary.AppendUvarint(nil, uint64(n))) }
func varint(n int) string  { return string(binary.AppendVarint(nil, int64(n))) }
func octet(n int) string   { return string([]byte{byte(n)}) }

// thriftType has a type's code in the binary protocol and in the compact one.
type thriftType [2]int

var (
	thriftBool, thriftByte, thriftDouble = thriftType{2, 1}, thriftType{3, 3}, thriftType{4, 7}
	thriftInt32, thriftInt64, thriftUUID = thriftType{8, 5}, thriftType{10, 6}, thriftType{16, 13}
	thriftString, thriftStruct           = thriftType{11, 8}, thriftType{12, 12}
	thriftMap, thriftSet, thriftList     = thriftType{13, 11}, thriftType{14, 10}, thriftType{15, 9}
)

// thriftWriter writes the messages of one connection.
type thriftWriter struct {
	*dialogue
	compact   bool
	transport string
}

func (w thriftWriter) either(binary, compact string) string {
	if w.compact {
		return compact
	}
	return binary
}

func (w thriftWriter) text(s string) string { return w.either(be32(len(s)), uvarint(len(s))) + s }

func (w thriftWriter) someType(depth int) thriftType {
	if depth < 4 && w.oneIn(2) {
		return pick(w.r, thriftStruct, thriftMap, thriftSet, thriftList)
	}
	return pick(w.r, thriftBool, thriftByte, thriftDouble, thriftInt32, thriftInt64, thriftUUID, thriftString)
}

// field writes one whose ID is that much after the last one's.
func (w thriftWriter) field(t thriftType, last, id int, value string) string {
	if t == thriftBool && w.compact {
		t[1], value = 1+w.r.IntN(2), ""
	}
	if delta := id - last; w.compact && delta > 0 && delta < 16 {
		return octet(delta<<4|t[1]) + value
	}
	return w.either(octet(t[0])+be16(id), octet(t[1])+varint(id)) + value
}

func (w thriftWriter) value(t thriftType, depth int) string {
	switch n := int(w.r.Int64()>>w.r.IntN(63)) * pick(w.r, 1, -1); t {
	case thriftBool, thriftByte:
		return "\x01"
	case thriftDouble:
		return be64(n)
	case thriftInt32:
		return w.either(be32(n), varint(int(int32(n))))
	case thriftInt64:
		return w.either(be64(n), varint(n))
	case thriftUUID:
		return be64(n) + be64(n)
	case thriftString:
		if depth > 1 {
			return w.text(secret)
		}
		return w.text(w.filler(thriftDecoy))
	case thriftStruct:
		text, last := "", 0
		for range w.r.IntN(4) {
			inner, id := w.someType(depth), last+pick(w.r, 1, 1, 300)
			text, last = text+w.field(inner, last, id, w.value(inner, depth+1)), id
		}
		return text + "\x00"
	}
	return w.container(t, depth)
}

func (w thriftWriter) container(t thriftType, depth int) string {
	n, key, element := pick(w.r, 0, 1, 2, 2, 3, 17>>depth), w.someType(depth), w.someType(depth)
	text := w.either(octet(element[0])+be32(n), octet(min(n, 15)<<4|element[1]))
	switch {
	case t == thriftMap && n == 0 && w.compact:
		text = "\x00"
	case t == thriftMap:
		text = w.either(octet(key[0])+text, uvarint(n)+octet(key[1]<<4|element[1]))
	case n >= 15 && w.compact:
		text += uvarint(n)
	}
	for range n {
		if t == thriftMap {
			text += w.value(key, depth+1)
		}
		text += w.value(element, depth+1)
	}
	return text
}

// message takes headers as keys and values in turn.
func (w thriftWriter) message(kind, sequence int, name, body string, headers ...string) string {
	text := w.either("\x80\x01"+be16(kind)+w.text(name)+be32(sequence), "\x82"+octet(kind<<5|1)+uvarint(sequence)+w.text(name)) + body
	switch w.transport {
	case "bare":
		return text
	case "framed":
		return be32(len(text)) + text
	}
	header := w.either("\x00", "\x02") + "\x00"
	if w.transport == "zlib" {
		var packed bytes.Buffer
		z := zlib.NewWriter(&packed)
		_, _ = z.Write([]byte(text)) // A buffer does not fail.
		z.Close()
		header, text = header[:1]+"\x01\x01", packed.String()
	}
	if len(headers) > 0 {
		header += "\x01" + uvarint(len(headers)/2)
	}
	for _, s := range headers {
		header += uvarint(len(s)) + s
	}
	header += strings.Repeat("\x00", -len(header)&3)
	text = "\x0f\xff\x00\x00" + be32(sequence) + be16(len(header)/4) + header + text
	return be32(len(text)) + text
}

// outcome returns the kind and the body of a reply, and its status.
func (w thriftWriter) outcome() (kind int, body, status string) {
	switch w.r.IntN(6) {
	case 0:
		return 2, "\x00", "OK"
	case 1:
		id := pick(w.r, 1, 2, 16, 300, -1)
		return 2, w.field(thriftStruct, 0, id, w.value(thriftStruct, 1)) + "\x00", "EXCEPTION_" + strconv.Itoa(id)
	case 2:
		text := w.field(thriftString, 0, 1, w.text(strings.Repeat(secret, w.r.IntN(100))))
		return 3, text + w.field(thriftInt32, 1, 2, w.either(be32(6), varint(6))) + "\x00", "INTERNAL_ERROR"
	}
	t := w.someType(0)
	return 2, w.field(t, 0, 0, w.value(t, 0)) + "\x00", "OK"
}

func (d *dialogue) thrift() {
	w := thriftWriter{d, d.oneIn(2), pick(d.r, "bare", "bare", "framed", "header", "zlib")}
	sequence, step := pick(d.r, 0, 120, 1<<30), d.r.IntN(2)
	for range 1 + d.r.IntN(4) {
		name := pick(d.r, "a", "getUser", "Store:put", strings.Repeat("long", 60))
		want := described{"name": strings.Replace(name, ":", "/", 1), "rpc.system.name": "thrift", "rpc.status_code": "", "error.type": ""}
		served := described{"parent": strconv.Itoa(len(d.spans[client]))}
		headers := []string{"token", d.filler(thriftDecoy), strings.Repeat("k", d.r.IntN(200)), secret}[:2*d.r.IntN(3)]
		if p := d.traceparent(); p.valid && (w.transport == "header" || w.transport == "zlib") && d.oneIn(2) {
			headers = append(headers, "traceparent", p.value, "after", "")
			served["parent"] = p.context.ID.String()
		}
		sequence += step
		if w.transport != "zlib" && d.oneIn(5) {
			d.say(client, w.message(4, sequence, name, w.value(thriftStruct, 0), headers...))
			if d.Unix {
				delete(served, "parent")
			}
		} else {
			kind, body, status := w.outcome()
			d.say(client, w.message(1, sequence, name, w.value(thriftStruct, 0), headers...))
			d.say(server, w.message(kind, sequence, name, body, headers...))
			if want["rpc.status_code"] = status; status != "OK" {
				want["error.type"] = status
			}
		}
		d.expect(want)
		for key, value := range want {
			served[key] = value
		}
		d.spans[server] = append(d.spans[server], served)
	}
}

func TestThriftDialogues(t *testing.T) { testDialogues(t, (*dialogue).thrift) }
func FuzzThrift(f *testing.F)          { fuzzDialogues(f, (*dialogue).thrift) }

// playWhole plays bursts, of which the first is the client's, and has the server close.
func playWhole(t *testing.T, bursts []string) (spans [2][]described, lost uint64) {
	t.Helper()
	sc := script{ClosesFirst: server}
	for i, data := range bursts {
		sc.Bursts = append(sc.Bursts, burst{From: i % 2, Data: []byte(data), Whole: true})
	}
	rec := needStage(t).run(t, sc)
	o := rec.correlated(t)
	return o.spans, rec.lost + o.lost
}

// summary lists spans by their names and errors.
func summary(spans []described) string {
	var each []string
	for _, s := range spans {
		each = append(each, strings.TrimSpace(fmt.Sprint(s["name"], " ", s["error.type"])))
	}
	return strings.Join(each, ", ")
}

func TestOddThriftDialogues(t *testing.T) {
	framed, bare := thriftWriter{transport: "framed"}, thriftWriter{transport: "bare"}
	call := func(sequence int, name string) string { return framed.message(1, sequence, name, "\x00") }
	reply := func(sequence int, name string) string { return framed.message(2, sequence, name, "\x00") }
	nested := func(depth int) string {
		return bare.message(2, 1, "get", "\x0f\x00\x00"+strings.Repeat("\x0f"+be32(1), depth)+"\x03"+be32(0)+"\x00")
	}
	for _, c := range []struct {
		name   string
		bursts []string
		spans  string
		lost   uint64
	}{
		{"a false length", []string{call(1, "get"), be32(1<<30) + reply(1, "get")[4:]}, "get connection_closed", 0},
		{"a false count", []string{bare.message(1, 1, "get", "\x00"), bare.message(2, 1, "get", "\x0f\x00\x00\x0b"+be32(1<<30))}, "get connection_closed", 0},
		{"a frame shorter than its name", []string{call(1, "get"), be32(9) + reply(1, "get")[4:], call(2, "put"), reply(2, "put")}, "put", 1},
		{"the deepest lists", []string{bare.message(1, 1, "get", "\x00"), nested(8)}, "get", 0},
		{"deeper ones", []string{bare.message(1, 1, "get", "\x00"), nested(9)}, "", 1},
		{"replies out of order", []string{call(1, "slow") + call(2, "fast"), reply(2, "fast") + reply(1, "slow")}, "fast, slow", 0},
		{"a one-way call as Go sends it", []string{call(1, "log") + call(2, "get"), reply(2, "get")}, "get, log", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			if spans, lost := playWhole(t, c.bursts); summary(spans[client]) != c.spans || lost != 2*c.lost {
				t.Errorf("%d calls are lost, and the spans are %q", lost, spans)
			}
		})
	}
}
