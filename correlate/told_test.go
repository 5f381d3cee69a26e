package correlate

import (
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/prepared"
	"github.com/underspan/underspan/internal/span"
)

func listed(fields string) (data []byte) {
	for field := range strings.FieldsSeq(fields) {
		name, value, _ := strings.Cut(field, "=")
		data = binary.LittleEndian.AppendUint16(binary.LittleEndian.AppendUint16(data, uint16(len(name))), uint16(len(value)))
		data = append(data, name+value...)
	}
	return data
}

func (w *wire) fields(id uint32, reply bool, fields string) event.Event {
	return event.Event{Kind: event.Fields, Conn: w.conn, Seq: id, Data: listed(fields), Message: event.Message{Reply: reply}}
}

func (w *wire) table(id uint32, from *sender, fields string) event.Event {
	return event.Event{
		Kind: event.Table, Conn: w.conn, Seq: id, Role: w.role, Status: 4096, Data: listed(fields),
		Piece: event.Piece{Outgoing: (from == &w.server) == (w.role == span.Server)},
	}
}

// warmWire has had a call that succeeded and one that failed.
func warmWire(role span.Kind) *wire {
	w := newWire(1, role)
	w.roundTrip(1, callFields, callHead, "grpc-status=0")
	w.roundTrip(3, callFields, callHead, "grpc-status=14")
	return w
}

func TestAGoProgramGivesItsTables(t *testing.T) {
	const requests, responses = ":authority=pay:50051 :path=/pay.Bank/Charge content-type=application/grpc", "content-type=application/grpc grpc-status=0 grpc-status=14"
	for _, role := range []span.Kind{span.Client, span.Server} {
		r, w := newRig(t), warmWire(role)
		tables, request := []event.Event{w.table(5, &w.client, requests), w.table(5, &w.server, responses)}, w.request(5, callFields)
		if role == span.Server {
			tables, request = request, tables
		}
		r.send(slices.Concat(tables, request, []event.Event{w.path(5, span.GRPC, "/pay.Bank/Charge")}, w.answer(5, callHead, "grpc-status=14"))...)
		r.only("pay.Bank/Charge", "rpc.status_code=UNAVAILABLE server.address=pay underspan.unknown=")
		r.send(w.roundTrip(7, callFields, callHead, "grpc-status=13")...)
		r.only("pay.Bank/Charge", "rpc.status_code=INTERNAL underspan.unknown=")
	}
}

// The encoder has made an entry for stream 5 that has yet to be written.
func TestACopyThatIsAheadShiftsNoStatus(t *testing.T) {
	r, w := newRig(t), warmWire(span.Server)
	r.send(slices.Concat(w.request(5, callFields), w.request(7, callFields))...)
	r.send(w.path(5, span.GRPC, "/a.B/C"), w.table(7, &w.server, "content-type=application/grpc grpc-status=0 grpc-status=14 grpc-status=13"), w.path(7, span.GRPC, "/a.B/C"))
	r.send(w.answer(5, callHead, "grpc-status=13")...)
	r.only("a.B/C", "rpc.status_code= underspan.unknown=status")
	r.send(w.answer(7, callHead, "grpc-status=14")...)
	r.only("a.B/C", "rpc.status_code= underspan.unknown=status")
}

func TestAHelperGivesFields(t *testing.T) {
	r, w := newRig(t), warmWire(span.Client)
	call := func(id uint32) {
		r.send(w.fields(id, false, callFields))
		events := w.roundTrip(id, callFields, callHead, "grpc-status=14")
		events[len(events)-1].Time = 7
		if r.send(events...); len(r.spans) > 0 {
			t.Fatalf("stream %d does not wait for its status", id)
		}
	}
	call(5)
	r.send(w.fields(5, true, callHead), w.fields(5, true, "grpc-status=14"))
	if s := r.only("pay.Bank/Charge", "rpc.status_code=UNAVAILABLE server.address=pay underspan.unknown="); s.End-s.Start != 7 {
		t.Errorf("the span lasts %d", s.End-s.Start)
	}

	// A status that was never sent does not count.
	r.send(slices.Concat(w.request(7, callFields), w.headers(7, callHead))...)
	r.send(w.fields(7, false, callFields), w.fields(7, true, "grpc-status=0"), w.reset(7, 8))
	r.only("pay.Bank/Charge", "rpc.status_code= error.type=CANCEL")

	for i, giveUp := range []func(){
		func() {
			for now := range int64(3) {
				r.Expire((now+1)*second, func(_ event.Conn, id uint32) bool { return id == 0 })
			}
		},
		func() { r.send(w.close(event.PeerClosed)) },
		func() { r.send(w.close(event.FramingLost)) },
		r.Close,
	} {
		call(uint32(9 + 2*i))
		giveUp()
		r.only("pay.Bank/Charge", "rpc.status_code= error.type= underspan.unknown=status")
	}
	r.settled(map[string]uint64{"status_unknown": 4})
}

