// Package redact takes session IDs, e-mail addresses and tokens out of a URL's path. It goes by their form, so a
// secret that is spelled like a word or like an ordinary ID stays, unless the segment before gives it away.
package redact

import (
	"net/url"
	"strings"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/words"
)

const (
	// leastCode is the length from which what follows a segment such as /verify may be a secret.
	leastCode = 6
	// leastDigest is that of the shortest signature in hexadecimal.
	leastDigest = 32
)

// Path returns path itself if it has nothing to hide, and otherwise a copy with attrs.Redacted in those places.
func Path(path []byte) []byte {
	// No part of the string outlives the call.
	text := unsafe.String(unsafe.SliceData(path), len(path))
	var out []byte
	copied := 0
	hide := func(start, end int) {
		out, copied = append(append(out, text[copied:start]...), attrs.Redacted...), end
	}
	parent := ""
	var end int
	for start := 0; start < len(text); start = end + 1 {
		for end = start; end < len(text) && text[end] != '/' && text[end] != ';'; {
			end++
		}
		part := text[start:end]
		if start > 0 && text[start-1] == ';' {
			if part != "" {
				hide(start+parameterName(part), end)
			}
			continue
		}
		if isSecret(part, parent) {
			// What a template could ask for stays.
			hide(end-len(strings.TrimPrefix(part, "@")), end-len(words.Suffix(part)))
		}
		// Django has a user's number, in base64, between /reset and the token.
		if len(part) >= leastCode || !words.PrecedesSecret(parent) {
			parent = part
		}
	}
	if out == nil {
		return path
	}
	return append(out, text[copied:]...)
}

// parameterName returns the length of the name and its equals sign. That is 0 unless a value follows, as the name
// may then be a token with padding.
func parameterName(parameter string) int {
	if name, value, _ := strings.Cut(parameter, "="); value != "" && value != "=" && !isSecret(name, "") {
		return len(name) + 1
	}
	return 0
}

// IsSecret reports whether a name, such as that of a query's parameter, has the form of an address or a token.
func IsSecret(name []byte) bool {
	return isSecret(unsafe.String(unsafe.SliceData(name), len(name)), "")
}

func isSecret(segment, parent string) bool {
	if len(segment) < leastCode {
		return false
	}
	// A link within a link is encoded twice.
	for range 2 {
		if strings.IndexByte(segment, '%') >= 0 {
			segment = unescape(segment)
		}
	}
	return hasAddress(segment) || len(segment) >= words.LeastRandom && hasToken(segment) || isCode(segment, parent)
}

// unescape also decodes a text that has a stray percent sign.
func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return strings.ReplaceAll(s, "%40", "@")
}

// isCode reports whether a segment is no name, in a place where tokens are usual.
func isCode(segment, parent string) bool {
	return words.PrecedesSecret(parent) && !words.Fixed(strings.TrimSuffix(segment, words.Suffix(segment)), "")
}

// hasAddress tells ann@example.com from @ann, logo@2x.png and react@18.2.0.
func hasAddress(s string) bool {
	for {
		at := strings.IndexByte(s, '@')
		if at < 0 {
			return false
		}
		s = s[at+1:]
		host, rest, dotted := strings.Cut(s, ".")
		if at == 0 || !dotted || host == "" || len(rest) < 2 {
			continue
		}
		number := strings.TrimLeft(host, "^~v0123456789")
		if scale, version := number == "x" && host != "x", number == "" && isDigit(rest[0]); !scale && !version {
			return true
		}
	}
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isBase64(c byte) bool {
	return isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' || c == '-' || c == '_'
}

func hasToken(s string) bool {
	// JSON in base64 starts with eyJ. ASP.NET without cookies has its session and its ticket in parentheses.
	if at := strings.Index(s, "eyJ"); at == 0 || at > 0 && !isBase64(s[at-1]) || strings.HasPrefix(s, "(S(") || strings.HasPrefix(s, "(F(") ||
		strings.Contains(s, ";jsessionid=") || endsInSignature(s) {
		return true
	}
	var end int
	for start := 0; start < len(s); start = end + 1 {
		for end = start; end < len(s) && isBase64(s[end]); {
			end++
		}
		if words.Random(s[start:end]) {
			return true
		}
	}
	// The other alphabet of base64 has two more characters. Spaces may be written as the first.
	return strings.HasSuffix(s, "=") && !strings.ContainsFunc(strings.TrimRight(s, "="), func(r rune) bool {
		return r > 'z' || !isBase64(byte(r)) && r != '+' && r != '/'
	})
}

// endsInSignature reports whether a value is followed by a digest in hexadecimal, as Django and Rails sign theirs.
func endsInSignature(s string) bool {
	value := strings.TrimRight(s, "0123456789abcdef")
	return len(s)-len(value) >= leastDigest && len(value) > 1 && strings.IndexByte("-.:_", value[len(value)-1]) >= 0 &&
		!strings.HasPrefix(value, "sha") // That is a layer of an image.
}
