package kafka

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	snappylib "github.com/klauspost/compress/snappy"
	"github.com/klauspost/compress/snappy/xerial"
	"github.com/klauspost/compress/zstd"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/dialog/dialogtest"
	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const topicID = "0123456789abcdef"

func item(kind, code, value int) string {
	return string(binary.LittleEndian.AppendUint64(nil, uint64(kind)|uint64(uint16(code))<<16|uint64(value)<<32))
}

func textItem(kind int, text string) string { return item(kind, 0, len(text)) + text }

func batchItem(c inflate.Codec, data []byte) string { return batchOf(int(c), 41, 0, 1, data) }

func batchOf(attributes int, offset uint64, lastDelta, count uint32, data []byte) string {
	be := binary.BigEndian
	header := be.AppendUint32(be.AppendUint32(be.AppendUint64(be.AppendUint64(nil, offset), 0), lastDelta), count)
	return item(itemBatch, attributes, len(data)) + string(header) + string(data)
}

func message(k kind, count uint32, items ...string) dialog.Message {
	return dialog.Message{Key: 1, Type: uint8(k), Detail: count, Data: []byte(strings.Join(items, ""))}
}

func field(text string) string { return string(binary.AppendVarint(nil, int64(len(text)))) + text }

func headers(traceparent string) string {
	return "\x04" + field("token") + field("ZQ") + field("traceparent") + field(traceparent)
}

func traceparent(n int) string { return fmt.Sprintf("00-%032x-%016x-01", n+1, n+1) }

// records returns n with a context each.
func records(n int) (data []byte) {
	for i := range n {
		data = append(data, field("\x00\x00\x00"+field("ZQ")+field(strings.Repeat("ZQ", i%300))+headers(traceparent(i)))...)
	}
	return data
}

// metadataOf is a response that names one topic.
func metadataOf(name, id string) dialog.Message {
	m := message(metadata|12, 0, "\x00\x00\x00\x00\x00\x01\x00\x00\x00\x00\x01\x02\x00\x00", string(byte(len(name)+1)), name, id, "\x00\x01\x00\x00\x00\x00\x00")
	m.Key = 0
	return m
}

var (
	end     = item(itemEnd, 0, 0)
	batch   = batchItem(0, nil)
	orders  = textItem(itemTopic, "orders")
	polling = message(fetch|13, 0, textItem(itemClient, "app"))
)

func TestPolls(t *testing.T) {
	byID, third := textItem(itemTopicID, topicID), item(itemPartition, 0, 3)
	for _, c := range []struct {
		count uint32
		items []string
		want  dialogtest.Span
	}{
		{1, []string{byID, item(itemPartition, 0, 2), third, batch, end}, dialogtest.Span{
			"name": "poll orders", messaging.KeySystem: "kafka", messaging.KeyOperation: "poll", messaging.KeyOperationType: "receive", messaging.KeyClient: "app",
			messaging.KeyDestination: "orders", messaging.KeyPartition: "3", messaging.KeyCount: "1", "kafka.offset": "41", "messaging.kafka.offset": "41", "server.port": "2000", "error.type": "",
		}},
		{5, []string{byID, third, batch, item(itemPartition, 999, 4), end}, dialogtest.Span{messaging.KeyDestination: "orders", messaging.KeyPartition: "", messaging.KeyCount: "5", "error.type": "999"}},
		{2, []string{textItem(itemTopicID, "an unknown topic"), third, batch, end}, dialogtest.Span{"name": "poll", messaging.KeyPartition: "3", "kafka.offset": ""}},
		{2, []string{textItem(itemTopic, "not a name"), third, batch, end}, dialogtest.Span{"name": "poll", messaging.KeyDestination: ""}},
		{9, []string{byID, third, batch}, dialogtest.Span{"name": "poll", messaging.KeyPartition: "", messaging.KeyCount: ""}},
		{1, []string{byID, third, batch, item(itemLegacy, 0, 0), end}, dialogtest.Span{"name": "poll orders", messaging.KeyCount: "", "kafka.offset": ""}},
		{0, []string{item(itemCode, 70, 0), end}, dialogtest.Span{"name": "poll", "error.type": "FETCH_SESSION_ID_NOT_FOUND"}},
		{0, []string{byID, third, end}, nil},
	} {
		s := dialogtest.New(t, New, span.Client)
		s.Reply(metadataOf("orders", topicID))
		s.Request(polling)
		if s.Reply(message(fetch|13, c.count, c.items...)); c.want == nil {
			s.Expect()
		} else {
			s.Expect(c.want)
		}
	}
}

