package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	frameHead = 9
	// maxFrame is the size of payload that every peer accepts.
	maxFrame = 16384
	// maxInsertion is the size of a traceparent whose name and value are raw literals.
	maxInsertion = 1 + 1 + len("traceparent") + 1 + 55

	endStream  = http2.FlagHeadersEndStream
	endHeaders = http2.FlagHeadersEndHeaders
)

// frameScenario is a conversation on one HTTP/2 connection, given frame by frame.
type frameScenario struct {
	name string
	run  func(*frameTalk)
}

// playFrames runs each scenario, and then one plain request, which shows that framing and the tables have held.
func playFrames(t *testing.T, arrangements []arrangement, scenarios []frameScenario) {
	for _, a := range arrangements {
		t.Run(a.name, func(t *testing.T) {
			for _, s := range scenarios {
				t.Run(s.name, func(t *testing.T) {
					c := &frameTalk{talk: a.open(t), requests: newTable(), responses: newTable(), nextID: 1}
					s.run(c)
					c.finish()
				})
			}
		})
	}
}

// frameTalk is a talk in HTTP/2. The only change that it allows is a traceparent at the end of a request's block.
type frameTalk struct {
	*talk
	requests, responses *table
	streams             []*stream
	nextID              uint32
	// sentChecked and receivedChecked are how far the two have been found to agree.
	sentChecked, receivedChecked int
	// writes holds where in sent each write ended.
	writes []int
}

// stream is a request that the scenario has made up, and what must come of it. Its head is its header block.
type stream struct {
	exchange
	id     uint32
	status int
	fields []hpack.HeaderField
	// mayBeRoot says that the server need not find its parent.
	mayBeRoot bool
}

// table is the sending side of HPACK in one direction.
type table struct {
	*hpack.Encoder
	out *bytes.Buffer
	// raw turns Huffman codes off.
	raw bool
}

func newTable() *table {
	out := &bytes.Buffer{}
	return &table{Encoder: hpack.NewEncoder(out), out: out}
}

func (e *table) encode(fields ...hpack.HeaderField) (block string) {
	for _, field := range fields {
		_ = e.WriteField(field) // A buffer takes everything.
		text := string(e.out.Next(e.out.Len()))
		for _, s := range []string{field.Name, field.Value} {
			if code := hpack.AppendHuffmanString(nil, s); e.raw && len(s) < 127 {
				text = strings.Replace(text, string([]byte{0x80 | byte(len(code))})+string(code), string([]byte{byte(len(s))})+s, 1)
			}
		}
		block += text
	}
	return block
}

// fields turns "name: value" lines into header fields.
func fields(lines ...string) (all []hpack.HeaderField) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		all = append(all, hpack.HeaderField{Name: name, Value: value})
	}
	return all
}

func be32(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }

func frame(kind http2.FrameType, flags http2.Flags, id uint32, payload string) string {
	return be32(uint32(len(payload)))[1:] + string([]byte{byte(kind), byte(flags)}) + be32(id) + payload
}

var settings = frame(http2.FrameSettings, 0, 0, "")

// shape is how a header block is put into frames.
type shape struct {
	// pad is the length of the padding, plus one; 0 stands for no padding at all.
	pad      int
	priority bool
	// cuts are the places in the block where a CONTINUATION begins.
	cuts []int
}

func (s shape) frames(id uint32, flags http2.Flags, block string) (frames []string) {
	bounds := slices.Concat([]int{0}, s.cuts, []int{len(block)})
	for i := range len(bounds) - 1 {
		kind, payload := http2.FrameContinuation, block[bounds[i]:bounds[i+1]]
		if i == 0 {
			kind = http2.FrameHeaders
			if s.priority {
				flags, payload = flags|http2.FlagHeadersPriority, be32(0)+"\x0f"+payload
			}
			if s.pad > 0 {
				flags, payload = flags|http2.FlagHeadersPadded, padded(payload, s.pad-1)
			}
		}
		if i == len(bounds)-2 {
			flags |= endHeaders
		}
		frames, flags = append(frames, frame(kind, flags, id, payload)), 0
	}
	return frames
}

func padded(payload string, n int) string {
	return string([]byte{byte(n)}) + payload + strings.Repeat("\x00", n)
}

// greet opens the connection in the usual way.
func (c *frameTalk) greet() {
	c.t.Helper()
	c.up(http2.ClientPreface + settings)
	c.down(settings + frame(http2.FrameSettings, http2.FlagSettingsAck, 0, ""))
	c.up(frame(http2.FrameSettings, http2.FlagSettingsAck, 0, ""))
}

