package e2e

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

// message is an empty gRPC message.
const message = "\x00\x00\x00\x00\x00"

// fakeFrames would be a request or a response, were it not inside something else.
var fakeFrames = frame(http2.FrameHeaders, endHeaders|endStream, 1001, newTable().encode(
	fields(":method: GET", ":scheme: http", ":path: /fake", ":authority: test")...))

// greeted is a scenario that begins once the connection is open.
func greeted(name string, run func(*frameTalk)) frameScenario {
	return frameScenario{name, func(c *frameTalk) {
		c.greet()
		run(c)
	}}
}

// filler returns a field whose encoding is about this long, and which stays out of the table.
func filler(size int) hpack.HeaderField {
	return hpack.HeaderField{Name: "x-filler", Value: strings.Repeat("~", size), Sensitive: true}
}

func TestHTTP2Frames(t *testing.T) {
	h.Long(t)
	t.Parallel()
	playFrames(t, arrangements(t), []frameScenario{
		greeted("plain", func(c *frameTalk) {
			for i := range 5 {
				c.exchange(c.request("GET", statusOf(i)))
			}
		}),
		{"a request in one write with the preface", func(c *frameTalk) {
			x := c.get()
			c.up(http2.ClientPreface + settings + frame(http2.FrameWindowUpdate, 0, 0, be32(1<<20)) + x.headers(endStream))
			c.down(settings + c.answer(x))
		}},
		{"the server speaks first", func(c *frameTalk) {
			c.down(settings)
			c.up(http2.ClientPreface, settings)
		}},
		greeted("many streams in one write", manyStreams),
		greeted("bodies that look like frames", func(c *frameTalk) {
			x, body := c.request("POST", 200), http2.ClientPreface+settings+fakeFrames
			head := x.data(0, body)[:frameHead]
			c.up(x.headers(0), head, http2.ClientPreface+settings, fakeFrames, x.data(endStream, fill(fakeFrames, maxFrame)))
			c.down(c.reply(x, 0, ":status: 200"), head, http2.ClientPreface+settings, fakeFrames, x.data(endStream, fakeResponse))
		}),
		greeted("a large body in one write", func(c *frameTalk) {
			x := c.request("POST", 200)
			body := strings.Repeat(x.data(0, fill(fakeFrames, maxFrame)), h.Count(256, 16)) + x.data(endStream, "")
			c.up(x.headers(0) + body)
			c.down(c.reply(x, 0, ":status: 200") + body)
		}),
		greeted("frames of other kinds", func(c *frameTalk) {
			x := c.get()
			others := frame(http2.FramePing, 0, 0, "12345678") + frame(http2.FramePriority, 0, x.id+20, be32(0)+"\x01") +
				frame(http2.FrameWindowUpdate, 0, 0, be32(1)) + frame(0xef, 0xff, x.id, fakeFrames)
			c.up(others + x.headers(endStream) + others)
			c.down(others + c.answer(x) + others)
		}),
		greeted("padding, priority and CONTINUATION", func(c *frameTalk) {
			for _, s := range []shape{
				{pad: 1}, {pad: 8}, {pad: 256}, {priority: true}, {pad: 8, priority: true},
				{cuts: []int{3}}, {cuts: []int{1, 2, 2, 5}}, {pad: 8, priority: true, cuts: []int{4}},
			} {
				for _, apart := range []bool{false, true} {
					x := c.request("GET", 503)
					send := func(to func(...string), frames []string) {
						if !apart {
							frames = []string{strings.Join(frames, "")}
						}
						to(frames...)
					}
					send(c.up, s.frames(x.id, endStream, x.head))
					send(c.down, s.frames(x.id, 0, c.responses.encode(append(fields(":status: 503"), filler(9))...)))
					c.down(x.data(endStream|http2.FlagDataPadded, padded("ok", 20)))
				}
			}
		}),
		greeted("an empty CONTINUATION ends the block", func(c *frameTalk) {
			x := c.get()
			c.up(shape{cuts: []int{len(x.head)}}.frames(x.id, endStream, x.head)...)
			c.down(c.answer(x))
		}),
		greeted("HEADERS near the frame limit", nearTheLimit),
		greeted("32 KB of fields before the traceparent", func(c *frameTalk) {
			x := c.get(slices.Repeat([]hpack.HeaderField{filler(1000)}, 32)...)
			c.up(strings.Join(shape{cuts: []int{maxFrame, 2*maxFrame - 1000}}.frames(x.id, endStream, x.head), ""))
			c.down(c.answer(x))
		}),
		greeted("103 before the response, and trailers both ways", func(c *frameTalk) {
			x := c.request("POST", 404)
			c.up(x.headers(0), x.data(0, "body"), frame(http2.FrameHeaders, endHeaders|endStream, x.id, c.requests.encode(fields("x-sum: 1")...)))
			c.down(c.reply(x, 0, ":status: 103"), c.reply(x, 0, ":status: 404"), x.data(0, "body"), c.reply(x, endStream, "x-sum: 2"))
		}),
		greeted("a pushed stream", func(c *frameTalk) {
			x, pushed := c.request("GET", 503), &stream{id: 2}
			c.up(x.headers(endStream))
			promise := c.responses.encode(fields(":method: GET", ":scheme: http", ":authority: test", ":path: /pushed")...)
			c.down(frame(http2.FramePushPromise, endHeaders, x.id, be32(pushed.id)+promise), c.reply(pushed, endStream, ":status: 418"))
			c.down(c.answer(x))
			c.exchange(c.request("GET", 418))
		}),
		greeted("the table is shrunk, emptied and overrun", func(c *frameTalk) {
			for i, size := range []uint32{4096, 100, 0, 4096, 4096, 4096, 4096, 256} {
				c.requests.SetMaxDynamicTableSize(size)
				c.responses.SetMaxDynamicTableSize(size)
				c.exchange(c.request("GET", 503, fields(fmt.Sprint("x-bulk: ", i, strings.Repeat("x", 1500)))...))
			}
		}),
		greeted("gRPC", grpcFrames),
		greeted("RST_STREAM", resets),
		greeted("GOAWAY", func(c *frameTalk) {
			kept, refused := c.get(), c.request("GET", 0).failing("REFUSED_STREAM", "REFUSED_STREAM")
			c.up(kept.headers(endStream), refused.headers(endStream))
			c.down(frame(http2.FrameGoAway, 0, 0, be32(kept.id)+be32(0)+"bye"), c.answer(kept))
			c.done = true
		}),
		greeted("the connection ends under open streams", func(c *frameTalk) {
			begun := c.get().failing("connection_closed", "cancelled")
			c.up(begun.headers(endStream), c.request("GET", 0).failing("connection_closed", "cancelled").headers(endStream))
			c.down(c.reply(begun, 0, ":status: 200"))
			c.hangUp(c.server, c.client)
		}),
		greeted("iovecs", func(c *frameTalk) {
			for _, e := range []*end{c.client, c.server} {
				e.send, e.receive, e.pieces = scripted.Writev, scripted.Readv, 30
			}
			c.exchange(c.get())
		}),
	})
}

