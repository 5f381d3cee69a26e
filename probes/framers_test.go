package probes

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	conversations = 100
	// burstMark divides a fuzz input into bursts, of which the first is the client's.
	burstMark = "\xfe\xfd"
	// maxFuzzed keeps an input within the kernel's smallest send buffer and the head that it reports.
	maxFuzzed = 8 << 10
)

// conversation is a valid script, with the requests that it holds.
type conversation struct {
	script
	r    *rand.Rand
	want []*expectation
	// small keeps heads and bodies short.
	small bool
}

type expectation struct {
	seq   uint32
	head  string
	later [2][]string
	// ending is the Kind of the event that ends it, and status that event's Status.
	ending event.Kind
	status int
	// header is nil if the request has no traceparent.
	header *traceparent
	// mustInsert and mayInsert say whether it gets one on TCP.
	mustInsert, mayInsert bool
	// unlinked is set if nothing tells a server on a Unix socket which call this is.
	unlinked bool
}

func newConversation(seed uint64, small bool) *conversation {
	r := rand.New(rand.NewPCG(seed, 1))
	return &conversation{script: script{Unix: r.IntN(3) == 0, ClosesFirst: r.IntN(2), Seed: seed}, r: r, small: small}
}

func (c *conversation) oneIn(n int) bool { return c.r.IntN(n) == 0 }

// size returns a length that is mostly short, and at times longer than the kernel's window.
func (c *conversation) size() int {
	if c.small {
		return c.r.IntN(20)
	}
	return c.r.IntN(pick(c.r, 2, 20, 20, 200, 200, 6000))
}

func (c *conversation) say(from int, data string) {
	if n := len(c.Bursts); n == 0 || c.Bursts[n-1].From != from || c.Bursts[n-1].Whole {
		c.Bursts = append(c.Bursts, burst{From: from})
	}
	last := &c.Bursts[len(c.Bursts)-1]
	last.Data = append(last.Data, data...)
}

// traceparent is a header's value, and what it says if it is valid.
type traceparent struct {
	value   string
	valid   bool
	context event.Context
	// repeated is set if an earlier request had it too, which makes it look forwarded.
	repeated bool
}

func (c *conversation) traceparent() *traceparent {
	p := &traceparent{valid: true}
	for _, id := range [][]byte{p.context.TraceID[:], p.context.ID[:]} {
		for i := range id {
			id[i] = byte(c.r.Uint32())
		}
	}
	flags := pick(c.r, 0, 1, 1, 2, 3, 0xf0, 0xff)
	p.context.Sampled = flags&1 != 0
	v := fmt.Sprintf("00-%s-%s-%02x", p.context.TraceID, p.context.ID, flags)
	p.value = pick(c.r, v, v, v, "cc"+v[2:], "01"+v[2:]+"-more")
	if c.oneIn(3) {
		at := c.r.IntN(len(v))
		p.valid, p.value = false, pick(c.r,
			"", v[:at], v+"00", v+"-more", "ff"+v[2:], v[:at]+pick(c.r, "g", "A", "_", "/", ":", "`")+v[at+1:],
			v[:3]+strings.Repeat("0", 32)+v[35:], v[:36]+strings.Repeat("0", 16)+v[52:],
		)
	}
	return p
}

// insertion returns what the kernel may add to a request of the client's.
func (r *request) insertion() string {
	flags := 0
	if r.context.Sampled {
		flags = 1
	}
	value := fmt.Sprintf("00-%s-%s-%02x", r.context.TraceID, r.context.ID, flags)
	if r.protocol == span.HTTP2 {
		return "\x00\x0btraceparent\x37" + value
	}
	return "traceparent: " + value + "\r\n"
}

// checkBytes undoes what may be done to each request, after which the bytes must be those that were sent.
func (rec *recording) checkBytes(t *testing.T) {
	t.Helper()
	if !bytes.Equal(rec.received[server], rec.sent[server]) {
		t.Fatalf("the server sent\n%q\nbut the client received\n%q", rec.sent[server], rec.received[server])
	}
	sent, got := rec.sent[client], slices.Clone(rec.received[client])
	for _, r := range rec.requests[client] {
		added := r.insertion()
		if at := bytes.Index(got, []byte(added)); at >= 0 && r.context.Source != event.FromForwardedHeader {
			got = slices.Delete(got, at, at+len(added))
			if r.protocol == span.HTTP2 {
				shrinkFrame(got, sent, at, len(added))
			}
		} else if id := r.context.ID.String(); r.context.Source == event.FromForwardedHeader {
			if at := bytes.Index(got, []byte(id)); at >= 0 && at < len(sent) {
				copy(got[at:at+len(id)], sent[at:])
			}
		}
	}
	if !bytes.Equal(got, sent) {
		t.Fatalf("the client sent\n%q\nbut the server received\n%q", sent, rec.received[client])
	}
}

