package probes

import (
	"fmt"
	"syscall"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/probes/internal/bpf"
)

// decodeMessage is decode for the protocols other than HTTP.
func decodeMessage(record []byte, e *event.Event) (err error) {
	var call *bpf.UsRequestEvent
	pathLen, stateLen := 0, 0
	if event.Kind(record[0]) == event.Call {
		if call, record, err = view[bpf.UsRequestEvent](record); err != nil {
			return err
		}
		pathLen, stateLen = int(call.Endpoints.PathLen), int(call.StateLen)
	}
	m, rest, err := view[bpf.UsMessageEvent](record)
	if err != nil {
		return err
	}
	traffic := &m.Traffic
	pathEnd := int(traffic.Len) + pathLen
	if want := pathEnd + stateLen; len(rest) != want {
		return fmt.Errorf("a message has %d bytes of data, but declares %d", len(rest), want)
	}
	*e = event.Event{
		Kind: event.Kind(traffic.Kind), Time: int64(traffic.Time), PID: traffic.Pid, Role: span.Kind(m.Role),
		Conn: event.Conn{Socket: traffic.Sk, Generation: traffic.Generation}, Data: rest[:traffic.Len],
		Cause: event.Cause(traffic.Cause), Errno: syscall.Errno(traffic.Error),
		Facts: event.Facts{RTT: traffic.RttUs, Retransmissions: traffic.Retransmissions},
		Message: event.Message{
			Key: m.Key, Detail: m.Detail, Type: m.Type, Protocol: m.Protocol, Reply: m.Reply, First: m.First,
			AfterGap: m.AfterGap, Alone: m.Alone, Fresh: m.Fresh,
			Unseen: m.Unseen, SwitchedOff: m.SwitchedOff,
		},
	}
	if call != nil {
		e.Began, e.Facts.Connect = int64(call.Began), event.Micros(call.ConnectUs)
		e.Doubt = decodeDoubt(call)
		decodeContext(call, &e.Context)
		e.Context.State = string(rest[pathEnd:])
		e.Endpoints = decodeEndpoints(call, rest[traffic.Len:pathEnd])
		e.Endpoints.TLS = call.Endpoints.Tls
	}
	return nil
}
