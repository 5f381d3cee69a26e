package probes

import (
	"encoding/binary"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/probes/internal/bpf"
)

func recordOf(t testing.TB, fixed any, data string) []byte {
	t.Helper()
	record, err := binary.Append(nil, binary.NativeEndian, fixed)
	if err != nil {
		t.Fatal(err)
	}
	return append(record, data...)
}

type decodeCase struct {
	record []byte
	want   event.Event
}

func decodeCases(t testing.TB) map[string]decodeCase {
	conn := event.Conn{Socket: 3, Generation: 4}
	ending := func(kind bpf.UsEventKind) []byte {
		return recordOf(t, bpf.UsTrafficEvent{Kind: kind, Cause: 1, Status: 503, Time: 2, Sk: 3, Generation: 4, Seq: 5, Error: 8}, "")
	}
	// Every field is set, as the kernel leaves in its scratch space what an event does not need.
	withData := func(kind bpf.UsEventKind, protocol span.Protocol, family uint8, path string) []byte {
		var r bpf.UsRequestEvent
		r.Traffic = bpf.UsTrafficEvent{Kind: kind, Pid: 1, Time: 2, Sk: 3, Generation: 4, Seq: 5, Offset: 6, Len: 4}
		r.Context.Trace = [2]uint64{0x0a, 0x0b}
		r.Context.Id, r.Context.Parent, r.Context.Flags, r.Context.Source = 0x0c, 0x0d, 3, 1
		ends := &r.Endpoints
		ends.Local, ends.Remote = netip.MustParseAddr("7f00:1::1").As16(), netip.MustParseAddr("::ffff:127.0.0.2").As16()
		ends.LocalPort, ends.RemotePort, ends.Family, ends.PathLen, ends.Tls = 80, 81, family, uint8(len(path)), true
		r.Began, r.Role, r.Serial, r.Outgoing, r.Last, r.StateLen = 7, 2, 9, true, true, 3
		reflect.ValueOf(&r.Protocol).Elem().SetUint(uint64(protocol))
		return recordOf(t, r, "data"+path+"a=b")
	}
	part := func(kind event.Kind, protocol span.Protocol, piece event.Piece) event.Event {
		return event.Event{Kind: kind, PID: 1, Time: 2, Conn: conn, Seq: 5, Offset: 6, Data: []byte("data"), Protocol: protocol, Piece: piece}
	}
	whole := func(kind event.Kind, protocol span.Protocol, piece event.Piece, ends event.Endpoints) event.Event {
		e := part(kind, protocol, piece)
		e.Began, e.Role, e.Endpoints, e.Endpoints.TLS = 7, span.Client, ends, true
		e.Context = event.Context{
			TraceID: span.TraceID{0: 0x0a, 8: 0x0b}, ID: span.ID{0x0c}, Parent: span.ID{0x0d}, Sampled: true, Source: event.FromHeader,
			State: "a=b",
		}
		return e
	}
	none, piece := event.Piece{}, event.Piece{Outgoing: true, Serial: 9, Last: true}
	v4 := event.Endpoints{Local: netip.MustParseAddrPort("127.0.0.1:80"), Remote: netip.MustParseAddrPort("0.0.0.0:81")}
	v6 := event.Endpoints{Local: netip.MustParseAddrPort("[7f00:1::1]:80"), Remote: netip.MustParseAddrPort("127.0.0.2:81")}
	overUnix := func(path, want string) decodeCase {
		return decodeCase{
			withData(bpf.UsEventKindEVENT_REQUEST, span.HTTP, unix.AF_UNIX, path),
			whole(event.Request, span.HTTP, none, event.Endpoints{Unix: true, Path: want}),
		}
	}
	return map[string]decodeCase{
		"abort": {
			ending(bpf.UsEventKindEVENT_ABORT),
			event.Event{Kind: event.Abort, Time: 2, Conn: conn, Seq: 5, Status: 503, Cause: event.SocketError, Errno: syscall.Errno(8)},
		},
		"reset": {
			ending(bpf.UsEventKindEVENT_RESET),
			event.Event{Kind: event.Reset, Time: 2, Conn: conn, Seq: 5, Status: 8, Cause: event.SocketError},
		},
		"response": {
			recordOf(t, bpf.UsResponseEvent{Traffic: bpf.UsTrafficEvent{Kind: bpf.UsEventKindEVENT_RESPONSE, Status: 200}, ResponseSize: 8}, ""),
			event.Event{Kind: event.Response, Status: 200, Sizes: span.Sizes{Response: 7, HasResponse: true}},
		},
		"fragment":       {withData(bpf.UsEventKindEVENT_FRAGMENT, span.HTTP2, unix.AF_INET, ""), part(event.Fragment, span.HTTP2, none)},
		"block":          {withData(bpf.UsEventKindEVENT_BLOCK, span.HTTP, unix.AF_INET, ""), part(event.Block, span.HTTP, piece)},
		"path":           {withData(bpf.UsEventKindEVENT_PATH, span.GRPC, unix.AF_INET, ""), part(event.Path, span.GRPC, none)},
		"request":        {withData(bpf.UsEventKindEVENT_REQUEST, span.HTTP, unix.AF_INET, ""), whole(event.Request, span.HTTP, none, v4)},
		"stream":         {withData(bpf.UsEventKindEVENT_REQUEST, span.HTTP2, unix.AF_INET6, ""), whole(event.Request, span.HTTP2, piece, v6)},
		"failed connect": {withData(bpf.UsEventKindEVENT_CONNECT_FAILED, span.TCP, unix.AF_INET, ""), whole(event.ConnectFailed, span.TCP, none, v4)},
		"named socket":   overUnix("/run/a\x00junk", "/run/a"),
		"abstract name":  overUnix("\x00a\x00b\x00\x00", "@a\x00b"),
		"socket pair":    overUnix("", ""),
		"fork": {
			recordOf(t, bpf.UsProcessEvent{Kind: bpf.UsEventKindEVENT_FORK, Selected: true, Pid: 1, Time: 2, Parent: 3, Comm: [16]byte{'s', 'h', 0, 'x'}}, ""),
			event.Event{Kind: event.Fork, Selected: true, PID: 1, Time: 2, Parent: 3, Comm: "sh"},
		},
	}
}

