package probes

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const kafkaDecoy = "\x00\x00\x00\x0b\x00\x01\x00\x04\x00\x00\x00\x01\x00\x01a"

var kafkaTopics = []string{"orders", "a", strings.Repeat("t", 249)}

// kafkaWriter writes one request and its response.
type kafkaWriter struct {
	*dialogue
	api, version, id int
	flexible         bool

	// What the records come to.
	topics, places []string
	links          []string
	count          int
	// skips is how many records of the next batch come before the offset that was asked for.
	skips int
}

func (w *kafkaWriter) length(n int, fixed func(int) string) string {
	if w.flexible {
		return uvarint(n + 1)
	}
	return fixed(n)
}

func (w *kafkaWriter) text(s string) string { return w.length(len(s), be16) + s }

func (w *kafkaWriter) since(version int, field string) string {
	if w.version < version {
		return ""
	}
	return field
}

func (w *kafkaWriter) tags() string {
	if !w.flexible {
		return ""
	}
	return pick(w.r, "\x00", "\x00", "\x02\x00\x00"+uvarint(300)+uvarint(130)+strings.Repeat("\xff", 130))
}

func (w *kafkaWriter) array(n int, element func(i int) string) string {
	text := w.length(n, be32)
	for i := range n {
		text += element(i) + w.tags()
	}
	return text
}

func kafkaTopicID(name string) string { return fmt.Sprintf("%16.16s", name) }

func (w *kafkaWriter) topic(name string) string {
	if w.version >= 13 {
		return kafkaTopicID(name)
	}
	return w.text(name)
}

func kafkaFrame(text string) string { return be32(len(text)) + text }

func (w *kafkaWriter) request(body string) string {
	return kafkaFrame(be16(w.api) + be16(w.version) + be32(w.id) + be16(3) + "app" + w.tags() + body + w.tags())
}

func (w *kafkaWriter) response(body string) string {
	return kafkaFrame(be32(w.id) + w.tags() + body + w.tags())
}

func (w *kafkaWriter) record(delta int, counted bool) string {
	field := func(s string) string { return varint(len(s)) + s }
	headers := []string{field("token") + field(secret), field("null") + varint(-1)}[:w.r.IntN(3)]
	if p := w.traceparent(); w.oneIn(2) {
		headers = slices.Insert(headers, w.r.IntN(len(headers)+1), field("traceparent")+field(p.value))
		if p.valid && counted {
			w.links = append(w.links, p.context.ID.String())
		}
	}
	return field("\x00" + varint(int(w.r.Int64()>>w.r.IntN(63))) + varint(delta) + pick(w.r, varint(-1), field(secret)) +
		pick(w.r, varint(-1), field(w.filler(kafkaDecoy))) + varint(len(headers)) + strings.Join(headers, ""))
}

// kafkaOffset is that of the first record that counts, in each partition.
const kafkaOffset = 41

func (w *kafkaWriter) batch(offset, producer, attributes int, counted bool) string {
	n, records := w.skips+1+w.r.IntN(3), ""
	for i := range n {
		records += w.record(i, counted && i >= w.skips)
	}
	if counted {
		w.count += n - w.skips
	}
	offset, w.skips = offset-w.skips, 0
	if w.oneIn(4) {
		var packed bytes.Buffer
		z := gzip.NewWriter(&packed)
		_, _ = z.Write([]byte(records)) // A buffer does not fail.
		z.Close()
		attributes, records = attributes|1, packed.String()
	}
	return be64(offset) + kafkaFrame(be32(0)+"\x02"+be32(0)+be16(attributes)+be32(n-1)+be64(0)+be64(0)+be64(producer)+be16(0)+be32(0)+be32(n)+records)
}

// records may hold an aborted transaction of producer 1, from offset 100, which is followed by one that commits.
func (w *kafkaWriter) records(topic string, partition, batches int, aborts bool) string {
	const transactional, marker = 0x10, 0x30
	text := ""
	for i := range batches {
		if w.api == 1 && i == 0 {
			w.skips = w.r.IntN(3)
		}
		text += w.batch(kafkaOffset+10*i, 1, pick(w.r, 0, transactional), true)
		w.note(topic, partition)
	}
	if aborts {
		text += w.batch(100, 1, transactional, false)
		if batches > 0 {
			text += w.batch(110, 2, transactional, true)
		}
		text += w.batch(120, 1, transactional, false) + w.batch(130, 1, marker, false)
		if batches > 0 {
			text += w.batch(140, 1, transactional, true)
		}
	}
	if w.api == 1 && w.oneIn(3) {
		cut := w.batch(210, 0, 0, false)
		text += w.batch(200, 0, marker, false) + cut[:w.r.IntN(len(cut))]
	}
	if text == "" && w.oneIn(2) {
		return w.length(-1, be32)
	}
	return w.length(len(text), be32) + text
}