// shrinkFrame takes n off the length of the frame that held a field at end. That length must have grown by n.
func shrinkFrame(got, sent []byte, end, n int) {
	length := func(b []byte) int { return int(b[0])<<16 | int(b[1])<<8 | int(b[2]) }
	for at := 0; at+9 <= min(end, len(sent)); at++ {
		if length(got[at:]) == length(sent[at:])+n && at+9+length(sent[at:]) >= end {
			copy(got[at:at+3], sent[at:])
			return
		}
	}
	got[end-1] ^= 0xff // The comparison must fail.
}

func (c *conversation) check(t *testing.T, rec *recording) {
	t.Helper()
	if rec.lost != 0 || rec.faults != 0 || rec.gaps != 0 {
		t.Errorf("there are %d lost requests, %d faults and %d gaps in heads", rec.lost, rec.faults, rec.gaps)
	}
	if len(rec.requests[client]) != len(c.want) || len(rec.requests[server]) != len(c.want) {
		t.Fatalf("of %d requests, the client has %d and the server %d", len(c.want), len(rec.requests[client]), len(rec.requests[server]))
	}
	for i, want := range c.want {
		call, served := rec.requests[client][i], rec.requests[server][i]
		inserted := bytes.Contains(rec.received[client], []byte(call.insertion()))
		if inserted && (c.Unix || !want.mayInsert) || !inserted && !c.Unix && want.mustInsert {
			t.Errorf("request %d: inserted is %t: %q", i, inserted, want.head)
		}
		want.checkRequest(t, call, "")
		checkCarriers(t, call, served, inserted)
		if inserted {
			want.checkRequest(t, served, call.insertion())
		} else {
			want.checkRequest(t, served, "")
		}
		want.checkContexts(t, call.context, served.context, inserted, c.Unix)
	}
}

// checkCarriers compares what the kernel says that a call has left with to what has arrived.
func checkCarriers(t *testing.T, call, served *request, inserted bool) {
	t.Helper()
	if call.end.Kind == event.Abort {
		return
	}
	want := []span.Carrier{span.NoCarrier, span.TCPOption}
	switch {
	case inserted:
		want = []span.Carrier{span.InsertedHeader}
	case call.context.Source == event.FromApplication:
		want = []span.Carrier{span.ApplicationHeader}
	case call.context.Source == event.FromForwardedHeader:
		want = []span.Carrier{span.ApplicationHeader, span.RewrittenHeader, span.TCPOption}
	}
	if !slices.Contains(want, call.end.Carrier) || served.end.Carrier != span.UnknownCarrier {
		t.Errorf("call %d has the carrier %d, want one of %v; its server has %d", call.seq, call.end.Carrier, want, served.end.Carrier)
	}
}

func (want *expectation) checkRequest(t *testing.T, got *request, inserted string) {
	t.Helper()
	head, wantHead := string(got.head), want.head+inserted
	if got.protocol == span.HTTP {
		// A head is reported as soon as its empty line begins.
		head, wantHead = strings.TrimRight(head, "\r\n"), strings.TrimRight(wantHead[:min(len(wantHead), event.MaxHead)], "\r\n")
	}
	if got.seq != want.seq || head != wantHead {
		t.Errorf("request %d is\n%q\nwant %d,\n%q", got.seq, head, want.seq, wantHead)
	}
	if !slices.Equal(got.later[client], want.later[client]) || !slices.Equal(got.later[server], want.later[server]) {
		t.Errorf("stream %d has the later blocks\n%q\nwant\n%q", got.seq, got.later, want.later)
	}
	if got.end.Kind != want.ending || got.end.Status != want.status {
		t.Errorf("request %d ended with %+v, want kind %d and status %d", got.seq, got.end, want.ending, want.status)
	}
}

