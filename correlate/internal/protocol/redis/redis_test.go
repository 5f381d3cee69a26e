package redis

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
	"github.com/underspan/underspan/internal/span"
)

// command returns what the framer keeps of one.
func command(key uint64, words ...string) dialog.Message {
	m := dialog.Message{Key: key, Detail: uint32(len(words) - 1)}
	for _, word := range words[:min(2, len(words))] {
		m.Data = fmt.Appendf(m.Data, "$%d\r\n%.*s", len(word), wordKept, word+"\r\n")
	}
	return m
}

func TestCommands(t *testing.T) {
	for _, c := range []struct {
		request dialog.Message
		reply   dialog.Message
		want    dialogtest.Span
	}{
		{command(0, "set", "key", "value"), dialog.Message{}, dialogtest.Span{
			"name": "SET", dialog.DBSystem: "redis", dialog.DBOperation: "SET", dialog.DBText: "SET ? ?", dialog.DBNamespace: "0",
			"server.address": "192.0.2.2", "server.port": "2000", "error.type": "",
		}},
		{command(0, "client", "SetName", "me"), dialog.Message{}, dialogtest.Span{"name": "CLIENT SETNAME", dialog.DBText: "CLIENT SETNAME ?"}},
		{command(0, "json.get", "key"), dialog.Message{}, dialogtest.Span{"name": "JSON.GET"}},
		{command(0, "hunter2"), dialog.Message{Data: []byte("-ERR unknown command 'hunter2'")}, dialogtest.Span{
			"name": "redis", dialog.DBOperation: "_OTHER", dialog.DBText: "", dialog.DBStatusCode: "ERR", "error.type": "ERR",
		}},
		{dialog.Message{Data: []byte("ping  a\r\n")}, dialog.Message{}, dialogtest.Span{dialog.DBText: "PING ?"}},
		{command(0, "EVAL", "x", "0"), dialog.Message{Data: []byte("-HUNTER2\r\n")}, dialogtest.Span{dialog.DBStatusCode: "", "error.type": "_OTHER"}},
		{command(0, "EXEC"), dialog.Message{Data: []byte("-WRONGTYPE no"), Detail: 1}, dialogtest.Span{"error.type": "WRONGTYPE"}},
		{command(0, "EVAL", "x", "0"), dialog.Message{Data: []byte("-ERR no"), Detail: 1}, dialogtest.Span{"error.type": ""}},
		{command(0, append([]string{"DEL"}, make([]string, 1000)...)...), dialog.Message{}, dialogtest.Span{
			dialog.DBText: "DEL" + strings.Repeat(" ?", maxShown) + "…",
		}},
	} {
		s := dialogtest.New(t, New, span.Client)
		s.Request(c.request)
		s.Reply(c.reply)
		s.Expect(c.want)
	}
}

func TestDatabaseChangesOnlyIfSelectSucceeds(t *testing.T) {
	s := dialogtest.New(t, New, span.Client)
	for _, c := range []struct{ number, reply, want string }{{"3", "", "3"}, {"99", "-ERR out of range", "3"}} {
		s.Request(command(0, "SELECT", c.number))
		s.Request(command(1, "GET", "early"))
		s.Reply(dialog.Message{Key: 0, Data: []byte(c.reply)})
		s.Request(command(2, "GET", "late"))
		s.Reply(dialog.Message{Key: 1})
		s.Reply(dialog.Message{Key: 2})
		s.Expect(dialogtest.Span{}, dialogtest.Span{dialog.DBNamespace: ""}, dialogtest.Span{dialog.DBNamespace: c.want})
	}
}

func TestNoArgumentIsExported(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	names := []string{"GET", "AUTH", "CLIENT", "SELECT", "HELLO", "ACL", "FT.SEARCH", "zqzq"}
	s := dialogtest.New(t, New, span.Client)
	for key := range uint64(2000) {
		words := []string{names[r.IntN(len(names))]}
		for range r.IntN(4) {
			words = append(words, strings.Repeat("ZQ", 1+r.IntN(30)))
		}
		s.Request(command(key, words...))
		s.Reply(dialog.Message{Key: key, Data: []byte([]string{"", "-ERR ZQ", "-ZQ"}[r.IntN(3)])})
	}
	if text := strings.ToUpper(fmt.Sprint(s.Spans)); len(s.Spans) != 2000 || strings.Contains(text, "ZQ") {
		t.Errorf("there are %d spans, and the marker is at %d", len(s.Spans), strings.Index(text, "ZQ"))
	}
}

func FuzzDecoder(f *testing.F) {
	dialogtest.Fuzz(f, New, []dialogtest.Step{
		{Play: 'q', Message: command(0, "SELECT", "1")},
		{Play: 'q', Message: command(1, "TS.ADD", "key", "1")},
		{Play: 'q', Message: dialog.Message{Key: 2, Data: []byte("CLIENT LIST\r\n")}},
		{Message: dialog.Message{Data: []byte("-ERR no\r\n")}},
	})
}