// request makes up a request that will be answered with status. Blocks must be sent in the order of their making.
// A client that is not traced adds a traceparent, as the last field.
func (c *frameTalk) request(method string, status int, more ...hpack.HeaderField) *stream {
	x := &stream{id: c.nextID, status: status}
	x.path = fmt.Sprint("/talk.Frames/N", 100_000+paths.Add(1))
	x.client = h.H2C.Client(c.client.Name, x.path, status).Method(method)
	x.server = h.H2C.Server(c.server.Name, x.path, status).Method(method).From(c.link)
	x.fields = append(fields(":method: "+method, ":scheme: http", ":authority: test", ":path: "+x.path), more...)
	if own := slices.IndexFunc(more, isTraceparent); own >= 0 {
		parts := strings.Split(more[own].Value, "-")
		x.caller, x.server = h.Context{Trace: parts[1], Span: parts[2]}, x.server.From("header")
	} else if c.client.Name == untraced {
		x.caller = h.NewCaller()
		x.fields = append(x.fields, traceparentOf(x.caller))
	}
	x.head = c.requests.encode(x.fields...)
	c.streams, c.nextID = append(c.streams, x), c.nextID+2
	return x
}

func isTraceparent(f hpack.HeaderField) bool { return f.Name == "traceparent" }

func traceparentOf(caller h.Context) hpack.HeaderField {
	return hpack.HeaderField{Name: "traceparent", Value: caller.Traceparent()}
}

// get makes up a GET that will be answered with 200.
func (c *frameTalk) get(more ...hpack.HeaderField) *stream { return c.request("GET", 200, more...) }

// rpc makes up a gRPC call that will end with code.
func (c *frameTalk) rpc(contentType string, code int) *stream {
	x := c.request("POST", 200, fields("content-type: "+contentType, "te: trailers")...)
	x.client, x.server = h.RPCClient(c.client.Name, x.path[1:], code), h.RPCServer(c.server.Name, x.path[1:], code).From(c.link)
	return x
}

// headers returns the block in one frame.
func (x *stream) headers(flags http2.Flags) string {
	return frame(http2.FrameHeaders, flags|endHeaders, x.id, x.head)
}

func (x *stream) data(flags http2.Flags, payload string) string {
	return frame(http2.FrameData, flags, x.id, payload)
}

func (x *stream) reset(code http2.ErrCode) string {
	return frame(http2.FrameRSTStream, 0, x.id, be32(uint32(code)))
}

// failing sets the error.type at each end.
func (x *stream) failing(client, server string) *stream {
	x.client, x.server = x.client.Failing(client), x.server.Failing(server)
	return x
}

// reply returns a HEADERS frame of the server's.
func (c *frameTalk) reply(x *stream, flags http2.Flags, lines ...string) string {
	return frame(http2.FrameHeaders, flags|endHeaders, x.id, c.responses.encode(fields(lines...)...))
}

// answer returns the whole response.
func (c *frameTalk) answer(x *stream) string {
	return c.reply(x, 0, fmt.Sprint(":status: ", x.status), "server: test") + x.data(endStream, "ok")
}

// exchange sends a request that has no body, and its answer.
func (c *frameTalk) exchange(x *stream) {
	c.t.Helper()
	c.up(x.headers(endStream))
	c.down(c.answer(x))
}

// up has the client send each part with one call, which the server reads before the next is sent.
func (c *frameTalk) up(parts ...string) {
	c.t.Helper()
	for _, part := range parts {
		c.transfer(c.client, part, func(part []byte) {
			c.t.Helper()
			c.sent = append(c.sent, part...)
			c.writes = append(c.writes, len(c.sent))
			for !c.caughtUp() {
				data, err := c.read(c.server)
				h.Check(c.t, err)
				c.received = append(c.received, data...)
			}
		})
	}
}

// frameSize returns the size of the frame that data begins with, or 0 if some of it is missing.
func frameSize(data []byte) int {
	if len(data) >= frameHead {
		if size := frameHead + int(binary.BigEndian.Uint32(data)>>8); size <= len(data) {
			return size
		}
	}
	return 0
}

