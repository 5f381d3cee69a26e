// Package spantest makes spans for tests.
package spantest

import (
	"encoding/binary"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/underspan/underspan/internal/span"
)

// Epoch is when every span made here starts.
var Epoch = time.Date(2026, time.March, 1, 12, 0, 0, 0, time.Local).UnixNano()

var shop = &span.Resource{Service: "shop", Attrs: []span.Attr{
	span.Int("process.pid", 4242), span.String("process.executable.name", "shop"), span.String("host.name", "node-1"),
}}

// Server returns a typical sampled server span of 3 ms. n, from 1, gives its ID and that of its trace.
func Server(n int) *span.Span {
	s := &span.Span{
		ID: ID(n), Sampled: true, Kind: span.Server, Protocol: span.HTTP, Name: "GET",
		Start: Epoch, End: Epoch + int64(3*time.Millisecond), Resource: shop,
		Attrs: []span.Attr{
			span.String("http.request.method", "GET"), span.String("url.path", "/cart"), span.String("url.scheme", "http"),
			span.String("network.protocol.version", "1.1"), span.Int("http.response.status_code", 200),
			span.String("server.address", "shop.internal"), span.Int("server.port", 8080),
			span.String("client.address", "10.0.0.7"), span.String("user_agent.original", "curl/8.14.1"),
		},
	}
	copy(s.TraceID[8:], s.ID[:])
	return s
}

// Cached returns n spans, of two processes, most of which have an entry in the attribute cache. Entries take each other's
// slots, and the other attributes vary. The second list has the same spans with no entries.
func Cached(seed uint64, n int) (with, without []*span.Span) {
	random := rand.New(rand.NewPCG(seed, 0))
	resources := []*span.Resource{shop, {Service: "cart"}}
	var entries [6]span.Span
	for i := range n {
		at := random.IntN(len(entries))
		if entry := &entries[at]; entry.Attrs == nil || random.IntN(20) == 0 {
			entry.Attrs = []span.Attr{
				span.String("http.request.method", []string{"GET", "PUT"}[random.IntN(2)]), span.String("url.path", "/"+strconv.Itoa(i)),
				span.String("server.address", "h\xff"+strconv.Itoa(random.IntN(2))), span.Int("server.port", 80),
			}[:1+random.IntN(4)]
			entry.Cached = span.NewCacheRef(at/2, len(entry.Attrs))
		}
		s := Server(i + 1)
		s.Resource, s.Kind = resources[random.IntN(8)/7], []span.Kind{span.Server, span.Client}[random.IntN(8)/7]
		s.Attrs, s.Cached = slices.Clone(entries[at].Attrs), entries[at].Cached
		for _, a := range []span.Attr{
			span.Int("network.peer.port", int64(i)), span.Int("http.response.status_code", 200+int64(random.IntN(8)/7)),
			span.String("http.route", "/r"+strconv.Itoa(random.IntN(8)/7)),
		} {
			if random.IntN(8) > 0 {
				s.Attrs = append(s.Attrs, a)
			}
		}
		s.Name += strconv.Itoa(random.IntN(8) / 7)
		plain := *s
		plain.Cached = span.CacheRef{}
		with, without = append(with, s), append(without, &plain)
	}
	return with, without
}

// Rich returns a step inside Server(n-1), with events and every type of value.
func Rich(n int) *span.Span {
	s, request := Server(n), Server(n-1)
	s.TraceID, s.Parent, s.Kind, s.Protocol, s.Name = request.TraceID, request.ID, span.Internal, 0, "price"
	s.Attrs = []span.Attr{span.Float("share", 0.25), span.Bool("cached", true), span.Bool("stale", false), span.Float("limit", math.Inf(1))}
	s.Events = []span.Event{
		{Name: "retry", Time: Epoch + 1e6},
		{Name: "exception", Time: Epoch + 2e6, Attrs: []span.Attr{
			span.String("exception.type", "TypeError"), span.Int("n", 2), span.Float("wait", 1.5), span.Bool("fatal", false),
		}},
	}
	return s
}

// ID returns n as a span ID.
func ID(n int) (id span.ID) {
	binary.BigEndian.PutUint64(id[:], uint64(n))
	return id
}

// Env is an environment.
type Env map[string]string

// Get stands in for os.Getenv.
func (e Env) Get(name string) string { return e[name] }

// Nonzero returns the losses that happened.
func Nonzero(losses map[string]uint64) map[string]uint64 {
	losses = maps.Clone(losses)
	maps.DeleteFunc(losses, func(_ string, n uint64) bool { return n == 0 })
	return losses
}
