// Package httpconv describes HTTP/1 requests in the terms of OpenTelemetry's stable HTTP conventions. HTTP/2
// has the same semantics, and is described here too once its fields are decoded.
package httpconv

import (
	"net/netip"
	"strconv"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/headers"
	"github.com/underspan/underspan/correlate/internal/redact"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// Describer turns heads into attributes. The zero value has the default settings.
type Describer struct {
	// Methods, unless empty, replace the known methods.
	Methods                         []string
	RequestHeaders, ResponseHeaders *headers.Choice
	Paths                           conf.Paths
}

// Path returns what may be exported of a path.
func (d *Describer) Path(path []byte) []byte {
	if d.Paths == conf.PathsInFull {
		return path
	}
	return redact.Path(path)
}

var methods = []string{"GET", "POST", "PUT", "DELETE", "HEAD", "PATCH", "OPTIONS", "CONNECT", "TRACE", "QUERY"}

// Request adds what a head says to b, and returns the span's name. The head may stop anywhere after its method.
func (d *Describer) Request(b *attrs.Builder, data []byte, role span.Kind, ends *event.Endpoints) (name string, ok bool) {
	var h Head
	if !h.Parse(data) {
		return "", false
	}
	name, _ = d.Describe(b, &h, role, ends)
	d.RequestHead(b, data)
	return name, true
}

// Describe adds what a head says to b, apart from the chosen headers. It returns the span's name, and the one that
// replaces that if the request is the call of a known API.
func (d *Describer) Describe(b *attrs.Builder, h *Head, role span.Kind, ends *event.Endpoints) (name, title string) {
	t := parseTarget(h, socketScheme(ends))
	return d.describe(b, h, &t, role, ends)
}

func (d *Describer) describe(b *attrs.Builder, h *Head, t *target, role span.Kind, ends *event.Endpoints) (name, title string) {
	name, t.path = d.addMethod(b, h.method), d.Path(t.path)
	if role == span.Server {
		addServer(b, h, t, ends)
	} else {
		t.defaultTo(h.host)
		addClient(b, t, ends)
	}
	if h.version != "" {
		b.Const(attrs.ProtocolVersion, h.version)
	}
	if len(h.userAgent) > 0 && !b.Brief {
		b.Text(attrs.UserAgent, h.userAgent)
	}
	return name, d.addAPI(b, h, t)
}

// AddStatus adds a status to s, and returns its error.type if it is a failure.
func AddStatus(s *span.Span, status int) (errorType string) {
	s.Attrs = span.AppendInt(s.Attrs, attrs.StatusCode, int64(status))
	if status >= 500 || status < 100 || status >= 400 && s.Kind == span.Client {
		return strconv.Itoa(status)
	}
	return ""
}

func (d *Describer) addMethod(b *attrs.Builder, method []byte) (name string) {
	all := d.Methods
	if len(all) == 0 {
		all = methods
	}
	for _, known := range all {
		if string(method) == known {
			b.Const(attrs.Method, known)
			return known
		}
	}
	b.Const(attrs.Method, attrs.Other)
	if len(method) > 0 {
		b.Text(attrs.MethodOriginal, method)
	}
	return "HTTP"
}

func addServer(b *attrs.Builder, h *Head, t *target, ends *event.Endpoints) {
	client, host, proto := h.origin()
	if s := parseScheme(proto); s.name != "" {
		t.scheme = s
	}
	b.Const(attrs.URLScheme, t.scheme.name)
	addPathAndQuery(b, t)
	if b.Brief {
		return
	}
	if len(host) > 0 {
		if a := parseAuthority(host); a.host != nil {
			t.authority = a
		}
	}
	t.defaultTo(h.host)
	if t.authority.host != nil || !t.hostUnseen {
		addServerAddress(b, t.authority.host, t.authority.port, ends.Local, ends.Path)
	}
	if addr := parseClient(client); addr.IsValid() {
		b.Addr(attrs.ClientAddress, addr)
	} else if ends.Client.IsValid() {
		b.Addr(attrs.ClientAddress, ends.Client)
	} else if ends.Remote.IsValid() {
		b.Addr(attrs.ClientAddress, ends.Remote.Addr())
	}
}

func addPathAndQuery(b *attrs.Builder, t *target) {
	if t.isURL {
		b.Open(attrs.URLPath)
		if len(t.path) == 0 {
			b.WriteConst("/")
		}
		t.writePath(b)
		b.Close()
	}
	if len(t.query) > 0 && !b.Brief {
		b.Open(attrs.URLQuery)
		t.writeQuery(b)
		b.Close()
	}
}

func addClient(b *attrs.Builder, t *target, ends *event.Endpoints) {
	b.Const(attrs.URLScheme, t.scheme.name)
	if t.hostUnseen {
		addPathAndQuery(b, t)
		return
	}
	if t.isURL && (t.authority.host != nil || ends.Remote.IsValid()) {
		addFullURL(b, t, ends.Remote)
	}
	port := t.authority.port
	if port == 0 && !ends.Unix {
		port = t.scheme.port
	}
	addServerAddress(b, t.authority.host, port, ends.Remote, ends.Path)
}

func addFullURL(b *attrs.Builder, t *target, peer netip.AddrPort) {
	b.Open(attrs.URLFull)
	b.WriteConst(t.scheme.name)
	b.WriteConst("://")
	if t.authority.userInfo {
		b.WriteConst(redacted + ":" + redacted + "@")
	}
	if t.authority.host != nil {
		b.WriteURL(t.authority.text)
	} else {
		b.WriteAddrPort(peer)
	}
	if string(t.path) != "*" {
		t.writePath(b)
	}
	if t.hasQuery {
		b.WriteConst("?")
		t.writeQuery(b)
	}
	b.Close()
}

// addServerAddress names the server as the request does or, failing that, by its socket.
func addServerAddress(b *attrs.Builder, host []byte, port int, socket netip.AddrPort, path string) {
	switch {
	case host != nil:
		b.Text(attrs.ServerAddress, host)
		if port != 0 {
			b.Int(attrs.ServerPort, port)
		}
	case socket.IsValid():
		b.Addr(attrs.ServerAddress, socket.Addr())
		b.Int(attrs.ServerPort, int(socket.Port()))
	case path != "":
		b.Text(attrs.ServerAddress, []byte(path))
	}
}

// parseClient returns the IP address in what a proxy calls its client, which may have a port.
func parseClient(p []byte) netip.Addr {
	if len(p) == 0 {
		return netip.Addr{}
	}
	if a := parseAuthority(p); a.host != nil {
		p = a.host
	}
	if !ipv6Bytes.spells(p) {
		return netip.Addr{}
	}
	// Nothing keeps the string: the error is dropped, and the alphabet rules out a zone.
	addr, _ := netip.ParseAddr(unsafe.String(&p[0], len(p)))
	return addr.Unmap()
}
