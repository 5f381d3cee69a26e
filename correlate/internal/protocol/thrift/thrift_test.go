package thrift

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func inBinary(kind uint8, key uint64, name, body string) dialog.Message {
	data := binary.BigEndian.AppendUint32([]byte{0x80, 1, 0, kind}, uint32(len(name)))
	data = binary.BigEndian.AppendUint32(append(data, name...), uint32(key))
	return dialog.Message{Key: key, Type: kind, Data: append(data, body...)}
}

func inCompact(kind uint8, key uint64, name, body string) dialog.Message {
	data := binary.AppendUvarint(binary.AppendUvarint([]byte{0x82, kind<<5 | 1}, key), uint64(len(name)))
	return dialog.Message{Key: key, Type: kind, Data: append(data, name+body...)}
}

func deflated(m dialog.Message) dialog.Message {
	var packed bytes.Buffer
	z := zlib.NewWriter(&packed)
	_, _ = z.Write(m.Data) // A buffer does not fail.
	z.Close()
	return dialog.Message{Key: m.Key, Type: kindTransformed, Data: packed.Bytes()}
}

func TestOutcomes(t *testing.T) {
	for _, c := range []struct {
		reply           dialog.Message
		status, failure string
	}{
		{inBinary(kindReply, 1, "get", "\x00"), "OK", ""},
		{inBinary(kindReply, 1, "get", "\x0c\x00\x00\x0b"), "OK", ""},
		{inCompact(kindReply, 1, "get", "\x0c\x00\x18"), "OK", ""},
		{inBinary(kindReply, 1, "get", "\x0c\x00\x02\x0b"), "EXCEPTION_2", "EXCEPTION_2"},
		{deflated(inCompact(kindReply, 1, "get", "\x1c\x00\x00")), "EXCEPTION_1", "EXCEPTION_1"},
		{inCompact(kindException, 1, "get", "\x18\x02no\x15\x0e\x00"), "PROTOCOL_ERROR", "PROTOCOL_ERROR"},
		{inCompact(kindException, 1, "get", "\x25\x16\x00"), "11", "11"},
		{inBinary(kindException, 1, "get", "\x00"), "UNKNOWN", "UNKNOWN"},
		{inBinary(kindException, 1, "get", "\x0b\x00\x01\x00\x01\x00\x00 a text that is cut"), "", "_OTHER"},
		{inBinary(kindReply, 1, "get", "\x0c\x00"), "", ""},
		{dialog.Message{Key: 1, Data: []byte("another compression")}, "", ""},
	} {
		s := dialogtest.New(t, New, span.Client)
		s.Request(inBinary(kindCall, 1, "Store:get", ""))
		s.Reply(c.reply)
		s.Expect(dialogtest.Span{
			"name": "Store/get", attrs.RPCMethod: "Store/get", attrs.RPCSystem: "thrift", attrs.ServerPort: "2000",
			attrs.RPCStatusCode: c.status, attrs.ErrorType: c.failure,
		})
	}
}

func TestUnknownMethods(t *testing.T) {
	for role, want := range map[span.Kind]dialogtest.Span{
		span.Client: {"name": "guess", attrs.RPCMethod: "guess", attrs.ErrorType: unknownMethod},
		span.Server: {"name": "thrift", attrs.RPCMethod: "_OTHER", attrs.RPCMethodOriginal: "guess", attrs.ErrorType: unknownMethod},
	} {
		s := dialogtest.New(t, New, role)
		s.Request(inCompact(kindCall, 1, "guess", ""))
		s.Reply(inCompact(kindException, 1, "guess", "\x25\x02\x00"))
		s.Expect(want)

		s.Request(dialog.Message{Key: 2, Data: []byte("another compression")})
		s.Reply(dialog.Message{Key: 2})
		s.Expect(dialogtest.Span{"name": "thrift", attrs.RPCMethod: "_OTHER"})

		if s.Request(inBinary(kindCall, 3, "no name", "")); s.Undecodable != 1 {
			t.Error("a name with a space was taken")
		}
	}
}

func TestOneWayCallsThatDoNotSaySo(t *testing.T) {
	s := dialogtest.New(t, New, span.Client)
	log, get := dialogtest.Span{"name": "log", attrs.RPCStatusCode: "", attrs.ErrorType: ""}, dialogtest.Span{"name": "get", attrs.RPCStatusCode: "OK"}
	roundTrip := func(key uint64, wait time.Duration) {
		s.Request(inBinary(kindCall, key, "get", ""))
		s.Wait(wait)
		s.Reply(inBinary(kindReply, key, "get", "\x00"))
	}
	s.Request(inBinary(kindCall, 1, "log", ""))
	first := s.Oldest()
	if s.Decoder.(dialog.Abandoner).Abandon(first, &event.Event{Cause: event.LocalClosed}); first.Ended != 0 {
		t.Error("a call that has timed out was taken for one-way")
	}
	if roundTrip(2, time.Second); len(s.Open) != 1 {
		t.Error("a call was ended just because another overtook it")
	}
	roundTrip(3, time.Minute)
	if s.Expect(get, get, log); first.Ended != first.Asked {
		t.Errorf("it ended at %d, not as it was sent", first.Ended)
	}

	s.Request(inBinary(kindCall, 4, "log", ""))
	s.Expect(log)

	// A reply shows that the server was only slow.
	s.Reply(inBinary(kindReply, 4, "log", "\x00"))
	s.Request(inBinary(kindCall, 5, "log", ""))
	roundTrip(6, time.Minute)
	s.Reply(inBinary(kindReply, 5, "log", "\x00"))
	s.Expect(get, dialogtest.Span{"name": "log", attrs.RPCStatusCode: "OK"})
}

func TestMethodsAreBoundedAndNoValueIsExported(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	s := dialogtest.New(t, New, span.Server)
	for key := range uint64(2 * maxMethods) {
		name, text := fmt.Sprint("m", key), strings.Repeat("ZQ", r.IntN(60))
		field := "\x18" + string(byte(len(text))) + text
		s.Request(inCompact(kindCall, key, name, field))
		reply := inCompact(kindReply+uint8(r.IntN(2)), key, name, field+"\x15\x02\x00")
		reply.Data = reply.Data[:r.IntN(len(reply.Data)+1)]
		s.Reply(reply)
	}
	if n := len(s.Decoder.(*decoder).methods); n > maxMethods || len(s.Spans) != 2*maxMethods || strings.Contains(fmt.Sprint(s.Spans), "ZQ") {
		t.Errorf("there are %d methods and %d spans, or the marker is in one", n, len(s.Spans))
	}
}

func FuzzDecoder(f *testing.F) {
	dialogtest.Fuzz(f, New, []dialogtest.Step{
		{Play: 'q', Message: inBinary(kindCall, 1, "Store:get", "")},
		{Play: 'q', Message: deflated(inCompact(kindCall, 2, "put", "\x00"))},
		{Play: 'q', Message: inCompact(kindOneWay, 3, "log", "")},
		{Message: inCompact(kindException, 2, "put", "\x18\x02no\x15\x02\x00")},
		{Message: inBinary(kindReply, 1, "get", "\x0c\x00\x01\x00")},
	})
}