// keeper is one that outlasts rigs.
type keeper map[prepared.Key]prepared.Statement

func (k keeper) Put(key prepared.Key, s prepared.Statement) { k[key] = s }
func (k keeper) Delete(key prepared.Key)                    { delete(k, key) }
func (keeper) Find(uint32, string) (string, bool)           { return "", false }

func (k keeper) Get(key prepared.Key) (prepared.Statement, bool) {
	s, ok := k[key]
	return s, ok
}

// ask sends a call of a framer's and its answer, and returns the span.
func (r *rig) ask(call, answer event.Event) span.Span {
	call.Kind, call.Role, call.Message.First = event.Call, span.Client, true
	answer.Kind, answer.Conn, answer.Message.Protocol, answer.Message.First, answer.Message.Reply = event.MessageEnd, call.Conn, call.Message.Protocol, true, true
	r.spans = nil
	r.send(call, answer)
	return r.spans[0]
}

func keepingRig(t *testing.T, k keeper) *rig {
	r := newRig(t)
	r.KeepStatements(k)
	return r
}

func TestPostgreSQLStatementsOutlastAnAgent(t *testing.T) {
	on := event.Event{Conn: conn(1), PID: 7, Endpoints: tcp, Message: event.Message{Protocol: 3}}
	ask := func(r *rig, e event.Event, messages ...string) span.Span {
		for _, m := range messages {
			e.Message.Type, e.Data = m[0], append(binary.BigEndian.AppendUint32(append(e.Data, m[0]), uint32(len(m)+3)), m[1:]...)
		}
		return r.ask(e, event.Event{Message: event.Message{Type: 'Z'}})
	}
	run := func(r *rig, e event.Event, name string) span.Span { return ask(r, e, "B\x00"+name+"\x00", "E\x00") }
	k := keeper{}
	r := keepingRig(t, k)
	ask(r, on, "PS_1\x00SELECT 's3cret' FROM a\x00", "PS_2\x00TABLE b\x00", "Pmine\x00TABLE c\x00", "CSS_2\x00", "S")

	r = keepingRig(t, k)
	if s := run(r, on, "S_1"); values(s, "db.query.text") != "SELECT ? FROM a" || s.Name != "SELECT a" || s.Unknown != 0 {
		t.Errorf("got %+v", s)
	}
	otherInode, otherPID, otherPort := on, on, on
	otherInode.Conn, otherPID.PID, otherPort.Endpoints.Local = conn(0), 8, tcp.Remote
	ids := map[string]bool{}
	for i, s := range []span.Span{
		run(r, on, "S_2"), run(r, on, "mine"), run(r, otherInode, "S_1"), run(keepingRig(t, k), otherPID, "S_1"), run(keepingRig(t, k), otherPort, "S_1"),
	} {
		if ids[values(s, "underspan.statement.id")] = true; values(s, "db.query.text", "underspan.unknown") != "statement" {
			t.Errorf("span %d is %+v", i, s)
		}
	}
	if len(ids) != 4 {
		t.Errorf("the IDs are %v", ids)
	}

	r.send(event.Event{Kind: event.Statement, Conn: on.Conn, Role: span.Client, Message: on.Message, Data: []byte("S_2\x00TABLE told\x00")})
	if s := run(r, on, "S_2"); s.Name != "TABLE told" {
		t.Errorf("got %+v", s)
	}
}

func TestMySQLStatementsOutlastAnAgentIfTheirIDsOnlyRise(t *testing.T) {
	for _, c := range []struct {
		version, low, high, want string
	}{
		{"10.11.6-MariaDB", "\xfe\xf7", "\xff\x81", "DELETE t"},
		{"8.4.0", "\xff\xff", "\xff\xdf", "DELETE t"},
		{"8.0.11", "\x8f\xaa", "\xaf\x81", "mysql"},
		{"10.11.6-MariaDB", "\x8f\xaa", "\xaf\x81", "mysql"},
	} {
		k := keeper{}
		ask := func(r *rig, body string, answer event.Message) span.Span {
			data := append(binary.LittleEndian.AppendUint32(nil, uint32(len(body))), body...)
			return r.ask(event.Event{Conn: conn(1), PID: 7, Endpoints: tcp, Data: data, Message: event.Message{Protocol: 4}}, event.Event{Message: answer})
		}
		r := keepingRig(t, k)
		r.send(event.Event{
			Kind: event.MessageEnd, Conn: conn(1), Role: span.Client, Message: event.Message{Protocol: 4, Type: 2, First: true, Reply: true},
			Data: []byte("\x4a\x00\x00\x00\x0a" + c.version + "\x00connscramble\x00" + c.low + "\x08\x02\x00" + c.high),
		})
		ask(r, "\x16DELETE FROM t", event.Message{Type: 5, Detail: 9})
		if s := ask(keepingRig(t, k), "\x17\x09\x00\x00\x00", event.Message{Type: 3}); s.Name != c.want {
			t.Errorf("%+q: got %+v", c, s)
		}
	}
}
