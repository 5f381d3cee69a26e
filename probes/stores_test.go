package probes

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"strings"
	"testing"
)

func int32LE(n int) string { return string(binary.LittleEndian.AppendUint32(nil, uint32(n))) }

func bsonDocument(elements ...string) string {
	all := strings.Join(elements, "")
	return int32LE(len(all)+5) + all + "\x00"
}

func bsonString(name, value string) string {
	return "\x02" + name + "\x00" + int32LE(len(value)+1) + value + "\x00"
}
func bsonInt(name string, n int) string { return "\x10" + name + "\x00" + int32LE(n) }

// mongoMessage is an OP_MSG, which may be compressed.
func mongoMessage(id, answers, flags int, compress bool, sections string) string {
	opcode, body := 2013, int32LE(flags)+sections
	if compress {
		var packed bytes.Buffer
		w := zlib.NewWriter(&packed)
		_, _ = w.Write([]byte(body))
		_ = w.Close()
		opcode, body = 2012, int32LE(opcode)+int32LE(len(body))+"\x02"+packed.String()
	}
	return int32LE(len(body)+16) + int32LE(id) + int32LE(answers) + int32LE(opcode) + body
}

func (d *dialogue) mongodb() {
	const ok, notOK = "\x01ok\x00\x00\x00\x00\x00\x00\x00\xf0\x3f", "\x01ok\x00\x00\x00\x00\x00\x00\x00\x00\x00"
	d.say(client, mongoMessage(1, 0, 0, false, "\x00"+bsonDocument(bsonInt("hello", 1), bsonString("$db", "admin"))))
	d.say(server, mongoMessage(9, 1, 0, false, "\x00"+bsonDocument(ok)))
	for id := 2; id < 3+d.r.IntN(6); id++ {
		document, compress := bsonDocument(bsonString("token", d.filler(notOK)), "\x05b\x00"+int32LE(2)+"\x00ab"), d.oneIn(3)
		command, want := bsonString("insert", "orders"), described{"name": "insert orders", "db.namespace": "shop", "error.type": ""}
		switch d.r.IntN(4) {
		case 0:
			command, want["name"] = bsonString("createUser", secret), "createUser"
		case 1:
			command, want["name"] = "\x12getMore\x00"+int32LE(7)+int32LE(0)+bsonString("collection", "orders"), "getMore orders"
		}
		sequence := "\x01" + int32LE(4+len("documents\x00"+document)) + "documents\x00" + document
		body := "\x00" + bsonDocument(command, "\x03filter\x00"+document, "\x08ordered\x00\x01", "\x0anothing\x00", bsonString("$db", "shop"))
		sections, reply := pick(d.r, body, sequence+body, body+sequence), "\x03cursor\x00"+document+ok
		switch d.r.IntN(5) {
		case 0:
			d.say(client, mongoMessage(id, 0, 2, compress, sections))
			d.expect(want)
			continue
		case 1:
			reply, want["error.type"] = notOK+bsonString("errmsg", d.filler(ok))+bsonInt("code", 13), "13"
		case 2:
			first := bsonDocument(bsonInt("index", 0), bsonInt("code", 11000), bsonString("errmsg", d.filler(ok)))
			reply, want["error.type"] = bsonInt("n", 0)+"\x04writeErrors\x00"+bsonDocument("\x030\x00"+first)+ok, "11000"
		}
		d.say(client, mongoMessage(id, 0, 0, compress, sections))
		d.say(server, mongoMessage(100+id, id, 0, compress, "\x00"+bsonDocument(reply)))
		d.expect(want)
	}
}

