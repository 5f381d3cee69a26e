package httpconv

import (
	"bytes"

	"github.com/underspan/underspan/correlate/internal/attrs"
)

// Head holds the parts of a request head that spans use, as slices of the head. No other header is
// looked at unless the user has chosen it.
type Head struct {
	method, target []byte
	// targetCut is set if the head stops inside the target.
	targetCut bool
	// version is "1.0", "1.1" or, if it is another or was not seen, empty.
	version string

	// Each is the first header of its name, and nil if there is none.
	host, userAgent                                        []byte
	forwarded, forwardedFor, forwardedHost, forwardedProto []byte

	// action is that of SQS.
	api    api
	action []byte
}

// Parse reads data, which may stop anywhere, into a zero Head. It fails only if data does not start with a whole method.
func (h *Head) Parse(data []byte) bool {
	line, data, whole := cutLine(skipBlankLines(data))
	if !h.parseRequestLine(line, whole) {
		return false
	}
	for {
		// A header that was cut is left out: half of a host name is another host.
		if line, data, whole = cutLine(data); !whole || len(line) == 0 {
			return true
		}
		if field, value := h.field(line); field != nil && *field == nil {
			// Some servers end a line at a bare CR, so what follows one may be another header.
			value, _, _ = cut(value, '\r')
			*field = trim(value)
		} else if len(line) >= shortestSign {
			h.noteAPI(line)
		}
	}
}

// AppendKey appends all that h holds, so that two heads with the same key are described alike.
func (h *Head) AppendKey(key []byte) []byte {
	var form byte
	if h.version != "" {
		form = h.version[len(h.version)-1]
	}
	if h.targetCut {
		form |= 0x80
	}
	key = attrs.AppendKeyPart(append(key, form, byte(h.api)), 0, h.method)
	key = attrs.AppendKeyPart(key, 8, h.action)
	key = attrs.AppendKeyPart(key, 1, h.target)
	key = attrs.AppendKeyPart(key, 2, h.host)
	key = attrs.AppendKeyPart(key, 3, h.userAgent)
	key = attrs.AppendKeyPart(key, 4, h.forwarded)
	key = attrs.AppendKeyPart(key, 5, h.forwardedFor)
	key = attrs.AppendKeyPart(key, 6, h.forwardedHost)
	return attrs.AppendKeyPart(key, 7, h.forwardedProto)
}

func (h *Head) parseRequestLine(line []byte, whole bool) bool {
	var found bool
	if h.method, line, found = cut(line, ' '); !found || !isToken(h.method) {
		return false
	}
	h.target, line, found = cut(trimLeft(line), ' ')
	h.targetCut = !found && !whole
	if whole {
		switch string(trim(line)) {
		case "HTTP/1.1":
			h.version = "1.1"
		case "HTTP/1.0":
			h.version = "1.0"
		}
	}
	return true
}

// field returns where the header on this line belongs, or nil, and its value.
// A letter or two tell which it can be, so no line is searched for its colon.
func (h *Head) field(line []byte) (field *[]byte, value []byte) {
	const lower, prefix = 0x20, "X-Forwarded-"
	var name string
	switch first := line[0] | lower; {
	case first == 'h':
		name, field = "Host:", &h.host
	case first == 'u':
		name, field = "User-Agent:", &h.userAgent
	case first == 'f':
		name, field = "Forwarded:", &h.forwarded
	case first != 'x' || len(line) <= len(prefix):
		return nil, nil
	case line[len(prefix)]|lower == 'f':
		name, field = prefix+"For:", &h.forwardedFor
	case line[len(prefix)]|lower == 'h':
		name, field = prefix+"Host:", &h.forwardedHost
	default:
		name, field = prefix+"Proto:", &h.forwardedProto
	}
	// The usual spelling is quick to compare. With as many bytes as the name, only ASCII can fold to it.
	if sent := line[:min(len(line), len(name))]; string(sent) != name && !bytes.EqualFold(sent, []byte(name)) {
		return nil, nil
	}
	return field, line[len(name):]
}

// origin returns what proxies say of the original request: who sent it, to which host, with which
// scheme. Forwarded (RFC 7239) wins over X-Forwarded-*, and the first hop over later ones.
func (h *Head) origin() (client, host, scheme []byte) {
	if len(h.forwarded)+len(h.forwardedFor)+len(h.forwardedHost)+len(h.forwardedProto) == 0 {
		return nil, nil, nil
	}
	client, host, scheme = firstHop(h.forwardedFor), firstHop(h.forwardedHost), firstHop(h.forwardedProto)
	for rest := firstHop(h.forwarded); len(rest) > 0; {
		var pair []byte
		pair, rest, _ = cut(rest, ';')
		name, value, _ := cut(trim(pair), '=')
		switch value = bytes.Trim(value, `"`); {
		case is(name, "for"):
			client = value
		case is(name, "host"):
			host = value
		case is(name, "proto"):
			scheme = value
		}
	}
	return client, host, scheme
}

func firstHop(list []byte) []byte {
	first, _, _ := cut(list, ',')
	return trim(first)
}

func skipBlankLines(data []byte) []byte {
	for len(data) > 0 && (data[0] == '\r' || data[0] == '\n') {
		data = data[1:]
	}
	return data
}

// cutLine splits off a line that ends in CRLF or a bare LF.
func cutLine(data []byte) (line, rest []byte, whole bool) {
	line, rest, whole = cut(data, '\n')
	if n := len(line); n > 0 && line[n-1] == '\r' {
		line = line[:n-1]
	}
	return line, rest, whole
}

// cut is bytes.Cut for one byte.
func cut(p []byte, separator byte) (before, after []byte, found bool) {
	if i := bytes.IndexByte(p, separator); i >= 0 {
		return p[:i], p[i+1:], true
	}
	return p, nil, false
}

func trimLeft(p []byte) []byte {
	for len(p) > 0 && (p[0] == ' ' || p[0] == '\t') {
		p = p[1:]
	}
	return p
}

func trim(p []byte) []byte {
	for len(p) > 0 && (p[len(p)-1] == ' ' || p[len(p)-1] == '\t') {
		p = p[:len(p)-1]
	}
	return trimLeft(p)
}

// is compares p with a lower-case word, ignoring the case of ASCII letters only.
func is(p []byte, word string) bool {
	if len(p) != len(word) {
		return false
	}
	for i, c := range p {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		if c != word[i] {
			return false
		}
	}
	return true
}

// alphabet is a set of bytes.
type alphabet [256]bool

const (
	digits       = "0123456789"
	alphanumeric = digits + "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
)

var tokenBytes = newAlphabet(alphanumeric + "!#$%&'*+-.^_`|~")

func newAlphabet(members string) *alphabet {
	var a alphabet
	for _, c := range []byte(members) {
		a[c] = true
	}
	return &a
}

// spells reports whether p is made of one or more of the alphabet's bytes.
func (a *alphabet) spells(p []byte) bool {
	for _, c := range p {
		if !a[c] {
			return false
		}
	}
	return len(p) > 0
}

func isToken(p []byte) bool { return tokenBytes.spells(p) }