func manyStreams(c *frameTalk) {
	var requests, responses string
	for i := range h.Count(100, 20) {
		requests += c.request("GET", statusOf(i)).headers(endStream)
	}
	for _, x := range slices.Backward(c.streams) {
		responses += c.answer(x)
	}
	c.up(requests)
	c.down(responses)
}

func nearTheLimit(c *frameTalk) {
	for _, s := range []shape{{}, {pad: 200, priority: true}} {
		for _, room := range []int{maxInsertion, maxInsertion - 1, 1, 0} {
			x := c.get()
			// A filler's own overhead is the same for all sizes near this one.
			overhead := len(newTable().encode(filler(16000))) - 16000
			more := filler(frameHead + maxFrame - room - overhead - len(s.frames(x.id, 0, x.head)[0]))
			x.fields, x.head = append(x.fields, more), x.head+c.requests.encode(more)
			c.up(s.frames(x.id, endStream, x.head)...)
			c.down(c.answer(x))
		}
	}
}

func grpcFrames(c *frameTalk) {
	const pause = 200 * time.Millisecond
	begin := func(x *stream) string { return c.reply(x, 0, ":status: 200", "content-type: application/grpc") }
	for i, code := range []int{0, 5, 14, 0, 5, 14} {
		x := c.rpc([]string{"application/grpc", "application/grpc+proto"}[i%2], code)
		c.up(x.headers(0) + x.data(endStream, message))
		c.down(begin(x) + x.data(0, message) + c.reply(x, endStream, fmt.Sprint("grpc-status: ", code), "grpc-message: secret"))
	}

	onlyTrailers := c.rpc("application/grpc", 12)
	c.up(onlyTrailers.headers(0))
	c.down(c.reply(onlyTrailers, endStream, ":status: 200", "content-type: application/grpc", "grpc-status: 12"), onlyTrailers.reset(http2.ErrCodeNo))

	slow := c.rpc("application/grpc", 8)
	c.up(slow.headers(0), slow.data(endStream, message))
	c.down(begin(slow), slow.data(0, message))
	time.Sleep(pause)
	c.down(c.reply(slow, endStream, "grpc-status: 8"))
	c.t.Cleanup(func() {
		for _, span := range slow.spans {
			inOrder(c.t, span.Start.Add(pause), span.End)
		}
	})
}

