package httpconv

import (
	"bytes"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/redact"
	"github.com/underspan/underspan/internal/event"
)

const redacted = attrs.Redacted

var (
	nameBytes = newAlphabet(alphanumeric + "-._~%")
	ipv6Bytes = newAlphabet(digits + "abcdefABCDEF:.")
	portBytes = newAlphabet(digits)
)

// authority is a valid host and port. The zero value means none.
type authority struct {
	// text is both as they were written; host has no brackets.
	text, host []byte
	// port is 0 if none was written.
	port int
	// userInfo is set if there was user info, which is not kept.
	userInfo bool
}

func parseAuthority(p []byte) authority {
	at := bytes.IndexByte(p, '@') // It is much the quicker at finding none.
	if at >= 0 {
		at = bytes.LastIndexByte(p, '@')
	}
	a := authority{text: p[at+1:], userInfo: at >= 0}
	var port []byte
	if len(a.text) > 0 && a.text[0] == '[' {
		host, rest, closed := cut(a.text[1:], ']')
		if rest, port, _ = cut(rest, ':'); !closed || len(rest) > 0 || !ipv6Bytes.spells(host) {
			return authority{}
		}
		a.host = host
	} else if a.host, port, _ = cut(a.text, ':'); !nameBytes.spells(a.host) {
		return authority{}
	}
	if len(a.host) > 255 || len(port) > 5 || len(port) > 0 && !portBytes.spells(port) {
		return authority{}
	}
	for _, digit := range port {
		a.port = a.port*10 + int(digit-'0')
	}
	if a.port > 65535 {
		return authority{}
	}
	return a
}

// scheme is one of a fixed few, because it becomes a metric label. The zero value means none.
type scheme struct {
	name string
	port int
}

var (
	plain   = scheme{"http", 80}
	secure  = scheme{"https", 443}
	schemes = [...]scheme{plain, secure, {"ws", 80}, {"wss", 443}, {"ftp", 21}}
)

func socketScheme(ends *event.Endpoints) scheme {
	if ends.TLS {
		return secure
	}
	return plain
}

func parseScheme(p []byte) scheme {
	for _, s := range schemes {
		if is(p, s.name) {
			return s
		}
	}
	return scheme{}
}

// target is a request target (RFC 9112, section 3.2), taken apart.
type target struct {
	scheme    scheme
	authority authority
	// isURL is unset for CONNECT, and for a target that is not understood and so cannot be redacted.
	isURL       bool
	path, query []byte
	hasQuery    bool
	// cut is set if the query, or else the path, goes on past the end of the head.
	cut bool
	// hostUnseen is set if the request may have named a host that could not be decoded.
	hostUnseen bool
}

func parseTarget(h *Head, implied scheme) target {
	t := target{scheme: implied}
	p, _, hasFragment := cut(h.target, '#')
	t.cut = h.targetCut && !hasFragment
	switch {
	case len(p) == 0:
		return t
	case string(h.method) == "CONNECT" && p[0] != '/':
		if !h.targetCut && !hasFragment {
			t.authority = parseAuthority(p)
		}
		return t
	case p[0] != '/' && string(p) != "*":
		name, rest, _ := bytes.Cut(p, []byte("://"))
		end := bytes.IndexAny(rest, "/?")
		if end < 0 {
			if h.targetCut || hasFragment {
				return t // What looks like a host may be the start of user info.
			}
			end = len(rest)
		}
		s, a := parseScheme(name), parseAuthority(rest[:end])
		if s.name == "" || a.host == nil {
			return t
		}
		t.scheme, t.authority, p = s, a, rest[end:]
	}
	t.isURL = true
	t.path, t.query, t.hasQuery = cut(p, '?')
	return t
}

// defaultTo takes the Host header, which counts if nothing else has named a host.
func (t *target) defaultTo(host []byte) {
	if t.authority.host == nil {
		t.authority = parseAuthority(host)
	}
}

func (t *target) writePath(b *attrs.Builder) {
	b.WriteURL(t.path)
	if t.cut && !t.hasQuery {
		b.WriteConst(attrs.Ellipsis)
	}
}

// writeQuery keeps the names of parameters. One with no value is redacted whole, as it may be a token, and so is one
// whose name looks like a secret.
func (t *target) writeQuery(b *attrs.Builder) {
	for rest, more := t.query, true; more; {
		var parameter []byte
		parameter, rest, more = cut(rest, '&')
		// Padding is no value: "dG9rZW4=" is a token too.
		if name, value, _ := cut(parameter, '='); len(value) > 0 && string(value) != "=" && !redact.IsSecret(name) {
			b.WriteURL(name)
			b.WriteConst("=")
		}
		if len(parameter) > 0 {
			b.WriteConst(redacted)
		}
		if more {
			b.WriteConst("&")
		}
	}
	if t.cut {
		b.WriteConst(attrs.Ellipsis)
	}
}
