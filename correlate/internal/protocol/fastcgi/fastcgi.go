// Package fastcgi decodes what bpf/protocols/fastcgi.h reports, as the HTTP request that it stands for.
package fastcgi

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/span"
)

const (
	endRequest = 3
	// outputKept is how much the framer keeps of a request's output.
	outputKept = 2048
)

// refusals name the protocol statuses of END_REQUEST.
var refusals = [...]string{1: "CANT_MPX_CONN", 2: "OVERLOADED", 3: "UNKNOWN_ROLE"}

type decoder struct {
	dialog.Conn
	*buffers
}

// buffers are where a request is spelled as HTTP/1.
type buffers struct{ head, headers []byte }

// The States of a call are the output so far, while its head is unfinished, and then this.
type headSeen struct{}

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Framer: 2, New: New}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	return &decoder{conn, dialog.Shared[buffers](conn)}
}

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

// cutPair splits off a parameter, and returns a nil rest unless it is whole.
func cutPair(data []byte) (name, value, rest []byte) {
	var lengths [2]int
	for i := range lengths {
		switch {
		case len(data) >= 1 && data[0] < 0x80:
			lengths[i], data = int(data[0]), data[1:]
		case len(data) >= 4:
			lengths[i], data = int(binary.BigEndian.Uint32(data)&0x7fffffff), data[4:]
		default:
			return nil, nil, nil
		}
	}
	end := lengths[0] + lengths[1]
	if end > len(data) {
		return nil, nil, nil
	}
	return data[:lengths[0]], data[lengths[0]:end], data[end:]
}

// params are the parameters that are not headers.
type params struct {
	method, uri, script, pathInfo, query, client []byte
	https                                        bool
}

// read also leaves the headers in d.headers.
func (d *decoder) read(data []byte) (p params) {
	d.headers = d.headers[:0]
	for name, value, rest := cutPair(data); rest != nil; name, value, rest = cutPair(rest) {
		if bytes.ContainsAny(value, "\r\n") {
			continue
		}
		switch string(name) {
		case "REQUEST_METHOD":
			p.method = value
		case "REQUEST_URI":
			p.uri = value
		case "SCRIPT_NAME":
			p.script = value
		case "PATH_INFO":
			p.pathInfo = value
		case "QUERY_STRING":
			p.query = value
		case "REMOTE_ADDR":
			p.client = value
		case "HTTPS":
			p.https = len(value) > 0 && string(value) != "off"
		default:
			if header, ok := bytes.CutPrefix(name, []byte("HTTP_")); ok && !bytes.ContainsAny(header, ":\r\n") {
				d.addHeader(header, value)
			}
		}
	}
	return p
}

func (d *decoder) addHeader(name, value []byte) {
	for _, c := range name {
		if c == '_' {
			c = '-'
		}
		d.headers = append(d.headers, c)
	}
	d.headers = append(append(append(d.headers, ':'), value...), '\n')
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) (ok bool) {
	p := d.read(m.Data)
	head := append(append(d.head[:0], p.method...), ' ')
	if head = append(head, p.uri...); len(p.uri) == 0 {
		if head = append(append(head, p.script...), p.pathInfo...); len(p.query) > 0 {
			head = append(append(head, '?'), p.query...)
		}
	}
	d.head = append(append(append(head, " FastCGI\n"...), d.headers...), '\n')

	// The scheme and the client are those that the web server has seen.
	ends := *call.Ends
	if ends.TLS = p.https; d.Role == span.Server {
		client, _ := netip.ParseAddr(string(p.client)) // Without one there is no client.address.
		ends.Remote = netip.AddrPortFrom(client.WithZone("").Unmap(), 0)
	}
	call.Span.Protocol, call.Holds = span.HTTP, outputKept
	call.Span.Name, ok = d.HTTP.Request(b, d.head, d.Role, &ends)
	b.Const("network.protocol.name", "fastcgi")
	return ok
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	call := open.Find(m.Key)
	switch {
	case call == nil:
	case m.Type == endRequest:
		if len(m.Data) > 4 && int(m.Data[4]) < len(refusals) {
			call.Failure = refusals[m.Data[4]]
		}
		open.End(call)
	default:
		d.output(call, m.Data)
	}
}

func (d *decoder) output(call *dialog.Call, data []byte) {
	switch earlier := call.State.(type) {
	case headSeen:
		return
	case []byte:
		data = append(earlier, data...)
	}
	status, end := statusOf(data)
	if call.Status = status; end == 0 && len(data) < outputKept {
		call.State = slices.Clone(data)
		return
	}
	if call.State = (headSeen{}); d.HTTP.ResponseHeaders != nil && status != 0 {
		if end != 0 {
			data = data[:end]
		}
		call.ResponseHead = slices.Concat([]byte("HTTP/1.1 "+strconv.Itoa(status)+" \r\n"), data)
	}
}

// statusOf reads the head of a CGI response. It returns the status and the head's length, or 0 for either if it
// does not get that far.
func statusOf(output []byte) (status, end int) {
	implied := 200
	for rest := output; ; {
		line, after, whole := bytes.Cut(rest, []byte("\n"))
		if !whole {
			return max(status, 0), 0
		}
		rest = after
		name, value, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("\r")), []byte(":"))
		switch {
		case len(name) == 0 && status == 0:
			return implied, len(output) - len(rest)
		case len(name) == 0:
			return max(status, 0), len(output) - len(rest)
		case bytes.EqualFold(name, []byte("location")):
			implied = 302
		case bytes.EqualFold(name, []byte("status")) && status == 0:
			digits, _, _ := bytes.Cut(bytes.TrimSpace(value), []byte(" "))
			if status, _ = strconv.Atoi(string(digits)); status < 100 || status > 999 {
				status = -1
			}
		}
	}
}