func (w *kafkaWriter) note(topic string, partition int) {
	w.topics, w.places = slices.Compact(append(w.topics, topic)), slices.Compact(append(w.places, topic+" "+strconv.Itoa(partition)))
}

func (w *kafkaWriter) described(operation, failure string) described {
	want := described{
		"name": operation, "messaging.system.name": "kafka", "messaging.operation.name": operation, "messaging.client.id": "app",
		"messaging.destination.name": "", "messaging.destination.partition.id": "", "messaging.batch.message_count": "",
		"messaging.kafka.offset": "", "kafka.offset": "", "error.type": failure, "links": strings.Join(w.links, " "),
	}
	if len(w.topics) == 1 {
		want["name"], want["messaging.destination.name"] = operation+" "+w.topics[0], w.topics[0]
	}
	if len(w.places) == 1 {
		_, want["messaging.destination.partition.id"], _ = strings.Cut(w.places[0], " ")
	}
	if w.count > 0 {
		want["messaging.batch.message_count"] = strconv.Itoa(w.count)
	}
	if w.count == 1 {
		want["messaging.kafka.offset"], want["kafka.offset"] = "41", "41"
	}
	return want
}

// produce returns a request, and its response and span. With acks of 0 there is no response.
func (w *kafkaWriter) produce(acks int) (request, response string, want described) {
	w.api, w.version = 0, w.r.IntN(14)
	w.flexible = w.version >= 9
	topics, partitions, code := kafkaTopics[w.r.IntN(2):][:pick(w.r, 1, 1, 2)], pick(w.r, 1, 1, 2), pick(w.r, 0, 0, 10)
	request = w.request(w.since(3, pick(w.r, w.length(-1, be16), w.text(secret))) + be16(acks) + be32(1000) +
		w.array(len(topics), func(t int) string {
			return w.topic(topics[t]) + w.array(partitions, func(p int) string { return be32(200+p) + w.records(topics[t], 200+p, 1, false) })
		}))
	if acks == 0 {
		code = 0
	}
	want = w.described("send", map[int]string{10: "MESSAGE_TOO_LARGE"}[code])
	if acks == 0 || code != 0 {
		want["messaging.kafka.offset"], want["kafka.offset"] = "", ""
	}
	return request, w.response(w.array(len(topics), func(t int) string {
		return w.topic(topics[t]) + w.array(partitions, func(p int) string {
			last := map[bool]int{true: code}[t == len(topics)-1 && p == partitions-1]
			return be32(200+p) + be16(last) + be64(41) + w.since(2, be64(-1)) + w.since(5, be64(0)) +
				w.since(8, w.array(w.r.IntN(2), func(int) string { return be32(0) + w.text(secret) })+w.text(secret))
		})
	}) + w.since(1, be32(0))), want
}

// fetch is like produce. A poll that brings nothing has no span.
func (w *kafkaWriter) fetch() (request, response string, want described) {
	w.api, w.version = 1, w.r.IntN(19)
	w.flexible = w.version >= 12
	failure := ""
	partition := func(topic string, p int) string {
		code, batches := 0, pick(w.r, 0, 0, 1, 2)
		if w.oneIn(10) {
			code, batches, failure = 1, 0, "OFFSET_OUT_OF_RANGE"
			w.note(topic, p)
		}
		aborted := pick(w.r, w.length(-1, be32), w.array(w.r.IntN(3), func(int) string { return be64(3) + be64(2) }))
		aborts := w.version >= 4 && w.oneIn(4)
		if aborts {
			aborted = w.array(1, func(int) string { return be64(1) + be64(100) })
		}
		return be32(p) + be16(code) + be64(99) + w.since(4, be64(99)) + w.since(5, be64(0)) + w.since(4, aborted) +
			w.since(11, be32(-1)) + w.records(topic, p, batches, aborts)
	}
	response = w.response(w.since(1, be32(0)) + w.since(7, be16(0)+be32(7)) + w.array(w.r.IntN(3), func(t int) string {
		return w.topic(kafkaTopics[t]) + w.array(w.r.IntN(3), func(p int) string { return partition(kafkaTopics[t], p) })
	}))
	if len(w.places) > 0 {
		want = w.described("poll", failure)
	}
	replica := map[bool]string{true: be32(-1)}[w.version < 15]
	return w.request(replica + be32(500) + be32(1) + w.since(3, be32(1<<20)) + w.since(4, "\x01") + w.since(7, be32(7)+be32(1)) +
		w.array(2, func(t int) string {
			return w.topic(kafkaTopics[t]) + w.array(2, func(p int) string {
				return be32(p) + w.since(9, be32(0)) + be64(kafkaOffset) + w.since(12, be32(0)) + w.since(5, be64(0)) + be32(1<<20)
			})
		}) + w.filler(kafkaDecoy)), response, want
}

