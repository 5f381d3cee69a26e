// Package bodies finds the operation in the JSON of an HTTP request, and its outcome in that of the response. It exports
// names, codes and counts, and never a query, a variable, a prompt or a message.
package bodies

import (
	"bytes"
	"encoding/json"
	"iter"
	"regexp"

	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxRequest is as in bpf/protocols/bodies.h.
	maxRequest = 64 << 10
	// maxResponse bounds what is held of a response, or of a line if that is a stream of events.
	maxResponse = 256 << 10
	maxInflated = 1 << 20
)

// identifier is what may be exported as the name of a method, a model or an error.
var identifier = regexp.MustCompile(`^[A-Za-z_$][\w.:/@$-]{0,95}$`)

// api is a kind of operation.
type api interface {
	// take is given a response, or each event of one.
	take(response []byte)
	// describe names a span and adds its attributes, unless the request's path shows it to be something else. whole says
	// that all of the response was taken. It returns the error.type, if any.
	describe(s *span.Span, path string, whole bool) (failure string, ok bool)
}

// Exchange is a request with its response. The zero value has had none of either.
type Exchange struct {
	// held is the request, and from the first byte of the response on that.
	held []byte
	// seen counts the bytes of the one or the other.
	seen            int
	answered, broke bool
	api             api
}

// Size returns about how many bytes it holds.
func (x *Exchange) Size() int { return cap(x.held) }

// Add takes a piece of a body. If room is unset, no more may be held.
func (x *Exchange) Add(response bool, offset int, data []byte, room bool) {
	if response && !x.answered {
		x.answer()
	}
	limit := maxRequest
	if response {
		limit = maxResponse
	}
	if response != x.answered || response && x.api == nil || x.broke {
		return
	}
	if x.broke = offset != x.seen || !room || len(x.held) >= limit; x.broke {
		return
	}
	x.held, x.seen = append(x.held, data...), x.seen+len(data)
	if response && isStream(x.held) {
		// An empty comment stands for the lines that have been taken.
		if end := bytes.LastIndexByte(x.held, '\n'); end > 0 {
			x.takeEvents(x.held[:end])
			x.held = append(append(x.held[:0], ':'), x.held[end:]...)
		}
	}
}

func (x *Exchange) answer() {
	request := bytes.TrimSpace(x.held)
	for _, recognise := range []func([]byte) api{recogniseJSONRPC, recogniseGraphQL, recogniseModel} {
		if x.api = recognise(request); x.api != nil {
			break
		}
	}
	x.held, x.seen, x.answered, x.broke = nil, 0, true, false
}

func isStream(body []byte) bool {
	for _, start := range []string{"data:", "event:", "id:", ":"} {
		if bytes.HasPrefix(body, []byte(start)) {
			return true
		}
	}
	return false
}

func (x *Exchange) takeEvents(lines []byte) {
	for line := range bytes.Lines(lines) {
		if data, ok := bytes.CutPrefix(line, []byte("data:")); ok {
			x.api.take(data)
		}
	}
}

// Describe changes the span of an exchange that has ended, if that is a known operation. It returns the error.type, if
// any, and whether some of the response could not be read.
func (x *Exchange) Describe(s *span.Span, path string, inflater *inflate.Inflater) (failure string, unread bool) {
	if !x.answered {
		x.answer()
	}
	if x.api == nil {
		return "", false
	}
	body := x.held
	if bytes.HasPrefix(body, []byte("\x1f\x8b")) {
		body = inflater.Inflate(inflate.Gzip, body, maxInflated)
	} else if bytes.HasPrefix(body, []byte("\x28\xb5\x2f\xfd")) {
		body = inflater.Inflate(inflate.Zstandard, body, maxInflated)
	}
	whole := !x.broke && s.Sizes.HasResponse && s.Sizes.Response == int64(x.seen) && len(body) < maxInflated
	if isStream(body) {
		x.takeEvents(body)
	} else if x.seen > 0 {
		x.api.take(body)
		whole = whole && json.Valid(body)
	}
	failure, ok := x.api.describe(s, path, whole)
	return failure, ok && !whole
}

// members yields those of an object as far as it goes, or those of each object in an array. A value that is cut off
// comes as it is.
func members(text []byte) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		d := json.NewDecoder(bytes.NewReader(text))
		opening, _ := d.Token()
		if opening == json.Delim('[') {
			opening, _ = d.Token()
		}
		for ; opening == json.Delim('{'); opening, _ = d.Token() {
			for d.More() {
				token, _ := d.Token()
				name, ok := token.(string)
				rest := bytes.TrimLeft(text[d.InputOffset():], ": \t\r\n")
				var value json.RawMessage
				if cut := ok && d.Decode(&value) != nil; cut {
					yield(name, rest)
					return
				}
				if !ok || !yield(name, value) {
					return
				}
			}
			_, _ = d.Token() // The closing brace. Without it, the next is no opening one.
		}
	}
}

// member returns the first value at the end of a chain of names, or nil.
func member(text []byte, names ...string) []byte {
	for name, value := range members(text) {
		if name != names[0] {
			continue
		}
		if len(names) > 1 {
			return member(value, names[1:]...)
		}
		return value
	}
	return nil
}

// as returns a value, or the zero value if it has another type.
func as[T any](value []byte) (result T) {
	_ = json.Unmarshal(value, &result)
	return result
}

// word returns a value if it is an identifier.
func word(value []byte) string {
	if text := as[string](value); identifier.MatchString(text) {
		return text
	}
	return ""
}

func addText(s *span.Span, key, value string) {
	if value != "" {
		s.Attrs = append(s.Attrs, span.String(key, value))
	}
}
