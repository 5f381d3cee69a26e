package httpconv

import (
	"bytes"

	"github.com/underspan/underspan/correlate/internal/redact"
	"github.com/underspan/underspan/correlate/internal/words"
)

// maxMethod bounds the method of an RPC, as it becomes a span's name and a label.
const maxMethod = 256

// IsMethod reports whether p has the form "package.Service/Method".
func IsMethod(p []byte) bool {
	slash := bytes.IndexByte(p, '/')
	if slash < 1 || slash == len(p)-1 || len(p) > maxMethod {
		return false
	}
	for i, c := range p {
		letter, digit := 'a' <= c|0x20 && c|0x20 <= 'z', '0' <= c && c <= '9'
		if !letter && !digit && c != '.' && c != '_' && c != '-' && i != slash {
			return false
		}
	}
	return true
}

// HasToken reports whether a part of a method is a token, which would become a label. A name with many abbreviations
// can look like one, but has a common word too.
func HasToken(method []byte) bool {
	for part := range bytes.SplitSeq(method, []byte("/")) {
		if redact.IsSecret(part) && !words.HasKnownWord(string(part)) {
			return true
		}
	}
	return false
}
