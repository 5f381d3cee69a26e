package probes

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/probes/internal/bpf"
)

// view returns the T at the start of a record, and what follows it. A record's buffer is aligned for any T.
func view[T any](record []byte) (*T, []byte, error) {
	size := int(unsafe.Sizeof(*new(T)))
	if len(record) < size {
		return nil, nil, fmt.Errorf("an event has %d bytes, but a %T needs %d", len(record), *new(T), size)
	}
	return (*T)(unsafe.Pointer(&record[0])), record[size:], nil
}

// decode fills e from a record, to which e.Data then refers. Package event numbers its constants as the C does.
func decode(record []byte, e *event.Event) error {
	if len(record) > 0 && bpf.UsEventKind(record[0]) >= bpf.UsEventKindEVENT_FORK {
		return decodeProcess(record, e)
	}
	if len(record) > 0 && bpf.UsEventKind(record[0]) >= bpf.UsEventKindEVENT_MESSAGES && event.Kind(record[0]) < event.Settled {
		return decodeMessage(record, e)
	}
	traffic, _, err := view[bpf.UsTrafficEvent](record)
	if err != nil {
		return err
	}
	// Field by field, as a literal would be built elsewhere and copied.
	*e = event.Event{}
	e.Kind, e.Time, e.PID, e.Seq = event.Kind(traffic.Kind), int64(traffic.Time), traffic.Pid, traffic.Seq
	e.Conn = event.Conn{Socket: traffic.Sk, Generation: traffic.Generation}
	e.Offset, e.Status = int(traffic.Offset), int(traffic.Status)
	e.Cause, e.Errno = event.Cause(traffic.Cause), syscall.Errno(traffic.Error)
	e.Facts.RTT, e.Facts.Retransmissions = traffic.RttUs, traffic.Retransmissions
	if e.Kind == event.Reset {
		e.Status, e.Errno = int(traffic.Error), 0
	}
	if e.Kind == event.Response || e.Kind == event.Abort || e.Kind == event.Reset {
		e.Carrier, e.Offset = span.Carrier(traffic.Offset), 0 // The two are a union.
	}
	if e.Kind == event.Response {
		return decodeResponse(record, &e.Sizes, &e.Facts)
	}
	if e.Kind == event.Abort || e.Kind == event.Reset || e.Kind == event.Settled || e.Kind == event.Slipped {
		return nil
	}

	request, rest, err := view[bpf.UsRequestEvent](record)
	if err != nil {
		return err
	}
	pathEnd := int(traffic.Len) + int(request.Endpoints.PathLen)
	if want := pathEnd + int(request.StateLen); len(rest) != want {
		return fmt.Errorf("an event has %d bytes of data, but declares %d", len(rest), want)
	}
	e.Data = rest[:traffic.Len]
	e.Protocol = span.Protocol(request.Protocol)
	if e.Kind == event.Block || e.Kind == event.Request && e.Protocol == span.HTTP2 {
		e.Piece = event.Piece{Outgoing: request.Outgoing, Serial: request.Serial, First: request.First, Last: request.Last}
	} else if e.Kind == event.Request {
		e.Doubt = decodeDoubt(request)
	} else if e.Kind >= event.Table {
		decodeTold(request, e)
	}
	if e.Kind == event.OperationBegins {
		e.Role = span.Kind(request.Role)
		decodeContext(request, &e.Context)
	}
	if e.Kind == event.Request || e.Kind == event.ConnectFailed {
		e.Began, e.Role, e.Facts.Connect = int64(request.Began), span.Kind(request.Role), event.Micros(request.ConnectUs)
		decodeContext(request, &e.Context)
		e.Context.State = string(rest[pathEnd:])
		e.Endpoints = decodeEndpoints(request, rest[traffic.Len:pathEnd])
		e.Endpoints.TLS = request.Endpoints.Tls
	}
	return nil
}

func decodeTold(request *bpf.UsRequestEvent, e *event.Event) {
	switch e.Kind {
	case event.Table:
		e.Role, e.Piece.Outgoing = span.Kind(request.Role), request.Outgoing
	case event.Fields:
		e.Message.Reply = e.Status != 0
	case event.Body:
		e.Message.Reply, e.Offset, e.Errno = e.Status != 0, int(e.Errno), 0
	case event.Statement:
		e.Role, e.Message.Protocol = span.Client, uint8(e.Seq)
	}
}

func decodeResponse(record []byte, sizes *span.Sizes, statistics *event.Facts) error {
	response, _, err := view[bpf.UsResponseEvent](record)
	if err != nil {
		return err
	}
	statistics.FirstByte = int64(response.FirstByte)
	statistics.CPU, statistics.CPUWait = event.Micros(response.CpuUs), event.Micros(response.CpuWaitUs)
	if size := response.RequestSize; size > 0 {
		sizes.Request, sizes.HasRequest = int64(size-1), true
	}
	if size := response.ResponseSize; size > 0 {
		sizes.Response, sizes.HasResponse = int64(size-1), true
	}
	return nil
}

func decodeProcess(record []byte, e *event.Event) error {
	process, _, err := view[bpf.UsProcessEvent](record)
	if err != nil {
		return err
	}
	*e = event.Event{
		Kind: event.Kind(process.Kind), Time: int64(process.Time), PID: process.Pid, Parent: process.Parent,
		Selected: process.Selected, Comm: unix.ByteSliceToString(process.Comm[:]),
	}
	return nil
}

func decodeContext(request *bpf.UsRequestEvent, c *event.Context) {
	from := &request.Context
	binary.NativeEndian.PutUint64(c.TraceID[:8], from.Trace[0])
	binary.NativeEndian.PutUint64(c.TraceID[8:], from.Trace[1])
	binary.NativeEndian.PutUint64(c.ID[:], from.Id)
	binary.NativeEndian.PutUint64(c.Parent[:], from.Parent)
	c.Sampled, c.Source = from.Flags&1 != 0, event.Source(from.Source)
}

func decodeDoubt(request *bpf.UsRequestEvent) event.Doubt {
	const unread = 0x02
	d := &request.Doubt
	if d.Flags == 0 {
		return event.Doubt{}
	}
	return event.Doubt{Unproven: true, Unread: d.Flags&unread != 0, Slips: d.Slips, Excess: d.Excess}
}

func decodeEndpoints(request *bpf.UsRequestEvent, path []byte) event.Endpoints {
	ends := &request.Endpoints
	if ends.Family == unix.AF_UNIX {
		if len(path) > 0 && path[0] == 0 {
			return event.Endpoints{Unix: true, Path: "@" + string(bytes.TrimRight(path[1:], "\x00"))}
		}
		return event.Endpoints{Unix: true, Path: unix.ByteSliceToString(path)}
	}
	address := func(raw [16]byte) netip.Addr {
		if ends.Family == unix.AF_INET {
			return netip.AddrFrom4([4]byte(raw[:4]))
		}
		return netip.AddrFrom16(raw).Unmap()
	}
	return event.Endpoints{
		Local:  netip.AddrPortFrom(address(ends.Local), ends.LocalPort),
		Remote: netip.AddrPortFrom(address(ends.Remote), ends.RemotePort),
	}
}