func TestDecode(t *testing.T) {
	for name, c := range decodeCases(t) {
		t.Run(name, func(t *testing.T) {
			got := event.Event{Comm: "stale", Data: []byte("stale"), Began: -1}
			if err := decode(c.record, &got); err != nil || !reflect.DeepEqual(got, c.want) {
				t.Errorf("got %+v, %v\nwant %+v", got, err, c.want)
			}
			for n := range c.record {
				if decode(c.record[:n], &got) == nil {
					t.Errorf("%d of its %d bytes were accepted", n, len(c.record))
				}
			}
			if c.want.Data != nil && decode(append(c.record, 0), &got) == nil {
				t.Error("a byte too many was accepted")
			}
		})
	}
}

func FuzzDecode(f *testing.F) {
	cases := decodeCases(f)
	for _, c := range cases {
		f.Add(c.record)
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		record = slices.Clone(record) // For its alignment.
		var fresh event.Event
		if decode(record, &fresh) != nil {
			return
		}
		if fresh.Kind != event.Kind(record[0]) {
			t.Errorf("kind %d became %d", record[0], fresh.Kind)
		}
		if len(fresh.Data) > 0 && &fresh.Data[0] != &record[binary.Size(bpf.UsRequestEvent{})] {
			t.Error("the data is not what follows the event")
		}
		for _, earlier := range []string{"stream", "named socket", "abort", "fork"} {
			reused := cases[earlier].want
			if err := decode(record, &reused); err != nil || !reflect.DeepEqual(reused, fresh) {
				t.Errorf("after a %s it is %+v, %v, but otherwise %+v", earlier, reused, err, fresh)
			}
		}
	})
}

