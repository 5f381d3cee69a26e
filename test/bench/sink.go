package main

import (
	"bytes"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/encoding/protowire"
)

const maxExport = 64 << 20

// The field numbers that lead from an export request to its spans: resource_spans, scope_spans, spans.
var pathToSpans = []protowire.Number{1, 2, 2}

// sink is an OTLP/HTTP receiver that counts spans. It shares the machine with what is measured, so it
// does not decode them, and it reuses its buffers.
type sink struct{ count atomic.Uint64 }

var bodies = sync.Pool{New: func() any { return new(bytes.Buffer) }}

func (s *sink) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body := bodies.Get().(*bytes.Buffer)
	defer bodies.Put(body)
	body.Reset()
	_, err := body.ReadFrom(http.MaxBytesReader(w, r.Body, maxExport))
	var n uint64
	if err == nil && r.URL.Path == "/v1/traces" {
		n, err = countFields(body.Bytes(), pathToSpans)
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	s.count.Add(n)
	w.Header().Set("Content-Type", "application/x-protobuf")
}

// settle waits until spans have stopped arriving, for five seconds at most.
func (s *sink) settle() {
	for range 25 {
		before := s.count.Load()
		time.Sleep(200 * time.Millisecond)
		if s.count.Load() == before {
			return
		}
	}
}

// countFields counts the messages found by following path from message.
func countFields(message []byte, path []protowire.Number) (uint64, error) {
	if len(path) == 0 {
		return 1, nil
	}
	var total uint64
	for len(message) > 0 {
		number, kind, size := protowire.ConsumeField(message)
		if size < 0 {
			return 0, protowire.ParseError(size)
		}
		if number == path[0] && kind == protowire.BytesType {
			_, _, tagSize := protowire.ConsumeTag(message)
			inner, _ := protowire.ConsumeBytes(message[tagSize:])
			n, err := countFields(inner, path[1:])
			if err != nil {
				return 0, err
			}
			total += n
		}
		message = message[size:]
	}
	return total, nil
}