func (d *dialogue) memcachedText() {
	key := secret + strings.Repeat("k", pick(d.r, 0, 60, 240))
	value := d.filler("\r\nget a\r\nERROR\r\nEND\r\n")
	set, meta := fmt.Sprintf("set %s 5 0 %d", key, len(value)), fmt.Sprintf("ms %s %d T5", key, len(value))
	hit := fmt.Sprintf("VALUE %s 5 %d 77\r\n%s\r\n", key, len(value), value)
	c := pick(d.r,
		[]string{"get " + key + " " + key + "\r\n", hit + hit + "END\r\n", "get"},
		[]string{set + "\r\n" + value + "\r\n", "STORED\r\n", "set"},
		[]string{set + "\r\n" + value + "\r\n", "SERVER_ERROR " + secret + "\r\n", "set SERVER_ERROR"},
		[]string{set + " noreply\r\n" + value + "\r\n", "", "set"},
		[]string{"incr " + key + " 1\r\n", "12\r\n", "incr"},
		[]string{"mg " + key + " v\r\n", fmt.Sprintf("VA %d\r\n%s\r\n", len(value), value), "mg"},
		[]string{meta + " q\r\n" + value + "\r\nmg " + key + " q v\r\nmn\r\n", "VA 2\r\nMN\r\nMN\r\n", "ms", "mg", "mn"},
	)
	if d.say(client, c[0]); c[1] != "" {
		d.say(server, c[1])
	}
	for _, span := range c[2:] {
		name, failure, _ := strings.Cut(span, " ")
		d.expect(described{"name": name, "error.type": failure})
	}
}

func (d *dialogue) memcachedBinary() {
	packet := func(magic, opcode byte, status, opaque int) string {
		value := d.filler("\x80\x00")
		return string([]byte{magic, opcode}) + be16(len(secret)) + "\x00\x00" + be16(status) + be32(len(secret+value)) + be32(opaque) + be32(0) + be32(0) + secret + value
	}
	if status := pick(d.r, 0, 1, 3); d.oneIn(2) {
		d.say(client, packet(0x80, 0x00, 0, 0))
		d.say(server, packet(0x81, 0x00, status, 0))
		d.expect(described{"name": "get", "error.type": map[int]string{3: "3"}[status]})
		return
	}
	d.say(client, packet(0x80, 0x11, 0, 1)+packet(0x80, 0x11, 0, 2)+packet(0x80, 0x0d, 0, 3)+packet(0x80, 0x0a, 0, 4))
	d.say(server, packet(0x81, 0x11, 3, 2)+packet(0x81, 0x0a, 0, 4))
	for _, want := range [][2]string{{"set"}, {"set", "3"}, {"get"}, {"noop"}} {
		d.expect(described{"name": want[0], "error.type": want[1]})
	}
}

func (d *dialogue) memcached() {
	call := pick(d.r, d.memcachedText, d.memcachedText, d.memcachedBinary)
	for range 1 + d.r.IntN(6) {
		call()
	}
}

func (d *dialogue) dns() {
	for id := range 1 + d.r.IntN(4) {
		label, code := strings.Repeat("a", pick(d.r, 1, 20, 63)), pick(d.r, 0, 0, 2, 3)
		question := shortString(label) + shortString("test") + "\x00" + be16(28) + be16(1)
		message := func(flags, answers int, rest string) string {
			all := be16(id) + be16(flags) + be16(1) + be16(answers) + be32(0) + question + rest
			return be16(len(all)) + all
		}
		d.say(client, message(0x0100, 0, ""))
		d.say(server, message(0x8180|code, 1, d.filler("\x00\x0c")))
		d.expect(described{"name": "DNS " + label + ".test", "dns.question.type": "AAAA", "error.type": map[int]string{2: "SERVFAIL", 3: "NXDOMAIN"}[code]})
	}
}

func TestMongoDBDialogues(t *testing.T)   { testDialogues(t, (*dialogue).mongodb) }
func TestMemcachedDialogues(t *testing.T) { testDialogues(t, (*dialogue).memcached) }
func TestDNSDialogues(t *testing.T)       { testDialogues(t, (*dialogue).dns) }
func FuzzMongoDB(f *testing.F)            { fuzzDialogues(f, (*dialogue).mongodb) }
func FuzzMemcached(f *testing.F)          { fuzzDialogues(f, (*dialogue).memcached) }
func FuzzDNS(f *testing.F)                { fuzzDialogues(f, (*dialogue).dns) }
