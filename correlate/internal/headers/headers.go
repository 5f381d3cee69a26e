// Package headers turns the headers that a user has chosen into attributes, and keeps credentials out of them.
package headers

import (
	"bytes"
	"slices"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/redact"
	"github.com/underspan/underspan/internal/conf"
)

const (
	// MaxFields bounds the headers that are recorded of one message, and MaxValue the bytes of each.
	MaxFields = 32
	MaxValue  = 1024
	// maxRemembered bounds the names that wildcards have matched, and whose verdict is kept.
	maxRemembered = 1024
)

// Name is a header that has been chosen.
type Name struct {
	Text string
	// These are the keys of its attributes. In a call, metadata has the values of both of the others.
	http, metadata, header, trailer string
}

// Field is a chosen header with one of its values, as it was sent.
type Field struct {
	Name  string
	Value []byte
	// Trailer is set if it came after a response's messages.
	Trailer bool
}

// Choice is the chosen headers of requests, or those of responses. Nil chooses none.
type Choice struct {
	message  string
	exact    map[string]*Name
	prefixes []string
	// matched has nil for a name that a wildcard must not choose.
	matched map[string]*Name
}

// Choose makes a Choice for a message, which is "request" or "response".
func Choose(message string, names []conf.HeaderName) *Choice {
	if len(names) == 0 {
		return nil
	}
	c := &Choice{message: message, exact: map[string]*Name{}, matched: map[string]*Name{}}
	for _, name := range names {
		if prefix, wild := strings.CutSuffix(string(name), "*"); wild {
			c.prefixes = append(c.prefixes, prefix)
		} else {
			c.exact[string(name)] = c.name(string(name))
		}
	}
	return c
}

func (c *Choice) name(text string) *Name {
	if conf.IsCredential(text) {
		return nil
	}
	rpc := "rpc." + c.message
	return &Name{text, "http." + c.message + ".header." + text, rpc + ".metadata." + text, rpc + ".header." + text, rpc + ".trailer." + text}
}

// Find takes a name in any case, and returns nil unless it is chosen.
func (c *Choice) Find(name []byte) *Name {
	if c == nil || len(name) == 0 || len(name) > conf.MaxHeaderName {
		return nil
	}
	var buffer [conf.MaxHeaderName]byte
	lower := buffer[:len(name)]
	for i, b := range name {
		if 'A' <= b && b <= 'Z' {
			b += 'a' - 'A'
		} else if b <= ' ' || b > '~' || b == ':' {
			return nil
		}
		lower[i] = b
	}
	if found := c.exact[string(lower)]; found != nil {
		return found
	}
	if !slices.ContainsFunc(c.prefixes, func(p string) bool { return len(p) <= len(lower) && string(lower[:len(p)]) == p }) {
		return nil
	}
	found, seen := c.matched[string(lower)]
	if !seen {
		if len(c.matched) >= maxRemembered {
			clear(c.matched)
		}
		text := string(lower)
		// What these hold is up to the application, so they take being named.
		if text != "baggage" && !strings.HasPrefix(text, "uberctx-") && !strings.HasSuffix(text, "-bin") {
			found = c.name(text)
		}
		c.matched[text] = found
	}
	return found
}

// Add gives b the values of each name among fields that is still chosen.
func (c *Choice) Add(b *attrs.Builder, fields []Field, rpc bool) {
	for i, f := range fields {
		name := c.Find([]byte(f.Name))
		if name == nil || slices.ContainsFunc(fields[:i], func(earlier Field) bool { return earlier.Name == f.Name }) {
			continue
		}
		all := func(other Field) bool { return other.Name == f.Name }
		if !rpc {
			addList(b, name.http, fields[i:], all)
			continue
		}
		addList(b, name.metadata, fields[i:], all)
		addList(b, name.header, fields[i:], func(other Field) bool { return all(other) && !other.Trailer })
		addList(b, name.trailer, fields[i:], func(other Field) bool { return all(other) && other.Trailer })
	}
}

// addList adds the values of the fields that belong, if there are any.
func addList(b *attrs.Builder, key string, fields []Field, belongs func(Field) bool) {
	first := slices.IndexFunc(fields, belongs)
	if first < 0 {
		return
	}
	b.OpenList(key)
	writeValue(b, fields[first].Value)
	for _, later := range fields[first+1:] {
		if belongs(later) {
			b.WriteConst("\n")
			writeValue(b, later.Value)
		}
	}
	b.Close()
}

// writeValue leaves out what may be a credential although the header's name does not say so.
func writeValue(b *attrs.Builder, value []byte) {
	// A list has newlines between its values, and no header may have one.
	if end := bytes.IndexAny(value, "\r\n"); end >= 0 {
		value = value[:end]
	}
	cut := len(value) > MaxValue
	if cut {
		value = value[:MaxValue]
	}
	if holdsToken(value) {
		b.WriteConst(attrs.Redacted)
		return
	}
	var end string
	if i := bytes.IndexAny(value, "?#"); i >= 0 && string(value) != "?0" && string(value) != "?1" { // Those are Booleans.
		value, end = value[:i+1], attrs.Redacted
	} else if cut {
		end = attrs.Ellipsis
	}
	if at := pathIn(value); at >= 0 {
		value = slices.Concat(value[:at], redact.Path(value[at:]))
	}
	// Any number of URLs may have user info. Where the value was cut, what looks like a host may be that too.
	for {
		start := bytes.Index(value, []byte("//"))
		if start < 0 {
			break
		}
		b.WriteText(value[:start+2])
		value = value[start+2:]
		authority, _, ended := bytes.Cut(value, []byte("/"))
		if at := bytes.LastIndexByte(authority, '@'); at >= 0 {
			b.WriteConst(attrs.Redacted + ":" + attrs.Redacted)
			value = value[at:]
		} else if !ended && end == attrs.Ellipsis {
			value = nil
		}
	}
	b.WriteText(value)
	b.WriteConst(end)
}

// pathIn returns where the path starts in a value that is one URL or a path, as those of Referer and Location are, or -1.
func pathIn(value []byte) int {
	rest := value
	if scheme, after, found := bytes.Cut(value, []byte("//")); found && !bytes.ContainsAny(scheme, "/< ") {
		rest = after
	} else if !bytes.HasPrefix(value, []byte("/")) {
		return -1
	}
	if slash := bytes.IndexByte(rest, '/'); slash >= 0 {
		return len(value) - len(rest) + slash
	}
	return -1
}

// holdsToken reports whether a value starts as that of Authorization does, or has a JSON Web Token or a PEM block.
func holdsToken(value []byte) bool {
	scheme, _, spaced := bytes.Cut(value, []byte(" "))
	for _, known := range [...]string{"basic", "bearer", "digest", "negotiate", "token"} {
		if spaced && bytes.EqualFold(scheme, []byte(known)) {
			return true
		}
	}
	return bytes.Contains(value, []byte("eyJ")) || bytes.Contains(value, []byte("-----BEGIN"))
}
