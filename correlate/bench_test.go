package correlate

import (
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const typicalHead = "GET /api/cart/42?currency=EUR&session=0123456789 HTTP/1.1\r\nHost: shop.internal:8080\r\n" +
	"User-Agent: Go-http-client/1.1\r\nAccept: application/json\r\nAccept-Encoding: gzip\r\nX-Forwarded-For: 10.1.2.3\r\n" +
	"traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01\r\n\r\n"

// roundTrip returns a function that takes one request from head to span, with 64 in flight.
func roundTrip(role span.Kind, cuts ...int) func() {
	c := New(func(uint32) *span.Resource { return resource }, func(*span.Span) {})
	head, end := get(0, 0, ""), reply(0, 0, 200)
	head.Role, head.Data = role, []byte(typicalHead)
	parts, n := split(head, cuts...), 0
	return func() {
		n++
		for i := range parts {
			parts[i].Conn = event.Conn{Socket: uint64(n)}
			c.Handle(&parts[i])
		}
		end.Conn = event.Conn{Socket: uint64(n - 64)}
		c.Handle(&end)
	}
}

func BenchmarkSpan(b *testing.B) {
	for _, c := range []struct {
		name string
		run  func()
	}{{"server", roundTrip(span.Server)}, {"client", roundTrip(span.Client)}, {"fragmented", roundTrip(span.Server, 128)}} {
		b.Run(c.name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				c.run()
			}
		})
	}
}

// BenchmarkCall takes Redis commands from request to span.
func BenchmarkCall(b *testing.B) {
	c := New(func(uint32) *span.Resource { return resource }, func(*span.Span) {})
	call := event.Event{
		Kind: event.Call, Role: span.Client, Endpoints: tcp, Data: []byte("$3\r\nGET\r\n$1\r\na\r\n"),
		Message: event.Message{Protocol: 1, Detail: 1, First: true},
	}
	end := event.Event{Kind: event.MessageEnd, Role: span.Client, Message: event.Message{Protocol: 1, First: true, Reply: true}}
	b.ReportAllocs()
	for b.Loop() {
		call.Message.Key++
		end.Message.Key++
		c.Handle(&call)
		c.Handle(&end)
	}
}