func TestRecordsBeforeTheOffsetThatWasAskedFor(t *testing.T) {
	// Of version 0, for offset 43 in partition 3.
	body := strings.Repeat("\x00", 12) + "\x00\x00\x00\x01\x00\x06orders\x00\x00\x00\x01\x00\x00\x00\x03" + "\x00\x00\x00\x00\x00\x00\x00\x2b\x00\x00\x10\x00"
	for name, c := range map[string]struct {
		lastDelta, count uint32
		want             dialogtest.Span
	}{
		"some":      {9, 10, dialogtest.Span{messaging.KeyCount: "8", "kafka.offset": ""}},
		"all but 1": {2, 3, dialogtest.Span{messaging.KeyCount: "1", "kafka.offset": "43"}},
		"compacted": {9, 5, dialogtest.Span{messaging.KeyCount: "", "kafka.offset": ""}},
	} {
		t.Run(name, func(t *testing.T) {
			s := dialogtest.New(t, New, span.Client)
			// Within a session the offset is not sent again.
			s.Request(message(fetch, 0, textItem(itemFetch, body)))
			s.Reply(message(fetch, 0, end))
			s.Request(message(fetch, 0))
			call := s.Open[0]
			s.Reply(message(fetch, c.count, orders, item(itemPartition, 0, 3), batchOf(0, 41, c.lastDelta, c.count, nil), end))
			if s.Expect(c.want); call.Uncounted != (c.want[messaging.KeyCount] == "") {
				t.Errorf("Uncounted is %t", call.Uncounted)
			}
		})
	}
}

func TestOnlyAPollThatItsClientEndsHasNoSpan(t *testing.T) {
	s := dialogtest.New(t, New, span.Client)
	s.Request(polling)
	s.Request(message(produce, 1, item(itemCode, 1, 0)))
	a := s.Decoder.(dialog.Abandoner)
	if a.Abandon(s.Open[0], &event.Event{Cause: event.LocalClosed}) || !a.Abandon(s.Open[0], &event.Event{Cause: event.PeerClosed}) || !a.Abandon(s.Open[1], &event.Event{Cause: event.LocalClosed}) {
		t.Error("the wrong calls are kept")
	}
}

func TestTraceparents(t *testing.T) {
	good := "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	for value, want := range map[string]bool{
		good: true, good[:54] + "0": true, "01" + good[2:] + "-more": true,
		good + "-more": false, "ff" + good[2:]: false, good[:54]: false, strings.ToUpper(good): false, good[:54] + "g": false, traceparent(-1): false,
	} {
		link, ok := messaging.ParseTraceparent([]byte(value))
		if ok != want || ok && (link.TraceID.String() != good[3:35] || link.ID.String() != good[36:52] || link.Sampled != (value[54] == '1')) {
			t.Errorf("%s gave %+v, %t", value, link, ok)
		}
	}
}

// lz4Frame has a stored block, and then one that repeats its last byte 20 times and adds 16 more.
const lz4Frame = "\x04\x22\x4d\x18\x60\x40\x82\x02\x00\x00\x80ab\x16\x00\x00\x00\x0f\x01\x00\x01\xf0\x010123456789abcdef\x00\x00\x00\x00"

func compressed(t testing.TB, data []byte) map[string]inflate.Codec {
	var zipped bytes.Buffer
	g := gzip.NewWriter(&zipped)
	_, _ = g.Write(data) // A buffer does not fail.
	g.Close()
	z, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1))
	if err != nil {
		t.Fatal(err)
	}
	return map[string]inflate.Codec{
		zipped.String(): inflate.Gzip, string(snappylib.Encode(nil, data)): inflate.Snappy, string(xerial.Encode(nil, data)): inflate.Snappy,
		string(z.EncodeAll(data, nil)): inflate.Zstandard,
	}
}