func resets(c *frameTalk) {
	given := c.request("GET", 0).failing("CANCEL", "CANCEL")
	c.up(given.headers(endStream), given.reset(http2.ErrCodeCancel))
	// The answer was already on its way. It belongs to no span, but it changes the table.
	c.down(c.reply(given, endStream, ":status: 418"))
	c.exchange(c.request("GET", 418))

	refused := c.request("GET", 0).failing("REFUSED_STREAM", "REFUSED_STREAM")
	c.up(refused.headers(endStream))
	c.down(refused.reset(http2.ErrCodeRefusedStream))

	broken := c.get().failing("INTERNAL_ERROR", "INTERNAL_ERROR")
	c.up(broken.headers(endStream))
	c.down(c.reply(broken, 0, ":status: 200"), broken.data(0, "half"), broken.reset(http2.ErrCodeInternal))

	early := c.request("POST", 200)
	c.up(early.headers(0))
	c.down(c.answer(early) + early.reset(http2.ErrCodeNo))
}

func TestHTTP2Traceparent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	// own is a scenario in which the client writes the header itself, whether it is traced or not.
	own := func(name string, raw bool, run func(c *frameTalk, field func() hpack.HeaderField)) frameScenario {
		return greeted(name, func(c *frameTalk) {
			c.requests.raw, c.mayWithhold = raw, true
			run(c, func() hpack.HeaderField { return traceparentOf(h.NewCaller()) })
		})
	}
	var scenarios []frameScenario
	for _, raw := range []bool{true, false} {
		coding := map[bool]string{true: "raw", false: "Huffman"}[raw]
		scenarios = append(scenarios,
			own(coding+"/a literal name, and then an indexed one", raw, func(c *frameTalk, field func() hpack.HeaderField) {
				for i := range h.Count(80, 4) { // The index comes to need a second byte, and entries are evicted.
					c.exchange(c.get(append(fields(fmt.Sprint("x-before: ", i)), field(), filler(i))...))
				}
			}),
			own(coding+"/never indexed", raw, func(c *frameTalk, field func() hpack.HeaderField) {
				for range 3 {
					secret := field()
					secret.Sensitive = true
					c.exchange(c.get(secret))
				}
			}),
			own(coding+"/fully indexed", raw, func(c *frameTalk, field func() hpack.HeaderField) {
				repeated := field()
				c.exchange(c.get(repeated))
				c.exchange(c.get(field()))
				again := c.get(repeated)
				again.mayBeRoot = true
				c.exchange(again)
			}),
			own(coding+"/cut by a CONTINUATION", raw, func(c *frameTalk, field func() hpack.HeaderField) {
				for back := 1; back < 36; back += h.Count(1, 9) {
					x := c.get(field())
					c.up(shape{cuts: []int{len(x.head) - back}}.frames(x.id, endStream, x.head)...)
					c.down(c.answer(x))
				}
			}),
			greeted(coding+"/another field with such a value", func(c *frameTalk) {
				c.requests.raw = raw
				for range 2 {
					c.exchange(c.get(fields("x-original-traceparent: " + h.NewCaller().Traceparent())...))
				}
			}),
		)
	}
	playFrames(t, arrangements(t), scenarios)
}

func TestHTTP2Splits(t *testing.T) {
	h.Long(t)
	t.Parallel()
	scenarios := []frameScenario{
		{"a byte at a time", func(c *frameTalk) {
			x, s := c.request("GET", 503), shape{pad: 3, priority: true, cuts: []int{7}}
			c.up(bytesOf(http2.ClientPreface + settings + strings.Join(s.frames(x.id, endStream, x.head), ""))...)
			c.down(bytesOf(settings + c.answer(x))...)
		}},
		greeted("small reads", func(c *frameTalk) {
			c.client.room, c.server.room = 5, 5
			c.exchange(c.request("GET", 503))
		}),
		greeted("in two at every byte", func(c *frameTalk) {
			for at, longest := 1, 2; at < longest; at += h.Count(1, 7) {
				x := c.request("POST", statusOf(at))
				request := strings.Join(shape{pad: 3, cuts: []int{5}}.frames(x.id, 0, x.head), "") + x.data(endStream, "body")
				response := c.answer(x)
				c.up(request[:min(at, len(request))], request[min(at, len(request)):])
				c.down(response[:at%len(response)], response[at%len(response):])
				longest = len(request)
			}
		}),
	}
	for seed := range uint64(h.Count(8, 1)) {
		scenarios = append(scenarios, greeted(fmt.Sprint("random ", seed), func(c *frameTalk) { atRandom(c, rand.New(rand.NewPCG(seed, 0))) }))
	}
	playFrames(t, arrangements(t), scenarios)
}