// caughtUp compares what the server has read with what was sent, and reports whether that was all of it.
func (c *frameTalk) caughtUp() bool {
	c.t.Helper()
	for {
		sent, got := c.sent[c.sentChecked:], c.received[c.receivedChecked:]
		sentSize, gotSize := frameSize(sent), frameSize(got)
		if c.sentChecked == 0 {
			sentSize, gotSize = 0, 0
			if size := len(http2.ClientPreface); min(len(sent), len(got)) >= size {
				sentSize, gotSize = size, size
			}
		}
		if sentSize == 0 || gotSize == 0 {
			// Only a frame that was sent whole may have grown.
			if sentSize == 0 && c.sentChecked > 0 && !bytes.HasPrefix(sent, got) || len(got) > len(sent)+maxInsertion {
				c.t.Fatalf("the server read other bytes than the client wrote: %s", difference(got, sent))
			}
			return sentSize == 0 && bytes.Equal(got, sent)
		}
		if sent, got = sent[:sentSize], got[:gotSize]; !bytes.Equal(got, sent) {
			if err := checkInsertion(sent, got); err != nil {
				c.t.Fatalf("%v: %s", err, difference(got, sent))
			}
		}
		c.sentChecked, c.receivedChecked = c.sentChecked+sentSize, c.receivedChecked+gotSize
	}
}

// checkInsertion checks that a frame has changed by no more than a literal traceparent at the end of its block.
func checkInsertion(sent, got []byte) error {
	kind, flags, end := http2.FrameType(sent[3]), http2.Flags(sent[4]), len(sent)
	if kind != http2.FrameHeaders && kind != http2.FrameContinuation || !flags.Has(endHeaders) {
		return errors.New("a frame that ends no block has changed")
	}
	if kind == http2.FrameHeaders && flags.Has(http2.FlagHeadersPadded) {
		end -= int(sent[frameHead])
	}
	added := len(got) - len(sent)
	if added <= 0 || !bytes.Equal(slices.Concat(got[3:end], got[end+added:]), sent[3:]) {
		return errors.New("a frame has changed elsewhere than at the end of its block")
	}
	if len(got) > frameHead+maxFrame {
		return errors.New("a frame has been made too long")
	}
	literal := got[end : end+added]
	decoded, err := hpack.NewDecoder(0, nil).DecodeFull(literal)
	if err != nil || len(decoded) != 1 || !isTraceparent(decoded[0]) || literal[0]&^0x10 != 0 {
		return fmt.Errorf("%q is not one traceparent that leaves the table alone", literal)
	}
	return nil
}

// blocks decodes what the server has read as a real one would, and returns the first block of each stream.
func (c *frameTalk) blocks() map[uint32][]hpack.HeaderField {
	c.t.Helper()
	framer := http2.NewFramer(nil, bytes.NewReader(c.received[len(http2.ClientPreface):]))
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	blocks := map[uint32][]hpack.HeaderField{}
	for {
		next, err := framer.ReadFrame()
		if errors.Is(err, io.EOF) {
			return blocks
		}
		h.Check(c.t, err)
		if block, ok := next.(*http2.MetaHeadersFrame); ok && blocks[block.StreamID] == nil {
			blocks[block.StreamID] = block.Fields
		} else if ok && slices.ContainsFunc(block.Fields, isTraceparent) {
			c.t.Errorf("the trailers of stream %d were given a traceparent", block.StreamID)
		}
	}
}

// markWhole finds the streams whose block ended in a frame that was written whole, and has room for a header.
func (c *frameTalk) markWhole() {
	seen := map[uint32]bool{}
	for at := len(http2.ClientPreface); at < len(c.sent); at += frameSize(c.sent[at:]) {
		head, err := http2.ReadFrameHeader(bytes.NewReader(c.sent[at:]))
		h.Check(c.t, err)
		if head.Type != http2.FrameHeaders && head.Type != http2.FrameContinuation || !head.Flags.Has(endHeaders) || seen[head.StreamID] {
			continue
		}
		seen[head.StreamID] = true
		write, _ := slices.BinarySearch(c.writes, at+1)
		c.streams[head.StreamID/2].whole = c.writes[write] >= at+frameHead+int(head.Length) && int(head.Length)+maxInsertion <= maxFrame
	}
}

// finish ends the connection, and checks the spans and where headers were added.
func (c *frameTalk) finish() {
	c.t.Helper()
	if !c.client.closed {
		if !c.done {
			c.exchange(c.get())
		}
		c.hangUp(c.client, c.server)
	}
	c.markWhole()
	blocks := c.blocks()
	for _, x := range c.streams {
		got := blocks[x.id]
		if len(got) < len(x.fields) || !slices.Equal(got[:len(x.fields)], x.fields) {
			c.t.Fatalf("stream %d was decoded as %.80v, want %.80v", x.id, got, x.fields)
		}
		var added []string
		for _, field := range got[len(x.fields):] {
			added = append(added, field.Value)
		}
		x.head = fmt.Sprintf("stream %d, %s, with a block of %d bytes", x.id, x.path, len(x.head))
		if x.mayBeRoot && added == nil {
			if c.server.Name != untraced {
				childOrRoot(c.t, c.agent, x.caller, x.server)
			}
		} else {
			c.check(&x.exchange, added)
		}
	}
}