func (want *expectation) checkContexts(t *testing.T, call, served event.Context, inserted, unix bool) {
	t.Helper()
	callSource, parent, source := event.NoParent, call, event.FromSameNode
	switch h := want.header; {
	case h != nil && h.repeated && call.Source == event.FromForwardedHeader && call.TraceID == h.context.TraceID:
		callSource = call.Source
	case h != nil && h.valid:
		callSource, parent, source = event.FromApplication, h.context, event.FromHeader
	case h != nil:
		callSource, source = event.FromApplication, event.NoParent
	case inserted:
		source = event.FromHeader
	case unix && want.unlinked && served.Source == event.NoParent:
		source = event.NoParent
	}
	if source == event.NoParent {
		parent = event.Context{TraceID: served.TraceID, Sampled: true}
	}
	wantServed := event.Context{TraceID: parent.TraceID, ID: served.ID, Parent: parent.ID, Sampled: parent.Sampled, Source: source}
	if call.Source != callSource || served != wantServed || served.ID == (span.ID{}) || served.ID == call.ID {
		t.Errorf("request %d with the header %+v:\ncall   %+v\nserved %+v\nwant   %+v", want.seq, want.header, call, served, wantServed)
	}
}

func testConversations(t *testing.T, generate func(*conversation)) {
	s := needStage(t)
	for seed := range uint64(conversations) {
		c := newConversation(seed, false)
		generate(c)
		if !t.Run(fmt.Sprint(seed), func(t *testing.T) { c.check(t, s.run(t, c.script)) }) {
			return
		}
	}
}

func TestHTTP1Conversations(t *testing.T) { testConversations(t, (*conversation).http1) }
func TestHTTP2Conversations(t *testing.T) { testConversations(t, (*conversation).http2) }

// addSeeds gives the fuzzer the conversation, whole and damaged.
func (c *conversation) addSeeds(f *testing.F, seed uint64) {
	var talk []byte
	from := client
	for _, t := range c.Bursts {
		if t.From != from {
			talk, from = append(talk, burstMark...), t.From
		}
		talk = append(talk, t.Data...)
	}
	f.Add(talk, seed)
	// The fuzzer sees no coverage in the kernel, and a default run has only the seeds.
	for range 5 {
		damaged := slices.Clone(talk)
		damaged[c.r.IntN(len(talk))] = pick[byte](c.r, 0, 1, 9, '\r', '\n', ' ', '9', 0x7f, 0xff)
		f.Add(damaged, seed)
	}
}

func fuzzedBursts(talk []byte, whole bool) (bursts []burst) {
	for i, data := range bytes.Split(talk[:min(len(talk), maxFuzzed)], []byte(burstMark)) {
		bursts = append(bursts, burst{From: i % 2, Data: data, Whole: whole})
	}
	return bursts
}

func fuzzConversations(f *testing.F, generate func(*conversation)) {
	s := needStage(f)
	for seed := range uint64(20) {
		c := newConversation(seed, true)
		generate(c)
		c.addSeeds(f, seed)
	}
	f.Fuzz(func(t *testing.T, talk []byte, seed uint64) {
		play := func(unix, whole bool) *recording {
			return s.run(t, script{Unix: unix, ClosesFirst: int(seed % 2), Seed: seed, Bursts: fuzzedBursts(talk, whole)})
		}
		// A Unix socket is never known to have been seen from its start, so only run's checks apply.
		play(true, false)
		uncut, cut := play(false, true), play(false, false)
		for end := range cut.requests {
			// Nor is the socket of a server that speaks first.
			if end == server && bytes.HasPrefix(talk, []byte(burstMark)) || cut.gaps+uncut.gaps > 0 {
				continue
			}
			known := uncut.heads(end)
			for _, head := range cut.heads(end) {
				at := slices.Index(known, head)
				if at < 0 {
					t.Fatalf("at end %d, only the cut stream has the request %q", end, head)
				}
				known = known[at+1:]
			}
		}
	})
}

// heads lists the requests at one end, without the parts that differ from run to run.
func (rec *recording) heads(end int) (heads []string) {
	for _, r := range rec.requests[end] {
		head := string(r.head)
		for _, call := range rec.requests[client] {
			head = strings.Replace(head, call.insertion(), "", 1)
			if at := strings.Index(head, call.context.ID.String()); at >= 0 {
				head = head[:at]
			}
		}
		// A forwarded value is rewritten only if it is in the write that ends its head.
		if at := strings.Index(strings.ToLower(head), "traceparent:"); at >= 0 && r.protocol == span.HTTP {
			head = strings.ToLower(head)[:at]
		}
		heads = append(heads, strings.TrimRight(head, "\r\n"))
	}
	return heads
}

func FuzzHTTP1(f *testing.F) { fuzzConversations(f, (*conversation).http1) }
func FuzzHTTP2(f *testing.F) { fuzzConversations(f, (*conversation).http2) }