func TestWhatIsInflatedIsTheStart(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var f inflate.Inflater
	check := func(c inflate.Codec, packed string, data []byte) {
		if got := f.Inflate(c, []byte(packed), maxInflated); !bytes.Equal(got, data) {
			t.Fatalf("codec %d gave %d bytes of %d", c, len(got), len(data))
		}
		for range 30 {
			cut, limit := r.IntN(len(packed)+1), 1+r.IntN(2*len(data))
			if got := f.Inflate(c, []byte(packed[:cut]), min(limit, maxInflated)); len(got) > limit || !bytes.HasPrefix(data, got) {
				t.Fatalf("codec %d, cut at %d of %d with a limit of %d, gave %d bytes that are not the start", c, cut, len(packed), limit, len(got))
			}
		}
	}
	check(inflate.LZ4, lz4Frame, []byte("a"+strings.Repeat("b", 21)+"0123456789abcdef"))
	for range 10 {
		data := records(1 + r.IntN(400))
		for range r.IntN(2) * r.IntN(70000) {
			data = append(data, byte(r.Uint32()))
		}
		for packed, c := range compressed(t, data) {
			check(c, packed, data)
		}
	}
}

func TestLinksAreBoundedAndNoValueIsExported(t *testing.T) {
	for packed, c := range compressed(t, records(300)) {
		s := dialogtest.New(t, New, span.Client)
		first := textItem(itemHeaders, headers(traceparent(0)))
		s.Request(message(produce, 302, item(itemCode, 0, 0), orders, item(itemPartition, 0, 0), batch, first, first, batchItem(c, []byte(packed)), end))
		links, text := s.Raw[0].Links, fmt.Sprint(s.Spans)
		if len(links) != messaging.MaxLinks || strings.Contains(text, "ZQ") || s.Raw[0].Kind != span.Producer {
			t.Fatalf("codec %d gave %d links and %s", c, len(links), text)
		}
		for i, link := range links {
			if got := fmt.Sprintf("00-%s-%s-01", link.TraceID, link.ID); got != traceparent(i) {
				t.Fatalf("link %d is %s", i, got)
			}
		}
	}
}

func TestABombStopsAtTheBound(t *testing.T) {
	var f inflate.Inflater
	for packed, c := range compressed(t, make([]byte, 20<<20)) {
		if got := f.Inflate(c, []byte(packed), maxInflated); len(got) > maxInflated || cap(got) > 2*maxInflated {
			t.Errorf("codec %d gave %d bytes in %d", c, len(got), cap(got))
		}
	}
}

func TestTopicsAreBounded(t *testing.T) {
	known := newTopics()
	for i := range 2 * maxTopics {
		id := fmt.Sprintf("%16d", i)
		known.learn(metadataOf(fmt.Sprint("t", i), id).Data)
		if got := known.find(place{topic: []byte(id), isID: true}); got == nil || got.name() != fmt.Sprint("t", i) {
			t.Fatalf("topic %d is %v", i, got)
		}
	}
	if len(known.byID) > maxTopics || len(known.byName) > maxTopics {
		t.Errorf("there are %d IDs and %d names", len(known.byID), len(known.byName))
	}
}

func FuzzDecoder(f *testing.F) {
	items := []string{textItem(itemTopicID, topicID), item(itemPartition, 0, 1), textItem(itemHeaders, headers(traceparent(9))), batchItem(inflate.LZ4, []byte(lz4Frame))}
	for packed, c := range compressed(f, records(2)) {
		items = append(items, batchItem(c, []byte(packed)))
	}
	slices.Sort(items[4:])
	dialogtest.Fuzz(f, New, []dialogtest.Step{
		{Message: metadataOf("orders", topicID)},
		{Play: 'q', Message: polling},
		{Message: message(fetch|13, 9, append(items, end)...)},
		{Play: 'q', Message: message(produce|9, 1, item(itemCode, 1, 0), orders, item(itemPartition, 0, 1), batch, end)},
		{Message: message(produce|9, 0, "\x00\x02\x02t\x02", strings.Repeat("\x00", 30), "\x01\x00\x00\x00")},
	})
}

func BenchmarkRead(b *testing.B) {
	d := New(dialog.Conn{Shared: new(any)}).(*decoder)
	m := message(produce|9, 1, textItem(itemClient, "app"), item(itemCode, 1, 0), orders, item(itemPartition, 0, 1), batch, end)
	b.ReportAllocs()
	for b.Loop() {
		d.read(&m)
	}
}