func bytesOf(data string) (parts []string) {
	for i := range len(data) {
		parts = append(parts, data[i:i+1])
	}
	return parts
}

// atRandom plays rounds of requests and then their responses. Shapes, order and the ends of writes are all random.
func atRandom(c *frameTalk, r *rand.Rand) {
	block := func(x *stream, flags http2.Flags, block string) string {
		s := shape{pad: r.IntN(2) * r.IntN(257), priority: r.IntN(3) == 0}
		for range r.IntN(2) * r.IntN(4) {
			s.cuts = append(s.cuts, 1+r.IntN(len(block)))
		}
		slices.Sort(s.cuts)
		return strings.Join(s.frames(x.id, flags, block), "")
	}
	body := func(x *stream, flags http2.Flags) string {
		return x.data(flags, fill(fakeFrames, r.IntN(1<<r.IntN(15))))
	}
	chop := func(data string) (parts []string) {
		for data != "" {
			n := min(len(data), 1+r.IntN(4<<r.IntN(14)))
			parts, data = append(parts, data[:n]), data[n:]
		}
		return parts
	}
	for range h.Count(10, 4) {
		var open []*stream
		var requests, responses, ends string
		for range 1 + r.IntN(8) {
			c.requests.raw = r.IntN(2) == 0
			x := c.request("POST", 200+r.IntN(4)*101, append(fields(fmt.Sprint("x-kind: ", r.IntN(6))), filler(r.IntN(1<<r.IntN(12))))...)
			open, requests, ends = append(open, x), requests+block(x, 0, x.head)+body(x, 0), body(x, endStream)+ends
		}
		c.up(chop(requests + ends)...)
		ends = ""
		for _, i := range r.Perm(len(open)) {
			x := open[i]
			responses += block(x, 0, c.responses.encode(fields(fmt.Sprint(":status: ", x.status), fmt.Sprint("x-id: ", r.IntN(99)))...)) + body(x, 0)
			ends = body(x, endStream) + ends
		}
		c.down(chop(responses + ends)...)
	}
}

// A multiplexer that writes its own header and then the payload makes writes that begin like HTTP/2. A talk in
// HTTP/1 allows no change to such bytes.
func TestGRPCInsideAnotherFraming(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	ends := arrangement{client: fence.Peer(t, "client"), server: fence.Peer(t, "server"), addr: "127.0.0.1:0"}
	send := func(to func(...string), apart bool, payloads ...string) {
		for _, payload := range payloads {
			// The header is that of yamux: version, type, flags, stream and length.
			if header := "\x00\x00\x00\x00" + be32(1) + be32(uint32(len(payload))); apart {
				to(header, payload)
			} else {
				to(header + payload)
			}
		}
	}
	greet := func(t *testing.T, apart bool) *frameTalk {
		c := &frameTalk{talk: ends.open(t), requests: newTable(), responses: newTable(), nextID: 1}
		send(c.talk.up, apart, http2.ClientPreface, settings)
		send(c.down, apart, settings)
		return c
	}
	calls := func(c *frameTalk, apart bool) {
		for range 5 {
			x := c.rpc("application/grpc", 0)
			send(c.talk.up, apart, x.headers(0), x.data(endStream, message))
			send(c.down, apart, c.reply(x, 0, ":status: 200")+x.data(0, message), c.reply(x, endStream, "grpc-status: 0"))
		}
		c.hangUp(c.client, c.server)
	}
	old := greet(t, true)
	agent := fence.Agent(t)

	for _, apart := range []bool{false, true} {
		t.Run(fmt.Sprint("header apart: ", apart), func(t *testing.T) { calls(greet(t, apart), apart) })
	}
	agent.Finish(t)

	// Which spans come of a connection that was not seen to open is left open. Its bytes are not.
	agent = fence.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("framing_lost")
	calls(old, true)
}