// decode converts numbers without looking at them.
func TestConstantsMatchTheKernels(t *testing.T) {
	spec, err := bpf.LoadUs()
	if err != nil {
		t.Fatal(err)
	}
	checkEnum(t, spec.Types, "event_kind", "EVENT_", map[string]event.Kind{
		"FRAGMENT": event.Fragment, "REQUEST": event.Request, "RESPONSE": event.Response, "ABORT": event.Abort,
		"CONNECT_FAILED": event.ConnectFailed, "BLOCK": event.Block, "RESET": event.Reset, "PATH": event.Path,
		"ROUTE": event.Route, "RESPONSE_HEAD": event.ResponseHead, "TABLE": event.Table, "FIELDS": event.Fields, "STATEMENT": event.Statement,
		"BODY": event.Body, "PREAMBLE": event.Preamble,
		"FORK": event.Fork, "EXEC": event.Exec, "JOIN": event.Join, "EXIT": event.Exit,
		// Read keeps these to itself.
		"NEEDS_PROBE":      event.Kind(bpf.UsEventKindEVENT_NEEDS_PROBE),
		"ASKED_FIONREAD":   event.Kind(bpf.UsEventKindEVENT_ASKED_FIONREAD),
		"OPERATION_BEGINS": event.OperationBegins, "OPERATION_GOES_ON": event.OperationGoesOn, "OPERATION_ENDS": event.OperationEnds,
		"MESSAGES":      event.Kind(bpf.UsEventKindEVENT_MESSAGES),
		"RUNTIME_READY": event.Kind(bpf.UsEventKindEVENT_RUNTIME_READY),
		"USES_TLS":      event.Kind(bpf.UsEventKindEVENT_USES_TLS),
		"LISTENS":       event.Kind(bpf.UsEventKindEVENT_LISTENS),
	})
	checkEnum(t, spec.Types, "cause", "CAUSE_", map[string]event.Cause{
		"SOCKET_ERROR": event.SocketError, "PEER_CLOSED": event.PeerClosed, "LOCAL_CLOSED": event.LocalClosed,
		"FRAMING_LOST": event.FramingLost,
	})
	checkEnum(t, spec.Types, "source", "SOURCE_", map[string]event.Source{
		"NONE": event.NoParent, "HEADER": event.FromHeader, "SAME_NODE": event.FromSameNode, "TCP_OPTION": event.FromTCPOption,
		"THREAD": event.FromThread, "GOROUTINE": event.FromGoroutine, "GO_CONTEXT": event.FromGoContext,
		"FORWARDED_HEADER": event.FromForwardedHeader, "APPLICATION": event.FromApplication,
		"PYTHON_TASK": event.FromPythonTask, "HELPER": event.FromHelper, "PROXY": event.FromProxy, "PARENT_PROCESS": event.FromParentProcess,
		"GUESSED": event.FromGuess, "GUESSED_PROCESS": event.FromGuessedProcess, "TASK": event.FromTask,
	})
	checkEnum(t, spec.Types, "role", "ROLE_", map[string]span.Kind{"SERVER": span.Server, "CLIENT": span.Client})
	checkEnum(t, spec.Types, "protocol", "PROTOCOL_", map[string]span.Protocol{
		"TCP": span.TCP, "HTTP": span.HTTP, "HTTP2": span.HTTP2, "GRPC": span.GRPC,
	})
}

func checkEnum[T ~uint8](t *testing.T, types *btf.Spec, name, prefix string, want map[string]T) {
	t.Helper()
	var enum *btf.Enum
	if err := types.TypeByName(name, &enum); err != nil {
		t.Fatal(err)
	}
	got := map[string]T{}
	for _, v := range enum.Values {
		got[strings.TrimPrefix(v.Name, prefix)] = T(v.Value)
	}
	if !maps.Equal(got, want) {
		t.Errorf("enum %s is %v in C, but %v in Go", name, got, want)
	}
}
