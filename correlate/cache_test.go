package correlate

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// usually returns the first choice, or now and then another, so that requests recur and differ in one thing.
func usually[T any](r *rand.Rand, choices ...T) T {
	if r.IntN(8) > 0 {
		return choices[0]
	}
	return choices[r.IntN(len(choices))]
}

func variedEndpoints(r *rand.Rand) event.Endpoints {
	addr := func() netip.AddrPort {
		return netip.MustParseAddrPort(usually(r, "10.0.0.1:80", "10.0.0.1:81", "10.0.0.2:80", "[::1]:80"))
	}
	ends := usually(r, event.Endpoints{Local: addr(), Remote: addr()}, event.Endpoints{Unix: true, Path: usually(r, "/a", "/b", "")})
	ends.TLS = usually(r, false, true)
	return ends
}

func variedHTTP1(r *rand.Rand, on int) []event.Event {
	e := get(on, 0, "")
	e.Data = fmt.Appendf(nil, "%s %s HTTP/1.%d\r\n%s\r\n%s\r\n\r\n", usually(r, "GET", "PUT", "BREW"),
		usually(r, "/a", "/a?q=1", "/b/17", "/c/d", "http://x/a", "/"+strings.Repeat("long", 100)), usually(r, 1, 0),
		usually(r, "Host: shop", "Host: shop:81", "Host:", "User-Agent: shop"),
		usually(r, "Tag: 1", "Tag: 2", "User-Agent: 1", "Forwarded: for=1", "X-Forwarded-For: 1", "X-Forwarded-Host: 1", "X-Forwarded-Proto: https"))
	e.Data = e.Data[:usually(r, len(e.Data), 6)]
	e.Role, e.Endpoints, e.Context.Sampled = usually(r, span.Server, span.Client), variedEndpoints(r), usually(r, true, false)
	events := []event.Event{e}
	if usually(r, false, true) {
		events = append(events, detail(event.Route, on, 0, 0, "GET /{name}"))
	}
	return append(events, reply(on, 0, usually(r, 200, 404, 500)))
}

func variedHTTP2(r *rand.Rand, on int) []event.Event {
	w := newWire(on, usually(r, span.Server, span.Client))
	w.ends = variedEndpoints(r)
	events := w.request(1, usually(r, callFields, getFields, getFields+"/b")+usually(r, "", " tag=1", " user-agent=1", " x-forwarded-for=1"))
	events = append(events, w.headers(1, usually(r, callHead, ":status=503"), usually(r, "grpc-status=0", "grpc-status=13", "a=b"))...)
	return append(events, usually(r, event.Event{Kind: event.Response, Conn: w.conn, Seq: 1}, w.reset(1, 8)), w.close(event.PeerClosed))
}

func TestTheAttributeCacheChangesNoSpan(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	remembering, forgetful := newRig(t), newRig(t)
	var now int64
	for i := range 10_000 {
		events := usually(random, variedHTTP1, variedHTTP2, variedHTTP2)(random, i)
		now += usually(random, second, second, second, int64(time.Hour))
		settings := conf.Spans{Routes: conf.Routes{NoGuessing: i%3000 == 2000}}
		if i%2000 == 1000 {
			settings.KnownMethods, settings.Headers.Request = []string{"BREW"}, []conf.HeaderName{"tag"}
		}
		for _, r := range []*rig{remembering, forgetful} {
			if i%1000 == 0 {
				r.Configure(settings)
			}
			if i%100 == 0 {
				r.Expire(now, never)
			}
			for _, e := range events {
				forgetful.cache.Forget()
				e.Time = now
				r.send(e)
			}
		}
	}

	starts, reused := map[span.CacheRef][]span.Attr{}, 0
	for i, got := range remembering.spans {
		start := got.Attrs[:got.Cached.Len]
		if earlier, known := starts[got.Cached]; known && !slices.Equal(start, earlier) {
			t.Fatalf("one entry stands for %v and for %v", earlier, start)
		} else if known && len(start) > 0 {
			reused++
		}
		starts[got.Cached], got.Cached = slices.Clone(start), span.CacheRef{}
		want := forgetful.spans[i]
		for _, attrs := range [][]span.Attr{got.Attrs, want.Attrs} {
			slices.SortFunc(attrs, func(a, b span.Attr) int { return strings.Compare(a.Key, b.Key) })
		}
		if !reflect.DeepEqual(got, want) {
			t.Fatalf("span %d:\ngot  %+v\nwant %+v", i, got, want)
		}
	}
	if n := len(remembering.spans); n != 10_000 || reused < n/2 {
		t.Errorf("%d of %d spans reuse an entry", reused, n)
	}
}

func TestMoreConnectionsThanBuckets(t *testing.T) {
	const conns = 2 << bucketBits
	r, random := newRig(t), rand.New(rand.NewPCG(1, 0))
	for seq := range uint32(2) {
		for on := range conns {
			r.send(get(on, seq, fmt.Sprintf("/%d/%d", on, seq)))
		}
	}
	var want []string
	for seq := range uint32(3) {
		for _, on := range random.Perm(conns) {
			r.send(reply(on, seq, 200))
			if seq == 1 {
				r.send(get(on, 2, fmt.Sprintf("/%d/2", on)))
			}
			want = append(want, fmt.Sprintf("/%d/%d 200", on, seq))
		}
	}
	r.expect(want...)
	r.settled(nil)
}