func (w *kafkaWriter) metadata() (request, response string) {
	w.api, w.version, w.flexible = 3, 10+w.r.IntN(4), true
	brokers := w.array(2, func(i int) string { return be32(i) + w.text("host") + be32(9092) + w.length(-1, be16) })
	return w.request("\x00\x00\x00"), w.response(be32(0) + brokers + w.text("cluster") + be32(1) + w.array(len(kafkaTopics), func(t int) string {
		return be16(0) + w.text(kafkaTopics[t]) + kafkaTopicID(kafkaTopics[t]) + "\x00" + w.array(2, func(p int) string {
			return be16(0) + be32(p) + be32(1) + be32(1) + "\x03" + be32(0) + be32(1) + "\x02" + be32(1) + "\x01"
		}) + be32(0)
	}))
}

func (d *dialogue) kafka() {
	id := pick(d.r, 0, 1000, 1<<31-3)
	next := func() *kafkaWriter {
		id = (id + 1) % (1 << 31)
		return &kafkaWriter{dialogue: d, id: id}
	}
	if w := next(); d.oneIn(3) {
		w.api = 17
		d.say(client, w.request(w.text("PLAIN")))
		d.say(server, w.response(be16(0)+be32(0)))
		d.say(client, kafkaFrame(pick(d.r, "", "\x00user\x00"+secret)))
		d.say(server, kafkaFrame(pick(d.r, "", "v="+secret)))
	}
	request, response := next().metadata()
	d.say(client, request)
	d.say(server, response)
	for range 1 + d.r.IntN(3) {
		var responses string
		var answered []described
		for range pick(d.r, 1, 1, 3) {
			w, want := next(), described(nil)
			switch d.r.IntN(6) {
			case 0:
				w.api = 12
				request, response = w.request(d.filler(kafkaDecoy)), w.response(d.filler(kafkaDecoy))
			case 1:
				request, _, want = w.produce(0)
				d.expect(want)
				response, want = "", nil
			case 2, 3:
				request, response, want = w.produce(-1)
			default:
				request, response, want = w.fetch()
			}
			if responses += response; want != nil {
				answered = append(answered, want)
			}
			d.say(client, request)
		}
		d.say(server, responses)
		d.spans[client] = append(d.spans[client], answered...)
	}
}

func TestKafkaDialogues(t *testing.T) { testDialogues(t, (*dialogue).kafka) }
func FuzzKafka(f *testing.F)          { fuzzDialogues(f, (*dialogue).kafka) }

func TestOddKafkaDialogues(t *testing.T) {
	fetch := func(id int) string { return kafkaFrame(be16(1) + be16(0) + be32(id) + be16(3) + "app") }
	produce := func(records string) string {
		return kafkaFrame(be32(0) + be32(1) + be16(3) + "app" + be16(0) + be32(0) + be32(1) + be16(1) + "t" + be32(1) + be32(0) + records)
	}
	failed := func(id int) string {
		return kafkaFrame(be32(id) + be32(1) + be16(1) + "t" + be32(1) + be32(0) + be16(3) + be64(0) + be32(0))
	}
	zooKeeper := kafkaFrame(strings.Repeat("\x00", 12) + be32(30000) + be64(0) + kafkaFrame(strings.Repeat("\x00", 16)))
	for _, c := range []struct {
		name   string
		bursts []string
		spans  string
		lost   uint64
	}{
		{"a false length", []string{fetch(1), be32(1<<30) + failed(1)[4:]}, "poll connection_closed", 0},
		{"a false count", []string{fetch(1), kafkaFrame(be32(1) + be32(9999)), fetch(2), failed(2)}, "poll, poll t UNKNOWN_TOPIC_OR_PARTITION", 0},
		{"records longer than their request", []string{produce(be32(1<<30)) + fetch(2), failed(2)}, "poll t UNKNOWN_TOPIC_OR_PARTITION", 1},
		{"the old format", []string{produce(kafkaFrame(be64(0) + kafkaFrame(be32(0)+be16(0)+be32(-1)+be32(-1))))}, "send t", 0},
		{"a reply to a request from before", []string{fetch(5), failed(4) + kafkaFrame(be32(5)+be32(0))}, "", 0},
		{"nonsense, and then a fresh start", []string{fetch(1), kafkaFrame("what"), fetch(2), failed(2)}, "poll t UNKNOWN_TOPIC_OR_PARTITION", 1},
		{"ZooKeeper", []string{zooKeeper, zooKeeper}, "", 0},
	} {
		t.Run(c.name, func(t *testing.T) {
			if spans, lost := playWhole(t, c.bursts); summary(spans[client]) != c.spans || lost != c.lost {
				t.Errorf("%d calls are lost, and the spans are %q", lost, spans)
			}
		})
	}
}
